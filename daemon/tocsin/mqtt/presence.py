"""One site's states and health for a subscriber, believed only while its daemon is heard."""

import time

from tocsin.events import Payload
from tocsin.mqtt.messages import MISSED_BEATS, Heartbeat
from tocsin.site.broker import HEARTBEAT_S
from tocsin.times import timestamp
from tocsin_drivers.logs import log


class Presence:
    """What a broker has retained may be from before a power cut, so it waits for a sign of life.

    While the daemon is offline or unheard, each state, health and area event becomes a `fault`.
    """

    def __init__(self, site: str) -> None:
        self._site = site
        self._latest: dict[str, Payload] = {}  # by topic, as the daemon published them
        self._shown: dict[str, Payload | str] = {}  # the event, or the reason for a made-up fault
        self._removed: set[str] = set()
        self._interval_s = HEARTBEAT_S
        self._rivals: list[str] = []
        self._logged = ""
        self._before: dict[str, Payload] = {}  # from earlier connections, until it is heard again
        self.beat: Heartbeat | None = None  # the latest
        self.heard_ns: int | None = None  # when the daemon last gave a sign of life
        self.connect()

    def connect(self) -> None:
        """On each connection to the broker, after which nothing earlier is believed."""
        self._before |= self._standing()
        self._latest.clear()
        self._removed.clear()
        self._connected, self._offline, self.alive = True, False, False
        self._heard_at = time.monotonic()

    def disconnect(self) -> None:
        self._connected = False

    def take_sign_of_life(self) -> None:
        self.alive, self._heard_at, self.heard_ns = True, time.monotonic(), time.time_ns()
        self._before.clear()

    def take_heartbeat(self, beat: Heartbeat) -> None:
        self.beat, self._interval_s, self._rivals = beat, beat.interval_s, beat.rivals
        self.take_sign_of_life()

    def take_status(self, status: str, *, live: bool) -> None:
        self._offline = status != "online"
        if live and not self._offline:
            self._rivals = []
            self.take_sign_of_life()

    def take(self, topic: str, event: Payload | None) -> None:
        """A state or health event, or None if its topic was removed."""
        if event is not None:
            self._latest[topic] = event
            self._removed.discard(topic)
        elif topic in self._latest:
            self._removed.add(topic)

    def last_known(self) -> list[Payload]:
        """The latest of each topic. They hold only while it is `alive`, and there is no `doubt`."""
        return list((self._before | self._standing()).values())

    def news(self) -> list[Payload]:
        """What the subscriber must be shown now. A renewal of what it has seen is no news."""
        doubt, found = self.doubt(), []
        self._log(doubt)
        for topic, event in self._latest.items():
            reason = "it is no longer part of the site" if topic in self._removed else doubt
            wanted: Payload | str
            # A fault of some places says that the others are watched, so it is a claim too.
            blind = event.get("state") == "fault" and not event.get("partly_watched")
            if blind or (self.alive and not reason):
                wanted = event
            elif reason:
                wanted = reason
            else:
                continue
            if wanted != self._shown.get(topic):
                self._shown[topic] = wanted
                found.append(_as_fault(event, wanted) if isinstance(wanted, str) else event)
        return found

    def doubt(self) -> str | None:
        """Why nothing that the daemon has said can be believed now, if that is so."""
        if not self._connected:
            return "the connection to the broker is lost"
        if (
            time.monotonic() - self._heard_at > MISSED_BEATS * self._interval_s
            and not self._offline
        ):
            return "the daemon's heartbeat is missing"
        if self._offline:
            return "two daemons use this site's name" if self._rivals else "the daemon is offline"
        return None

    def _standing(self) -> dict[str, Payload]:
        return {topic: event for topic, event in self._latest.items() if topic not in self._removed}

    def _log(self, doubt: str | None) -> None:
        line = doubt or ("the daemon is online" if self.alive else "")
        if line and line != self._logged:
            self._logged = line
            (log.warning if doubt else log.info)(line, site=self._site)


def _as_fault(event: Payload, reason: str) -> Payload:
    fault = event | {"state": "fault", "reason": reason, "time": timestamp(time.time_ns())}
    fault.pop("partly_watched", None)
    if isinstance(zones := event.get("zones"), dict):
        fault["zones"] = dict.fromkeys(zones, "fault")
    return fault
