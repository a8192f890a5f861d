"""`tocsin history`: list past alarms, activity or adaptations from the state folder."""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.printing import describe_past, printer
from tocsin.events import Activity, Adaptation, Payload
from tocsin.site.load import load_site
from tocsin.site.values import parse_duration
from tocsin.state.activity import past_activity
from tocsin.state.adaptations import past_adaptations
from tocsin.state.history import past_alarms
from tocsin.times import parse_timestamp
from tocsin_detectors import formatting
from tocsin_drivers.block import NS


def history(
    config: Path,
    since: str | None,
    detector: str | None,
    last: int | None,
    events: bool,
    as_json: bool,
) -> None:
    site = load_site(config)
    since_ns = option("--since", _moment, since) if since else 0
    found = (
        alarm.model_copy(update={"waiting": waiting or None}).to_dict()
        for alarm, waiting in past_alarms(site.state_dir, every_event=events)
        if detector in (None, alarm.detector) and alarm.time_ns >= since_ns
    )
    # Everything is read before any is printed. A paused pager would otherwise hold the database
    # open, and keep the daemon from folding its write-ahead log back in.
    chosen = list(itertools.islice(found, last))
    show = printer(as_json) if events else printer(as_json, describe=describe_past)
    for event in reversed(chosen):
        show(event)
    if not chosen:
        which = "such alarms" if since or detector else "alarms"
        print(f"No {which} in {site.state_dir}.", file=sys.stderr)
    elif waiting := sum("waiting" in event for event in chosen):
        print(
            f"The broker has yet to accept {formatting.count(waiting, 'event')}.", file=sys.stderr
        )


def activity_history(
    config: Path, since: str | None, detector: str | None, last: int | None, as_json: bool
) -> None:
    state_dir, show = load_site(config).state_dir, printer(as_json, describe=describe_past)
    _list("activity", state_dir, past_activity(state_dir), since, detector, last, show)


def adaptation_history(
    config: Path, since: str | None, detector: str | None, last: int | None, as_json: bool
) -> None:
    state_dir = load_site(config).state_dir
    past = reversed(past_adaptations(state_dir))
    _list("adaptations", state_dir, past, since, detector, last, printer(as_json))


def _list(
    noun: str,
    state_dir: Path,
    newest_first: Iterable[Activity | Adaptation],
    since: str | None,
    detector: str | None,
    last: int | None,
    show: Callable[[Payload], None],
) -> None:
    since_ns = option("--since", _moment, since) if since else 0
    found = (e for e in newest_first if detector in (None, e.detector) and e.time_ns >= since_ns)
    chosen = list(itertools.islice(found, last))
    for event in reversed(chosen):
        show(event.to_dict())
    if not chosen:
        print(f"No {'such ' if since or detector else ''}{noun} in {state_dir}.", file=sys.stderr)


def _moment(text: str) -> int:
    """Parse `--since`, which is either a time ago or a date, into nanoseconds since the epoch."""
    with contextlib.suppress(ValueError):
        return time.time_ns() - round(parse_duration(text) * NS)
    with contextlib.suppress(ValueError):
        return parse_timestamp(text)
    raise ValueError(f"{text!r} is neither a duration, as in 12h, nor a date, as in 2026-03-01")
