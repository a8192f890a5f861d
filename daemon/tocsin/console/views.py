"""What the page asks for, as JSON."""

import base64
import time
from collections.abc import Mapping
from dataclasses import asdict

from tocsin import __version__
from tocsin.console.looking_back import is_archived, lanes
from tocsin.console.status import LatestStatus
from tocsin.engine.plots import PlotBuffers, narrowed
from tocsin.engine.runner import Runner
from tocsin.events import Event, Payload
from tocsin.site.areas import AWAY
from tocsin.site.route.course import Course
from tocsin.site.route.line import offset_m
from tocsin.state.operations import Order
from tocsin.times import timestamp

_WIDEST = 4096  # the most columns of a waterfall that are sent: about the pixels across a 4K screen
_MOST_OFFERED = 200  # sensors that the form for shelving suggests; any other can be typed


def plan(status: LatestStatus) -> Payload:
    """What there is to show. It changes only with a reload."""
    site = status.site
    return {
        "site": site.name,
        "version": __version__,
        "replay": status.replay,
        "archive": is_archived(status),
        "time_zone": site.time_zone,
        "areas": [
            {
                "name": name,
                "modes": {mode: area.armed_in(mode) for mode in (AWAY, *area.modes)},
                "exit_delay_s": area.exit_delay,
            }
            for name, area in site.areas.items()
        ],
        "remote": list(site.remote_detectors()),
        "control": status.takes_commands(),
        "broker": str(site.mqtt.url) if site.mqtt and not status.replay else None,
        "sources": [
            {
                "name": plot.pipeline.source,
                "kind": "recording"
                if status.replay
                else site.sources[plot.pipeline.source].describe(),
            }
            for plot in status.plots
        ],
        "detectors": [_detector(plot, runner) for plot in status.plots for runner in plot.runners],
    }


def _detector(plot: PlotBuffers, runner: Runner) -> Payload:
    """What the page needs to lay out a detector. A source's traces go with its first detector."""
    settings, layout = runner.settings, runner.layout
    fields: Payload = {"name": runner.name, "type": settings.type, "source": settings.source}
    fields["budget"] = str(settings.budget) if settings.learns else "no false alarm of its own"
    fields["learns"], fields["zones"] = settings.learns, runner.places.own_zones()
    own = runner.places.layout
    used = [] if settings.in_a_line else lanes(runner).tolist()
    sensors = [own.name(each) for each in used]
    fields["channels"], fields["sensors"] = len(used) or own.channels, sensors
    fields["zone_lanes"] = {
        zone: runner.places.channels_at(zone)[used].nonzero()[0].tolist()
        for zone in fields["zones"]
    }
    fields["places"] = list(dict.fromkeys([*runner.places.zones, *sensors[:_MOST_OFFERED]]))
    if plot.traces is not None and runner is plot.runners[0]:
        fields["traces"] = [layout.name(channel) for channel in range(layout.channels)]
    if runner.name in plot.waterfalls:
        fibre = settings.channels_of(layout)
        zones = settings.zone_channels(fibre).items()
        fields["fibre"] = {
            "metres": [fibre.metres(-0.5), fibre.metres(fibre.channels - 0.5)],
            "columns": plot.waterfalls[runner.name].columns,
            "zones": [
                {"name": name, "metres": [fibre.metres(a - 0.5), fibre.metres(b + 0.5)]}
                for name, ((a, b),) in zones
            ],
        }
        if course := runner.places.course:
            fields["fibre"]["route"] = _route(course)
    return fields


def _route(course: Course) -> list[list[float]]:
    """Each point's metres along the fibre, and east and north of the first."""
    outline = course.outline()
    origin = outline[0][1]
    return [[round(m, 2) for m in (metres, *offset_m(origin, at))] for metres, at in outline]


