"""A recording from start to end: its signals, scores and alarms."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tocsin.engine.peak_hold import PeakHoldBuffer
from tocsin.engine.plots import PlotBuffers, narrowed
from tocsin.engine.runner import Runner
from tocsin.events import Activity, Alarm, Disturbance, State
from tocsin.formatting import describe_place, kind_of_activity
from tocsin.reports import axes, page
from tocsin.reports.chart import Chart
from tocsin.times import timestamp, to_a_tenth
from tocsin_detectors import formatting
from tocsin_detectors.arrays import Floats
from tocsin_drivers.block import NS

Span = tuple[float, float]  # seconds
_COLUMNS = ("Started", "What and where", "Length", "Peak", "Ended")


def replay_card(plot: PlotBuffers, runner: Runner, events: Sequence[Disturbance | State]) -> str:
    """One detector's card. `events` are the ends of alarms and activity, and changes of state."""
    alarms = sorted((event for event in events if isinstance(event, Alarm)), key=span_of)
    activity = sorted((event for event in events if isinstance(event, Activity)), key=span_of)
    unwatched = _unwatched(plot, [event for event in events if isinstance(event, State)])
    spans = [span_of(alarm) for alarm in alarms]
    decided = len(plot.scores[runner.name].read()[1]) > 0
    grade, reason = runner.verdict.grade, runner.verdict.reason
    summary = f"{formatting.count(len(alarms), 'alarm')}. The guarantee is {grade}: {reason}."
    parts = [
        page.verdict(
            summary if decided else "It made no decision, so it could not alarm.",
            decided and grade != "unsupported",
        )
    ]
    if decided and runner.name in plot.waterfalls:
        parts.append(_waterfall(plot, runner, alarms))
    elif plot.traces is not None:
        parts.append(_signals(plot, plot.traces, spans))
    if decided:
        caption = (
            "The highest at each moment, on a log scale. Red marks alarms, and grey where it was"
            " learning or blind."
        )
        parts.append(
            page.figure(
                "Score",
                caption,
                score_chart(plot, runner, {"alarmed": spans, "shaded": unwatched}),
            )
        )
    if alarms:
        parts.append(page.table(_COLUMNS, [_row(alarm) for alarm in alarms]))
    if activity:
        counts = Counter(map(kind_of_activity, activity))
        caption = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
        table = page.table(_COLUMNS, [_row(each) for each in activity], most=50)
        parts.append(page.figure("Activity, which raised no alarm", f"In all: {caption}.", table))
    return page.detector_card(runner, *parts)


def span_of(end: Disturbance) -> Span:
    """When an alarm started and ended, from its end event."""
    start = (end.started_ns or 0) / NS
    return start, start + (end.duration_s or 0)


def _moment(time_ns: int) -> str:
    """A recording without times starts at zero, and its times are given as plain seconds."""
    seconds = time_ns / NS
    undated = seconds < axes.UNDATED_BELOW_S
    return f"{seconds:,.1f} s" if undated else to_a_tenth(timestamp(time_ns))


def score_chart(plot: PlotBuffers, runner: Runner, marks: dict[str, list[Span]]) -> Chart:
    """A chart of the score over time. `marks` gives the spans to shade, by their CSS class."""
    times, rows = _read(plot.scores[runner.name])
    # Thresholds differ with the working sensors, so scores are put on the scale of the usual one.
    threshold = float(np.nanmedian(rows[:, 1]))
    scores = rows[:, 0] * threshold
    low = min(max(float(np.nanquantile(scores, 0.02)), threshold / 100), threshold / 2) / 1.5
    heights = axes.logarithmic(low, 2 * max(threshold, float(np.nanmax(scores))), count=5)
    chart = Chart("Score against threshold", _clock(plot), heights, 170)
    for style, spans in marks.items():
        for span in spans:
            chart.box(span, None, style)
    chart.line(times, np.maximum(scores, low))
    chart.level(threshold, f"threshold {formatting.number(threshold)}")
    return chart


