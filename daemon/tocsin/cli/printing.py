"""Events on standard output: readable on a terminal, JSON Lines otherwise.

This works on the published JSON, since `watch` also prints what a newer daemon sends.
"""

import sys
from collections.abc import Callable

from tocsin.events import Event, Payload, to_json
from tocsin.formatting import describe_counts, describe_place, stretch
from tocsin.mqtt.messages import UNREADABLE
from tocsin.times import to_a_tenth
from tocsin_detectors.formatting import number
from tocsin_drivers.quoting import describe_names

# These are ANSI styles: bold red, bold yellow, yellow, green and dim.
_COLOURS = {
    "ALARM": "1;31",
    "INCIDENT": "1;31",
    "triggered": "1;31",
    "pending": "1;33",
    "fault": "1;33",
    "degraded": "33",
    "clear": "32",
    "score": "2",
    "activity": "2",
}
_MOST_STEPS = 8  # of an incident's path, on one line


def describe(
    payload: Payload, colour: bool = False, time_zone: str | None = None, *, site: bool = False
) -> str:
    """One line, or nothing for an event that repeats what another says."""
    kind, state = payload["type"], payload.get("state", "")
    if kind == "state" and state == "alarm":
        return ""
    if kind == "activity" and state == "update":  # a busy street would scroll the alarms away
        return ""
    word = {"score": "score", "adaptation": "adapted", "activity": "activity"}.get(kind, state)
    word = payload["action"] if kind == "action" else word
    word = kind.upper() if word == "start" else word
    details = (
        _alarm(payload) if kind in ("alarm", "activity", "score") else condition_phrases(payload)
    )
    return _line(payload, str(word), details, colour, time_zone, site)


def describe_open(event: Payload, colour: bool = False, time_zone: str | None = None) -> str:
    """An alarm or incident that began before anybody watched, from its latest event."""
    own = _alarm(event) if event["type"] == "alarm" else _incident(event)
    began = event | {"time": event.get("started", event["time"])}
    return _line(began, event["type"].upper(), ["already open", *own], colour, time_zone, True)


def _line(
    event: Payload, word: str, details: list[str], colour: bool, time_zone: str | None, site: bool
) -> str:
    subject = event.get("detector") or event.get("source") or event.get("area")
    when = to_a_tenth(str(event["time"]), time_zone)
    whose = f"{event['site']:8} " if site else ""
    parts = f"{when}  {whose}{subject!s:8}", f"{word:8}", "; ".join(filter(None, details))
    start, label, rest = map(printable, parts)
    label = f"\x1b[{_COLOURS[word]}m{label}\x1b[0m" if colour and word in _COLOURS else label
    return f"{start} {label} {rest}".rstrip()


def printable(text: str) -> str:
    """Text from a broker must not move the cursor, or begin a line that looks like another's."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def describe_past(alarm: Payload, colour: bool = False, time_zone: str | None = None) -> str:
    """A whole alarm or incident on one line, from its last event."""
    when = to_a_tenth(str(alarm.get("started", alarm["time"])), time_zone)
    notes = [
        "still open" if alarm["state"] != "end" else "",
        "not yet delivered" if "waiting" in alarm else "",
        alarm.get("mark") or ("acknowledged" if "acknowledged" in alarm else ""),
        alarm.get("note"),
    ]
    own = condition_phrases(alarm) if alarm["type"] == "incident" else _alarm(alarm)
    details = filter(None, [*own, *notes, alarm.get("capture")])
    subject = alarm.get("detector") or alarm["area"]
    return f"{when}  {alarm['id'][:8]}  {subject:8} {'; '.join(details)}"


def is_readable(as_json: bool) -> bool:
    return sys.stdout.isatty() and not as_json


def printer(
    as_json: bool,
    describe: Callable[[Payload, bool, str | None], str] = describe,
    time_zone: str | None = None,
) -> Callable[[Payload], None]:
    """Make a function that prints an event's payload: as text on a terminal, else as JSON."""
    readable = is_readable(as_json)

    def show(payload: Payload) -> None:
        try:
            line = describe(payload, True, time_zone) if readable else to_json(payload)
        except UNREADABLE:
            # `watch` acknowledges an alarm once it is printed, so a failure would come back at
            # every start, and hold up all later alarms.
            line = to_json(payload)
        if line:
            # One write, since on an unbuffered stream a log could come before the newline.
            print(f"{line}\n", end="", flush=True)

    return show


def event_printer(
    as_json: bool, scores: bool = True, time_zone: str | None = None
) -> Callable[[Event], None]:
    """Like `printer`, but for typed events. A score that is not wanted is never converted."""
    show = printer(as_json, time_zone=time_zone)
    return lambda event: show(event.to_dict()) if scores or event.type != "score" else None


def _alarm(event: Payload) -> list[str]:
    """The phrases that describe an alarm, activity or a score."""
    details = describe_place(event)
    if "score" in event and "threshold" in event:
        noun = "peak" if event.get("state") == "end" else "score"
        details.append(f"{noun} {number(event['score'])} / {number(event['threshold'])}")
    if event.get("state") == "start" and event["type"] == "alarm":
        details.append(f"guarantee {event.get('guarantee')}")
    if "reason" in event:
        details.append(f"lasted {event.get('duration_s', 0):.1f} s, then {event['reason']}")
    return details


def _incident(event: Payload) -> list[str]:
    places = [step["place"] for step in event["path"]]
    if len(places) > _MOST_STEPS:
        places[1 : 2 - _MOST_STEPS] = ["…"]
    ending = f"ended as {event['reason']}" if "reason" in event else ""
    return [
        "confirmed" if event["confirmed"] else "not confirmed",
        " → ".join(places),
        event.get("cause", ""),
        f"{ending} by {event['by']}" if "by" in event else ending,
    ]


def _who(action: Payload) -> str:
    by, door = action.get("by", action["door"]), action["door"]
    return str(by) if by == door else f"{by} ({door})"


def condition_phrases(event: Payload) -> list[str]:
    """The phrases that describe any event but an alarm, activity or a score. Some may be empty."""
    details = [event.get("reason", ""), *event.get("troubles", ())]
    if event["type"] == "action":
        return [event["text"], event.get("reason", ""), f"by {_who(event)}"]
    if event["type"] == "incident":
        return _incident(event)
    if event["type"] == "area":
        lists = ((key, event.get(key)) for key in ("open", "unwatched", "bypassed"))
        details += [f"{key}: {describe_names(places, 4)}" for key, places in lists if places]
        # "triggered by porter" would blame whoever had armed it.
        ordered = "by" in event and event["state"] not in ("pending", "triggered")
        return [f"by {event['by']}" if ordered else "", *details]
    for each in event.get("suppressed", ()):
        details.append(": ".join(filter(None, [each.get("place"), each["reason"]])))
    if event["type"] == "state":
        if event.get("state") == "clear":
            unsupported = event.get("guarantee") == "unsupported"
            why = f" ({event.get('guarantee_reason')})" if unsupported else ""
            details.append(f"guarantee {event.get('guarantee')}{why}")
        return details
    kinds: dict[str, list[str]] = {}
    for key in ("faulty", "warnings", "drift", "masked"):
        for entry in event.get(key, ()):
            kinds.setdefault(entry["kind"], []).append(entry.get("sensor") or stretch(entry))
    for kind, places in kinds.items():
        details.append(f"{kind.replace('_', ' ')}: {describe_names(places, 4)}")
    return [*details, ", ".join(describe_counts(event.get("counts", {})))]
