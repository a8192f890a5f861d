"""What is wrong at one site, in a guard's words, from events that anybody may have published."""

from collections.abc import Iterator, Mapping
from enum import IntEnum, auto
from typing import NamedTuple

from tocsin.events import Payload
from tocsin.formatting import describe_place, stretch
from tocsin.mqtt.messages import UNREADABLE
from tocsin.site.areas import split_place
from tocsin.times import parse_timestamp
from tocsin_drivers.block import NS
from tocsin_drivers.quoting import describe_names

_RECENT_NS = 30 * 60 * NS  # an alarm may be over in seconds, so it stays in view for so long
_MOST_STEPS = 6  # of an incident's path: its last ones


class Kind(IntEnum):
    """From the worst to the best. The page has the words for each."""

    CONFIRMED = auto()
    INCIDENT = auto()
    ALARM = auto()
    OFFLINE = auto()
    UNWATCHED = auto()
    UNDELIVERED = auto()
    UNKNOWN = auto()
    RECENT = auto()
    DEGRADED = auto()
    DISARMED = auto()
    CLEAR = auto()


class Finding(NamedTuple):
    """One line of the page."""

    kind: Kind
    subject: str  # a detector, source or area, or nothing for the daemon as a whole
    text: str
    time_ns: int | None = None


def findings_in(event: Payload, incidents: Mapping[str, Payload], now_ns: int) -> list[Finding]:
    """An event that cannot be read is a finding too, since it may have told of an alarm."""
    subject = str(event.get("detector") or event.get("area") or event.get("source") or "")
    found: list[Finding] = []
    try:
        if event["type"] == "state":
            found.extend(_of_detector(subject, event, now_ns))
        elif event["type"] == "area":
            found.extend(_of_area(subject, event, incidents.get(subject, {})))
        else:
            found.extend(_of_source(event))
    except UNREADABLE:
        kind = Kind.ALARM if event.get("state") in ("alarm", "triggered") else Kind.UNKNOWN
        found.append(Finding(kind, subject, "its details cannot be read"))
    return found


def _of_detector(name: str, event: Payload, now_ns: int) -> Iterator[Finding]:
    state, alarms = event["state"], event["open_alarms"]
    if state not in ("clear", "alarm", "fault", "learning", "shelved", "disarmed"):
        yield Finding(Kind.UNKNOWN, name, f"its state is {state!r}")
    for alarm in alarms:
        yield Finding(Kind.ALARM, name, _place(alarm), _began(alarm))
    if state == "alarm" and not alarms:
        yield Finding(Kind.ALARM, name, "")
    # An alarm has a reason only if the state would otherwise be a fault.
    if state == "fault" or (state == "alarm" and event.get("reason")):
        yield Finding(Kind.UNWATCHED, name, str(event.get("reason", "")))
    elif state == "learning":
        yield Finding(Kind.UNWATCHED, name, "it is still learning")
    elif flags := [*event.get("faulty", ()), *event.get("masked", ())]:
        # Released daemons say `clear` over these, whether or not other sensors cover for them.
        yield Finding(Kind.DEGRADED, name, describe_names(list(map(_flag, flags)), 4))
    for each in event.get("suppressed", ()):
        if not each.get("area"):  # which tells of itself
            place = "/".join(filter(None, [name, each.get("place")]))
            yield Finding(Kind.DISARMED, place, f"{each['state']}: {each['reason']}")
    if state in ("shelved", "disarmed") and not event.get("suppressed"):
        yield Finding(Kind.DISARMED, name, state)
    if not alarms and (latest := event.get("latest_alarm")):
        time_ns = parse_timestamp(latest["time"])
        if now_ns - time_ns < _RECENT_NS:
            yield Finding(Kind.RECENT, name, _place(latest), time_ns)


def _of_area(name: str, event: Payload, incident: Payload) -> Iterator[Finding]:
    state = event["state"]
    if state == "triggered" and incident and incident.get("id") == event.get("incident"):
        places = [step["place"] for step in incident["path"]]
        path = " → ".join(["…"] * (len(places) > _MOST_STEPS) + places[-_MOST_STEPS:])
        kind = Kind.CONFIRMED if incident["confirmed"] else Kind.INCIDENT
        yield Finding(kind, name, path, _began(incident))
    elif state == "triggered":
        yield Finding(Kind.INCIDENT, name, "its path is not known here")
    elif state == "pending":
        yield Finding(Kind.ALARM, name, "somebody has come in, and has yet to disarm it")
    elif state in ("disarmed", "arming"):
        yield Finding(Kind.DISARMED, name, f"{state} by {event['by']}" if "by" in event else state)
    elif not state.startswith("armed_"):
        yield Finding(Kind.UNKNOWN, name, f"its state is {state!r}")
    elif state != "armed_away":
        yield Finding(Kind.DISARMED, name, f"armed only for {state.removeprefix('armed_')}")
    # The site's own detectors tell of their bypassed places themselves.
    if places := [each for each in event.get("bypassed", ()) if ":" in split_place(each)[0]]:
        yield Finding(Kind.DISARMED, name, f"without {describe_names(places, 6)}")
    if places := event["unwatched"]:
        said = [describe_names(places, 6), event.get("reason")]
        yield Finding(Kind.UNWATCHED, name, "; ".join(filter(None, said)))


def _of_source(event: Payload) -> Iterator[Finding]:
    """Only what it says of the daemon. A source's own faults are in its detectors' states."""
    for trouble in event.get("troubles", ()):
        yield Finding(Kind.UNDELIVERED, "", str(trouble))
    if dropped := event.get("dropped_messages", {}).get("alarm"):
        yield Finding(Kind.UNDELIVERED, "", f"{dropped:,} alarm events were never sent")


def _place(alarm: Payload) -> str:
    wanted = ("cause", "position_m", "zones", *(() if alarm.get("zones") else ("sensors",)))
    return "; ".join(describe_place({key: alarm[key] for key in wanted if key in alarm}))


def _began(event: Payload) -> int:
    return parse_timestamp(event.get("started") or event["time"])


def _flag(flag: Payload) -> str:
    place = flag.get("sensor") or (stretch(flag) if "position_m" in flag else flag["channels"])
    return f"{place} is {flag['kind']}"