def now(status: LatestStatus) -> Payload:
    """The present states, scores and health, which the page asks for again and again."""
    vitals, log = status.vitals(), status.operator_log
    orders, heard = (
        log.orders,
        {plot.pipeline.source: plot.pipeline.last_ns for plot in status.plots},
    )
    return asdict(vitals) | {
        "time": timestamp(time.time_ns()),
        "heard": {source: timestamp(last_ns) for source, last_ns in heard.items() if last_ns},
        "control": status.takes_commands(),
        "stalled": status.is_stalled(),
        "states": _as_json(status.states),
        "scores": _as_json(status.scores),
        "areas": _as_json(status.areas),
        "incidents": _as_json(status.incidents),
        "health": _as_json(status.health),
        "arrangements": status.arrangements,
        "alarm_events": status.alarms.changes,
        "incident_events": status.incident_changes,
        "log_events": status.log_changes,
        "unacknowledged": [] if status.replay else _unacknowledged(status),
        "swept": len(log.swept),
        "orders": [_order(order) for order in orders],
        "walked": {name: _order(order) for name, order in log.walked.items()},
        "relearnt": {
            name: each.model_dump(exclude={"time_ns"}) | {"time": timestamp(each.time_ns)}
            for name, each in log.relearnt.items()
        },
        "activity_events": status.activity.changes,
        "activity_counts": _activity_counts(status),
        "walks": {o.detector: o.margins for o in orders if o.kind == "walk-test"},
        "relearning": [order.detector for order in orders if order.kind == "relearn"],
    }


def _unacknowledged(status: LatestStatus) -> list[str]:
    """The ids of the recent incidents and alarms that nobody has answered."""
    incidents = [key for key in status.recent_incidents if key not in status.operator_log.notes]
    return incidents + [alarm.id for alarm in status.unacknowledged()]


def _order(order: Order) -> Payload:
    fields = order.model_dump(include={"kind", "detector", "place", "reason", "by", "margins"})
    until = order.until_ns and timestamp(order.until_ns)
    return fields | {"since": timestamp(order.since_ns), "until": until}


def _as_json(events: Mapping[str, Event]) -> dict[str, Payload]:
    """The events' payloads. They are copied first, as the daemon's thread may be adding more."""
    return {name: event.to_dict() for name, event in dict(events).items()}


def alarms(status: LatestStatus) -> list[Payload]:
    """The recent alarms, newest first."""
    recent = status.alarms.newest_first()
    return [status.operator_log.annotated(alarm).to_dict() for alarm in recent]


def activity(status: LatestStatus) -> list[Payload]:
    """The recent activity, newest first."""
    return [each.to_dict() for each in status.activity.newest_first()]


def incidents(status: LatestStatus) -> list[Payload]:
    """The recent incidents."""
    return list(_as_json(status.recent_incidents).values())


def log(status: LatestStatus) -> Payload:
    """What operators have done, newest first, and their notes by the alarm's or incident's id."""
    stored = status.operator_log
    return {
        "actions": [action.to_dict() for action in reversed(stored.actions)],
        "notes": {
            key: note.model_dump(exclude={"time_ns"}, exclude_none=True)
            | ({"time": timestamp(note.time_ns)} if note.time_ns else {})
            for key, note in stored.notes.items()
        },
    }


def _activity_counts(status: LatestStatus) -> dict[str, dict[str, int]]:
    """Since the daemon started, by detector and kind."""
    counts: dict[str, dict[str, int]] = {}
    for (detector, kind), count in status.activity_started.copy().items():
        if count:
            counts.setdefault(detector, {})[kind] = count
    return counts


def plot_rows(status: LatestStatus, query: Mapping[str, str]) -> Payload:
    """The rows of one plot that the page does not have yet, as little-endian bytes in base64.

    If the page's `epoch` is not the buffer's, what it has is out of date, and all rows are sent.
    Raises `LookupError` or `ValueError` for a wrong query.
    """
    name, kind = query["detector"], query["kind"]
    (plot,) = (plot for plot in status.plots if name in plot.scores)
    found = {
        "score": plot.scores[name],
        "traces": plot.traces,
        "waterfall": plot.waterfalls.get(name),
    }[kind]
    if found is None:
        raise LookupError(kind)
    epoch = found.epoch
    since = int(query.get("since", 0)) if query.get("epoch") == str(epoch) else 0
    if kind == "waterfall":
        first, rows = found.read(
            since, slice(int(query.get("from", 0)), int(query.get("to", found.columns)))
        )
        rows = narrowed(rows, max(1, min(int(query.get("width", 1000)), _WIDEST)))
    else:
        first, rows = found.read(since)
    return {
        "epoch": epoch,
        "bins": len(found),
        "bin_ms": found.bin_ns / 1e6,
        "first": first,
        "columns": rows.shape[1],
        "data": base64.b64encode(rows.astype(rows.dtype.newbyteorder("<")).tobytes()).decode(),
    }
