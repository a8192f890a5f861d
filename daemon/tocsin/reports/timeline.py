"""A recording from start to end: its signals, scores and alarms."""

from collections.abc import Sequence

import numpy as np

from tocsin.engine.events import Payload, parse_timestamp
from tocsin.engine.phrases import describe_place
from tocsin.engine.runner import Runner
from tocsin.engine.strips import Scope, Strip, narrowed
from tocsin.reports import axes, page
from tocsin.reports.chart import Chart
from tocsin_detectors import words
from tocsin_detectors.base import Floats
from tocsin_drivers.block import NS

Span = tuple[float, float]  # seconds


def replay_card(scope: Scope, runner: Runner, events: Sequence[Payload]) -> str:
    """`events` are the ends of the detector's alarms, and its states."""
    alarms = [event for event in events if event["type"] == "alarm"]
    alarms.sort(key=lambda alarm: alarm["started"])
    unwatched = _unwatched(scope, [event for event in events if event["type"] == "state"])
    spans = [span_of(alarm) for alarm in alarms]
    decided = len(scope.scores[runner.name].read()[1]) > 0
    grade, reason = runner.verdict.grade, runner.verdict.reason
    summary = f"{words.count(len(alarms), 'alarm')}. The guarantee is {grade}: {reason}."
    parts = [
        page.verdict(
            summary if decided else "It made no decision, so it could not alarm.",
            decided and grade != "unsupported",
        )
    ]
    if decided and runner.name in scope.waterfalls:
        parts.append(_waterfall(scope, runner, alarms))
    elif scope.traces is not None:
        parts.append(_signals(scope, scope.traces, spans))
    if decided:
        caption = (
            "The highest at each moment, on a log scale. Red marks alarms, and grey where it was"
            " learning or blind."
        )
        parts.append(
            page.figure(
                "Score",
                caption,
                score_chart(scope, runner, {"alarmed": spans, "shaded": unwatched}),
            )
        )
    if alarms:
        columns = ["Started", "Place", "Length", "Peak", "Ended"]
        parts.append(page.table(columns, [_row(alarm) for alarm in alarms]))
    return page.detector_card(runner, *parts)


def span_of(alarm: Payload) -> Span:
    start = parse_timestamp(alarm["started"]) / NS
    return start, start + alarm["duration_s"]


def moment(text: str) -> str:
    seconds = parse_timestamp(text) / NS
    return f"{seconds:,.1f} s" if seconds < 1e8 else text.replace("T", " ")[:21]


def score_chart(scope: Scope, runner: Runner, marks: dict[str, list[Span]]) -> Chart:
    times, rows = _read(scope.scores[runner.name])
    # Thresholds differ with the working sensors, so scores are put on the scale of the usual one.
    threshold = float(np.nanmedian(rows[:, 1]))
    scores = rows[:, 0] * threshold
    low = min(max(float(np.nanquantile(scores, 0.02)), threshold / 100), threshold / 2) / 1.5
    heights = axes.logarithmic(low, 2 * max(threshold, float(np.nanmax(scores))), count=5)
    chart = Chart("Score against threshold", _clock(scope), heights, 170)
    for style, spans in marks.items():
        for span in spans:
            chart.box(span, None, style)
    chart.line(times, np.maximum(scores, low))
    chart.level(threshold, f"threshold {words.number(threshold)}")
    return chart


def _clock(scope: Scope) -> axes.Axis:
    first_ns, last_ns = scope.pipeline.extent_ns
    return axes.clock(min(first_ns, last_ns) / NS, last_ns / NS)


def _read(strip: Strip) -> tuple[Floats, Floats]:
    first, rows = strip.read()
    return (first + 0.5 + np.arange(len(rows))) * (strip.bin_ns / NS), rows.astype(float)


def _unwatched(scope: Scope, states: Sequence[Payload]) -> list[Span]:
    times = [parse_timestamp(state["time"]) / NS for state in states]
    ends = [*times[1:], _clock(scope).high]
    return [
        (a, b)
        for a, b, each in zip(times, ends, states, strict=False)
        if each["state"] in ("learning", "fault")
    ]


def _signals(scope: Scope, strip: Strip, alarms: list[Span]) -> str:
    layout, (times, rows) = scope.pipeline.layout, _read(strip)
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
            name, _clock(scope), heights, max(44, 160 // len(lanes)), "" if last else "lane"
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


def _waterfall(scope: Scope, runner: Runner, alarms: Sequence[Payload]) -> str:
    strip, fibre = scope.waterfalls[runner.name], runner.settings.channels_of(runner.layout)
    first, rows = strip.read()
    metres = axes.linear(fibre.metres(-0.5), fibre.metres(fibre.channels - 0.5), " m")
    chart = Chart("Waterfall", _clock(scope), metres, 360)
    shades = narrowed(narrowed(rows, 360).T, 900)[::-1]  # no finer than the page
    chart.picture(shades, (first * strip.bin_ns / NS, (first + len(rows)) * strip.bin_ns / NS))
    for name, ((near, far),) in runner.settings.zone_channels(fibre).items():
        chart.level(fibre.metres(near - 0.5), name, "guide")
        chart.level(fibre.metres(far + 0.5), "", "guide")
    margin = (metres.high - metres.low) / 100
    for alarm in alarms:
        near, far = alarm["position_m"]
        chart.box(
            span_of(alarm),
            (max(metres.low, near - margin), min(metres.high, far + margin)),
            "outline",
        )
    caption = (
        "Each place's score: blue is under the threshold, orange and red are over it. Boxes are"
        " alarms."
    )
    return page.figure("Along the fibre", caption, chart)


def _row(alarm: Payload) -> list[str]:
    peak = f"{words.number(alarm['score'] / alarm['threshold'])} × threshold"
    where = "; ".join(describe_place(alarm))
    return [
        moment(alarm["started"]),
        where,
        words.duration(alarm["duration_s"]),
        peak,
        alarm["reason"].replace("_", " "),
    ]
