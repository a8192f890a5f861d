"""`tocsin history`: list or sum up past alarms, and all else that is logged in the state folder."""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.printing import describe_past, printer
from tocsin.cli.reporting import check_report
from tocsin.errors import TocsinError, UsageError
from tocsin.events import Action, Activity, Adaptation, Alarm, Payload
from tocsin.operation.control import ask
from tocsin.site.load import load_site, suggest
from tocsin.site.model import Site
from tocsin.site.values import parse_duration
from tocsin.state.activity import past_activity
from tocsin.state.adaptations import past_adaptations
from tocsin.state.history import past_alarms
from tocsin.state.operations import read_log
from tocsin.times import parse_timestamp, timestamp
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
    noted = read_log(site.state_dir).annotated
    found = (
        noted(alarm).model_copy(update={"waiting": waiting or None}).to_dict()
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


def action_history(
    config: Path, since: str | None, detector: str | None, last: int | None, as_json: bool
) -> None:
    state_dir = load_site(config).state_dir
    past = reversed(read_log(state_dir).actions)
    _list("actions", state_dir, past, since, detector, last, printer(as_json))


def labels(config: Path, since: str | None, detector: str | None) -> None:
    """Only times and ids are written, so a spreadsheet can take nothing for a formula."""
    alarms = _alarms(load_site(config), option("--since", _moment, since or "1970-01-01"), detector)
    print("start,end,id")
    for alarm in (each for each in alarms if each.mark == "real" and each.state == "end"):
        start_ns = alarm.started_ns or alarm.time_ns
        end_ns = start_ns + round((alarm.duration_s or 0) * NS)
        print(f"{timestamp(start_ns)},{timestamp(end_ns)},{alarm.id}")


def summary(config: Path, since: str | None, detector: str | None, report: Path) -> None:
    from tocsin.reports.operations import summary_tables, write_summary

    site, since_ns = load_site(config), option("--since", _moment, since or "30d")
    if detector is not None and detector not in site.detectors:
        raise UsageError(f"there is no detector {detector!r}; {suggest(detector, site.detectors)}")
    check_report(report)
    with contextlib.suppress(TocsinError):  # a daemon that runs has counted more than it has stored
        ask(site.state_dir, {"action": "flush"})
    tables = summary_tables(site, since_ns, detector, lambda ns: _alarms(site, ns, detector))
    write_summary(report, site, tables)
    for table in tables:
        rows = [table.columns, *table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print(table.title)
        for row in rows:
            print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    print(f"The report is {report}", file=sys.stderr)


def _alarms(site: Site, since_ns: int, detector: str | None) -> list[Alarm]:
    """Each one's last event, with what operators have noted, oldest first."""
    noted, past = read_log(site.state_dir).annotated, past_alarms(site.state_dir)
    chosen = (a for a, _ in past if detector in (None, a.detector) and a.time_ns >= since_ns)
    return [noted(alarm) for alarm in chosen][::-1]


def _list(
    noun: str,
    state_dir: Path,
    newest_first: Iterable[Activity | Adaptation | Action],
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
