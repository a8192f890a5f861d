"""Following the other sites that this one's areas watch, each as any subscriber would."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Mapping

from pydantic import BaseModel, Field

from tocsin.areas.remote import UNHEARD, RemoteDetector
from tocsin.areas.system import SITES, AlarmSystem
from tocsin.events import Event, Payload
from tocsin.faults import ActiveFaults, cause
from tocsin.mqtt.connection import stay_connected
from tocsin.mqtt.cursor import Cursors, Place
from tocsin.mqtt.messages import seq_of
from tocsin.mqtt.subscriber import Follower
from tocsin.site.areas import split_site
from tocsin.site.broker import Mqtt
from tocsin.site.model import Site
from tocsin_drivers.block import NS
from tocsin_drivers.logs import log

# Incidents are of no use here, but share the alarms' numbers, and would otherwise look like gaps.
_KINDS = ("alarm", "incident", "state")
_LOOK_S = 0.25  # between looks at how the sites stand. An alarm never waits for one
_RETRY_S = 10.0  # after a failure that is not the connection's, such as a denied subscription


class _Progress(BaseModel):
    """How far one site's alarms have been taken. It is stored with what they have gathered."""

    since_ns: int  # when it was first watched. Nothing earlier makes an incident
    place: Place = Field(default_factory=Place)
    seqs: dict[str, int] = Field(default_factory=dict)  # by detector


class _Link:
    """One site. It has a connection of its own, so a reload need not disturb the others."""

    def __init__(
        self,
        name: str,
        broker: Mqtt,
        client_id: str,
        progress: _Progress | None,
        take: Callable[[RemoteDetector, Payload], None],
    ) -> None:
        self._name, self.broker, self._take = name, broker, take
        self.detectors: dict[str, RemoteDetector] = {}  # by their names at their own site
        self._progress = progress or _Progress(since_ns=time.time_ns())
        began = time.monotonic() - max(0, time.time_ns() - self._progress.since_ns) / NS
        cursors = Cursors(None, {name: self._progress.place})
        self._follower = Follower(broker, name, _KINDS, self._show, cursors=cursors, began=began)
        self._cursor, self._followed = cursors.of(name), self._follower.sites[name]
        self._series = self._cursor.series
        self._failure: str | None = None
        key = hashlib.sha256(f"{client_id}/{name}".encode()).hexdigest()[:12]
        session = f"{broker.client_id or 'tocsin'}-{key}"
        self.task = asyncio.create_task(self._follow(session, is_new=progress is None))

    def watch(self, detectors: dict[str, RemoteDetector]) -> None:
        self.detectors = detectors
        for name, each in detectors.items():
            each.seq = each.seq or self._progress.seqs.get(name, 0)

    @property
    def is_complete(self) -> bool:
        return self._cursor.done is not None and not self._cursor.has_gap

    def states(self) -> dict[RemoteDetector, Payload | str]:
        """Each detector's state event, or why there is none to believe."""
        presence, before, self._series = self._followed.presence, self._series, self._cursor.series
        if before not in (None, self._series):  # it counts from 1 again, so no state is out of date
            for each in self.detectors.values():
                each.seq = 0
        if self._follower.subscribed.is_set():
            self._failure = None
        doubt = self._failure or presence.doubt() or (None if presence.alive else UNHEARD)
        if not doubt and self._followed.alarms.unanswered:
            doubt = "alarms are missing, and its site does not answer the request for them"
        events = [] if doubt else presence.last_known()
        states = {str(each.get("detector")): each for each in events if each["type"] == "state"}
        lacking = doubt or "its site tells of no such detector"
        return {each: states.get(name, lacking) for name, each in self.detectors.items()}

    def text(self) -> str:
        """Its progress as JSON."""
        self._progress.place = self._cursor.place()
        self._progress.seqs = {name: each.seq for name, each in self.detectors.items()}
        return self._progress.model_dump_json()

    def _show(self, event: Payload) -> None:
        # A replay's alarms have no place in the series, and are nobody's intruder.
        detector = self.detectors.get(str(event.get("detector")))
        if detector and event["type"] == "alarm" and seq_of(event):
            self._take(detector, event)

    async def _follow(self, session: str, *, is_new: bool) -> None:
        """The broker keeps its alarms while we are away, since it may be dead when we are back."""
        if is_new:  # what the broker has kept from an earlier time of watching it is history
            await stay_connected(self.broker, lambda _: asyncio.sleep(0), identifier=session)
        while True:
            try:
                await stay_connected(
                    self.broker, self._follower.session, identifier=session, clean_session=False
                )
            except Exception as error:  # whatever another site sends, it must not end detection
                self._failure = cause(error)
                self._follower.subscribed.clear()
                await asyncio.sleep(_RETRY_S)