def _clock(plot: PlotBuffers) -> axes.Axis:
    first_ns, last_ns = plot.pipeline.extent_ns
    return axes.clock(min(first_ns, last_ns) / NS, last_ns / NS)


def _read(buffer: PeakHoldBuffer) -> tuple[Floats, Floats]:
    """The time in seconds at the middle of each bin, and the bins' rows."""
    first, rows = buffer.read()
    return (first + 0.5 + np.arange(len(rows))) * (buffer.bin_ns / NS), rows.astype(float)


def _unwatched(plot: PlotBuffers, states: Sequence[State]) -> list[Span]:
    """The spans in which the detector was learning or in fault, and so could not alarm."""
    times = [state.time_ns / NS for state in states]
    ends = [*times[1:], _clock(plot).high]
    return [
        (a, b)
        for a, b, each in zip(times, ends, states, strict=False)
        if each.state in ("learning", "fault")
    ]


def _signals(plot: PlotBuffers, buffer: PeakHoldBuffer, alarms: list[Span]) -> str:
    """A figure with a lane for each channel that has data, and with the alarms shaded."""
    layout, (times, rows) = plot.pipeline.layout, _read(buffer)
    lanes = []
    for channel in range(layout.channels):
        values = np.column_stack([rows[:, channel], -rows[:, layout.channels + channel]]).ravel()
        if np.isnan(values).all():
            continue
        heights = axes.linear(float(np.nanmin(values)), float(np.nanmax(values)), count=3)
        lanes.append((layout.name(channel), values, heights))
    charts: list[Chart] = []
    for name, values, heights in lanes:
        last = len(charts) == len(lanes) - 1
        chart = Chart(
            name, _clock(plot), heights, max(44, 160 // len(lanes)), "" if last else "lane"
        )
        for span in alarms:
            chart.box(span, None, "alarmed")
        chart.line(np.repeat(times, 2), values)
        chart.note(chart.x.low, heights.high, name)
        charts.append(chart)
    return page.figure(
        "Signals",
        "The lowest and highest at each moment. Channels without data are left out.",
        *charts,
    )


def _waterfall(plot: PlotBuffers, runner: Runner, alarms: Sequence[Alarm]) -> str:
    """A figure of the score by time and place, with the zones and the alarms outlined."""
    buffer, fibre = plot.waterfalls[runner.name], runner.settings.channels_of(runner.layout)
    first, rows = buffer.read()
    metres = axes.linear(fibre.metres(-0.5), fibre.metres(fibre.channels - 0.5), " m")
    chart = Chart("Waterfall", _clock(plot), metres, 360)
    shades = narrowed(narrowed(rows, 360).T, 900)[::-1]  # no finer than the page
    chart.picture(shades, (first * buffer.bin_ns / NS, (first + len(rows)) * buffer.bin_ns / NS))
    for name, ((near, far),) in runner.settings.zone_channels(fibre).items():
        chart.level(fibre.metres(near - 0.5), name, "guide")
        chart.level(fibre.metres(far + 0.5), "", "guide")
    margin = (metres.high - metres.low) / 100
    for alarm in alarms:
        start_m, end_m = alarm.position_m or (metres.low, metres.high)
        chart.box(
            span_of(alarm),
            (max(metres.low, start_m - margin), min(metres.high, end_m + margin)),
            "outline",
        )
    caption = (
        "Each place's score: blue is under the threshold, orange and red are over it. Boxes are"
        " alarms."
    )
    return page.figure("Along the fibre", caption, chart)


def _row(end: Disturbance) -> list[str]:
    return [
        _moment(end.started_ns or 0),
        "; ".join(describe_place(end.to_dict())),
        formatting.duration(end.duration_s or 0),
        f"{formatting.number(end.score / end.threshold)} × threshold",
        (end.reason or "").replace("_", " "),
    ]
