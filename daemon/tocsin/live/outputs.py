"""Where the daemon's events go: to the disk first, and then to everyone else, in order."""

import asyncio
import contextlib
import hashlib
import itertools
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable

from tocsin.areas.system import AlarmSystem
from tocsin.console.recent import MOST_RECENT
from tocsin.console.status import DaemonHealth, LatestStatus
from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.errors import UsageError
from tocsin.events import (
    Action,
    Activity,
    Adaptation,
    Alarm,
    Disturbance,
    Event,
    Health,
    Numbered,
    Score,
)
from tocsin.faults import ActiveFaults
from tocsin.live.feed import Batch
from tocsin.live.joiner import Joiner
from tocsin.live.outbox import Outbox
from tocsin.mqtt.actions import ActionService, Submit
from tocsin.mqtt.catchup import CatchUpService
from tocsin.mqtt.heartbeat import HeartbeatService
from tocsin.mqtt.homeassistant_service import HomeAssistantService
from tocsin.mqtt.publisher import Publisher
from tocsin.mqtt.sirens import Sirens
from tocsin.responders import Destinations, Responders
from tocsin.site.model import Site
from tocsin.state.activity import ActivityHistory, past_activity
from tocsin.state.adaptations import AdaptationHistory
from tocsin.state.history import History, past_alarms, past_incidents
from tocsin.state.open_alarms import OpenAlarmTimes
from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log

_FLUSH_S = 2.0  # for the broker to take what is left, which keeps a stop under its 5 s
SAVE_S = 1.0  # for a small file to reach the disk at a stop, likewise
# Events wait here only while the outbox waits for the disk. Past this many, scores and updates
# on activity are dropped and counted. The other kinds are few, and must not be lost.
_MOST_QUEUED = 10_000
# The publisher has this long to send an alarm before the other outputs hear of it. Their threads
# would compete with it for the interpreter's lock.
_HEAD_START_S = 0.001