class Joiner:
    """Hands the other sites' alarms and states to the areas. It lives on the event loop."""

    def __init__(
        self,
        system: AlarmSystem,
        stored: Mapping[str, str],
        client_id: str,
        faults: ActiveFaults,
        emit: Callable[[list[Event]], None],
    ) -> None:
        """`emit` is also called without events, whenever there is progress to store."""
        self._system, self._client_id, self._faults, self._emit = system, client_id, faults, emit
        self._texts = {key: text for key, text in stored.items() if key.startswith(SITES)}
        self._links: dict[str, _Link] = {}
        self._troubled: set[str] = set()
        self._looking: asyncio.Task[None] | None = None

    def arrange(self, site: Site) -> None:
        """At the start and at each reload, once the areas are arranged."""
        wanted: dict[str, dict[str, RemoteDetector]] = {}
        for name, detector in self._system.readiness.remote.items():
            wanted.setdefault(split_site(name)[0], {})[split_site(name)[1]] = detector
        self._texts = {k: v for k, v in self.texts().items() if k.removeprefix(SITES) in wanted}
        for name, link in list(self._links.items()):
            if name not in wanted or link.broker != site.mqtt:
                self._links.pop(name).task.cancel()
        for name, detectors in wanted.items():
            if name not in self._links:
                assert site.mqtt is not None
                progress = _read(name, self._texts.get(SITES + name))
                self._links[name] = _Link(name, site.mqtt, self._client_id, progress, self._take)
            self._links[name].watch(detectors)
        self._report()
        self._emit([])
        if self._links and not self._looking:
            self._looking = asyncio.create_task(self._keep_looking())

    def texts(self) -> dict[str, str]:
        """What to store beside the open incidents."""
        return self._texts | {SITES + name: link.text() for name, link in self._links.items()}

    def check(self) -> None:
        """Raise what ended the looking, since a site could now fall silent unnoticed."""
        if self._looking and self._looking.done():
            self._looking.result()

    def close(self) -> None:
        for task in filter(None, [self._looking, *(link.task for link in self._links.values())]):
            task.cancel()
        self._looking = None
        self._emit(self._system.lose_remote("this daemon has stopped", time.time_ns()))

    def _take(self, detector: RemoteDetector, event: Payload) -> None:
        try:
            alarms = detector.take_alarm(event, now_ns := time.time_ns())
        except ValueError:
            log.error("an alarm of another site cannot be read", detector=detector.name)
        else:
            self._emit(self._system.take_remote(alarms, now_ns))

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            now_ns, alarms, changed = time.time_ns(), [], False
            for link in self._links.values():
                for detector, told in link.states().items():
                    changed |= told != detector.told
                    alarms += detector.take_state(told, now_ns, complete=link.is_complete)
            before, self._texts = self._texts, self.texts()
            if alarms or changed or self._texts != before:
                self._emit(self._system.take_remote(alarms, now_ns))
                self._report()

    def _report(self) -> None:
        """As troubles, which reach the log, the console and notifications."""
        problems = self._system.remote_problems()
        for name in self._troubled - problems.keys():
            self._faults.clear(f"detector {name}")
        for name, text in problems.items():
            if not text.endswith(UNHEARD):  # as it is for a moment on each connection
                self._faults.report(f"detector {name}", text)
        self._troubled = set(problems)


def _read(site: str, text: str | None) -> _Progress | None:
    try:
        return None if text is None else _Progress.model_validate_json(text)
    except ValueError:
        log.error("the stored place in its alarms is damaged, so it is watched from now", site=site)
        return None