class Outputs:
    """Numbers the events of all sources, stores the alarms, and passes every event on."""

    def __init__(
        self,
        site: Site,
        show: Callable[[Event], None],
        status: LatestStatus,
        faults: ActiveFaults,
        system: AlarmSystem,
        submit: Submit,
    ) -> None:
        self._site, self._show, self._faults = site, show, faults
        self._outbox = Outbox(History(site.state_dir), faults)
        self._system = system
        system.resume(self._outbox.past_areas, time.time_ns())
        self._activity = ActivityHistory(site.state_dir, faults)
        past: list[Disturbance] = [
            *self._outbox.past_events,
            *_recent_activity(site, only_open=True),
        ]
        self._ledger = Ledger(past, last_seq=self._outbox.last_seq)
        self._publisher = Publisher(site.name, _client_id(site), self._outbox, faults)
        self._heartbeat = HeartbeatService(self._publisher, self._outbox, faults)
        self._home_assistant = HomeAssistantService(site, self._publisher, self._outbox, faults)
        catch_up = CatchUpService(self._publisher, self._outbox)
        self._actions = ActionService(self._publisher, submit)
        self._publisher.services += [self._heartbeat, catch_up, self._home_assistant, self._actions]
        self._responders = Responders(site, faults)
        self._sirens = Sirens(site, _client_id(site), faults)
        self._adaptations = AdaptationHistory(site.state_dir, faults)
        self.joiner = Joiner(system, self._outbox.past_areas, _client_id(site), faults, self._join)
        # Each event, and whether to print it. None only asks for the areas to be stored.
        self._queue: asyncio.Queue[tuple[Event, bool] | None] = asyncio.Queue()
        self._dropped: Counter[str] = Counter()
        self._status = status
        self._open_times = OpenAlarmTimes(site.state_dir, faults)
        self._pipelines: dict[str, Pipeline] = {}  # by source
        with contextlib.suppress(UsageError):  # the outbox has reported it
            recent = itertools.islice(past_alarms(site.state_dir), MOST_RECENT)
            for alarm, _ in reversed(list(recent)):
                status.alarms.remember(alarm)
            incidents = itertools.islice(past_incidents(site.state_dir), MOST_RECENT)
            for incident, _ in reversed(list(incidents)):
                if incident.state == "end" or incident.area in self._outbox.past_areas:
                    status.show(incident)
        for activity in _recent_activity(site):
            status.activity.remember(activity)

    @contextlib.asynccontextmanager
    async def running(self, destinations: Destinations) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as tasks:
            helpers = [tasks.create_task(w) for w in (self._outbox.keep_writing(), self._pass_on())]
            self._connect(self._site, None, destinations)
            if ends := self._ledger.abandon("crash", open_until=self._open_times.until):
                if alarms := sum(isinstance(end, Alarm) for end in ends):
                    log.warning("the last run left alarms open; ending them", alarms=alarms)
                self.emit(Batch(ends))
            try:
                yield
                await self._queue.join()
            finally:
                await asyncio.gather(
                    self._publisher.close(_FLUSH_S),
                    self._sirens.close(_FLUSH_S),
                    asyncio.to_thread(self._responders.close, _FLUSH_S),
                )
            self._outbox.note_topics(self._publisher.topics)
            await asyncio.gather(
                self._outbox.finish(),
                asyncio.to_thread(self._home_assistant.close, SAVE_S),
                asyncio.to_thread(self._adaptations.close, SAVE_S),
                asyncio.to_thread(self._activity.close, SAVE_S),
            )
            for helper in helpers:
                helper.cancel()
        if lost := self._outbox.only_in_memory:
            log.error("neither the broker nor the disk took some alarm events", lost=lost)
        if self._site.mqtt and (waiting := len(self._outbox) - lost):
            log.warning("alarm events wait in the outbox for the next run", events=waiting)

    def emit(self, batch: Batch, pipeline: Pipeline | None = None) -> None:
        """Health events get the counts of their `pipeline`, and the daemon's own condition."""
        now_ns = time.time_ns()
        if pipeline:
            self._pipelines[pipeline.source] = pipeline
        for event in (e for each in batch.events for e in self._system.take(each, now_ns)):
            if self._queue.qsize() >= _MOST_QUEUED and _is_dispensable(event):
                self._dropped[event.type] += 1
                continue
            if isinstance(event, Health) and pipeline:
                event = self._with_condition(event, pipeline)
            self._queue.put_nowait((self._ledger.enter(event, batch.captures), not batch.heartbeat))

    async def announce_online(self) -> None:
        await self._queue.join()  # so that no state of the last run is trusted
        self._publisher.go_online()

    async def change_site(self, site: Site, destinations: Destinations) -> None:
        await self._queue.join()
        before, self._site = self._site, site
        if site.mqtt != before.mqtt:
            await self._publisher.close(_FLUSH_S)
        self._connect(site, before, destinations)
        self._pipelines = {n: each for n, each in self._pipelines.items() if n in site.sources}
        await asyncio.to_thread(self._outbox.report_damage)

    def check(self, *, stalled: bool) -> None:
        """About once a second. While an engine is `stalled`, its last state proves nothing."""
        self._publisher.check()
        self.joiner.check()
        self._publisher.doubt("engine", stalled)
        self._heartbeat.check()
        self._responders.check()
        self._home_assistant.check()
        self._sirens.check()
        self._outbox.note_topics(self._publisher.topics)
        heard = {r.name: each.last_ns for each in self._pipelines.values() for r in each.runners}
        self._open_times.note(
            (alarm.id, whole.started_ns, heard.get(alarm.detector) or 0)
            for alarm, whole in self._ledger.open_alarms()
        )

    def _join(self, events: list[Event]) -> None:
        self.emit(Batch(events))
        self._queue.put_nowait(None)

    def _connect(self, site: Site, before: Site | None, destinations: Destinations) -> None:
        self._responders.arrange(site, destinations, self._outbox.last_seq)
        self._sirens.arrange(site)
        self._heartbeat.url = site.web.url if site.web else None
        announced = self._home_assistant.arrange(site)
        kept = {f"health/{source}" for source in site.live_sources()}
        detectors = [name for source in site.live_sources() for name in site.detectors_of(source)]
        kept |= {f"{kind}/{name}" for kind in ("state", "adaptation") for name in detectors}
        kept |= {f"area/{name}" for name in site.areas}
        kept = {f"tocsin/{site.name}/{topic}" for topic in kept} | announced.keys()
        # A detector that is gone must not stay "clear".
        gone = (self._publisher.topics | self._outbox.topics) - kept
        for topic, text in (dict.fromkeys(sorted(gone), "") | announced).items():
            self._publisher.retain(topic, text)
        if site.mqtt and not (before and before.mqtt == site.mqtt):
            self._publisher.open(site.mqtt)

    def vitals(self) -> DaemonHealth:
        """How the outputs stand. Any thread may ask."""
        dropped = Counter(alarm=self._outbox.dropped)
        for kind in ("activity", "score"):
            dropped[kind] = self._dropped[kind] + self._publisher.dropped[kind]
        connected = self._publisher.connected if self._site.mqtt else None
        faults = list(self._faults.now().values())
        return DaemonHealth(0, connected, len(self._outbox), dict(+dropped), faults)

    def _with_condition(self, health: Health, pipeline: Pipeline) -> Health:
        daemon = self.vitals()
        added: dict[str, object] = {"counts": pipeline.totals(), "troubles": daemon.troubles}
        if self._site.mqtt:
            added |= {"waiting_events": daemon.waiting, "dropped_messages": daemon.dropped}
        return health.model_copy(update=added)

    async def _pass_on(self) -> None:
        while True:
            taken = [await self._queue.get()]
            taken += [self._queue.get_nowait() for _ in range(self._queue.qsize())]
            entries = [each for each in taken if each]
            alarms = [event for event, _ in entries if isinstance(event, Numbered)]
            # What the areas have gathered is stored with the alarms, so a kill cannot part them.
            if (areas := self._system.unstored(self.joiner.texts())) is not None or alarms:
                await self._outbox.add(alarms, areas, for_broker=self._site.mqtt is not None)
                self._publisher.wake()
                await asyncio.sleep(_HEAD_START_S)
            for event, printed in entries:
                self._publisher.submit(event)
                if isinstance(event, Alarm):
                    self._home_assistant.submit(event)
                elif isinstance(event, Activity):
                    self._activity.add(event)
                elif isinstance(event, Adaptation):
                    self._adaptations.add(event)
                elif isinstance(event, Action) and self._site.mqtt:
                    self._actions.publish(event)
                self._responders.submit(event)
                self._sirens.submit(event)
                self._status.show(event)
                if printed:
                    self._show(event)
            for _ in taken:
                self._queue.task_done()


def _is_dispensable(event: Event) -> bool:
    return isinstance(event, Score) or (isinstance(event, Activity) and event.state == "update")


def _recent_activity(site: Site, *, only_open: bool = False) -> list[Activity]:
    """Oldest first. A history that cannot be read is dealt with when it is next written."""
    try:
        found = past_activity(site.state_dir, only_open=only_open)
        return list(itertools.islice(found, None if only_open else MOST_RECENT))[::-1]
    except (UsageError, InputError):
        return []


def _client_id(site: Site) -> str:
    """The same after a restart, and different for each daemon."""
    place = f"{socket.gethostname()}:{site.state_dir.resolve()}:{site.name}"
    return "tocsin-" + hashlib.sha256(place.encode()).hexdigest()[:16]
