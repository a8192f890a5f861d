"""The Markov detector on the simulated floor, and on the recordings in `$TOCSIN_DATA`."""

import csv
import math
import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import Trial, table
from tests.support import ROOT
from tocsin.site.values import parse_duration
from tocsin_detectors import formatting
from tocsin_detectors.arrays import Floats
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.ranges import runs
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.floor import KINDS, READING_S, Floor
from tocsin_drivers.simulate.scene import Happening

HOUR_S, DAY_S = 3600, 86_400
SEEDS = 8
FLOOR = Layout(len(Floor.names), Floor.rate_hz, Floor.names)
WHERE = {
    "convergence": {"zone6"},
    "rush": {"zone5"},
    "divergence": {"zone9"},
    "idleness": {"zone7"},
    "loitering": {"zone5", "zone6"},
    "congestion": {"zone5", "zone6"},
}
APART_S, ALLOWED_S = 3 * HOUR_S, 300
PACIFIC = ZoneInfo("America/Los_Angeles")


@dataclass
class Run:
    """What one detector said of some blocks, and its scores over its thresholds."""

    alarms: list[tuple[float, dict[str, Any]]]
    times: Floats
    ratios: Floats
    promised: float  # the share of its decisions that were made under a guarantee

    @staticmethod
    def of(layout: Layout, settings: dict[str, Any], learnt: Calibration, *blocks: Block) -> "Run":
        pipeline = Trial.of(layout, **settings).pipeline
        pipeline.runners[0].watch(learnt)
        alarms, scores, promised = [], [], False
        for event in [e for block in blocks for e in pipeline.push(block)] + pipeline.finish():
            body, time_s = event.to_dict(), event.time_ns / NS
            if event.type == "alarm":
                alarms.append((time_s, body))
            elif event.type == "state":
                promised = body["guarantee"] != "unsupported"
            elif event.type == "score":
                scores.append((time_s, body["score"] / body["threshold"], promised))
        times, ratios, kept = np.array(scores).T
        return Run(alarms, times, ratios, kept.mean())

    def starts(self) -> list[dict[str, Any]]:
        return [body for _, body in self.alarms if body["state"] == "start"]

    def spans(self) -> list[tuple[float, float]]:
        """Each alarm's first and last decision over the threshold."""
        began = {body["id"]: time_s for time_s, body in self.alarms if body["state"] == "start"}
        ends = (body for _, body in self.alarms if body["state"] == "end")
        return [(began[end["id"]], began[end["id"]] + end["duration_s"]) for end in ends]


def learn(layout: Layout, settings: dict[str, Any], *blocks: Block) -> Calibration:
    trial = Trial.of(layout, **settings)
    trial.calibrate(blocks)
    calibration = trial.pipeline.runners[0].calibration
    assert calibration is not None
    return calibration


def budget(probability: float, per: str) -> dict[str, Any]:
    return {"false_alarm": {"probability": probability, "per": per}}


def floor_settings(**more: object) -> dict[str, Any]:
    site = tomllib.loads((ROOT / "config/floor.toml").read_text())
    return {**site["detectors"]["floor"], "source": "s", **more}


def floor(seed: int, seconds: float, *happenings: Happening) -> Block:
    return Block(0, 0, Floor.rate_hz, Floor(seed, happenings).draw(round(seconds / READING_S)))


def cases(seed: int) -> tuple[list[Happening], Block]:
    story = [Happening(k, (i + 0.5) * APART_S, s) for i, (k, s) in enumerate(KINDS.items())]
    return story, floor(seed, len(story) * APART_S, *story)


def delay(run: Run, case: Happening, *, placed: bool = False) -> float | None:
    """Until an alarm, during the case or within the allowed delay. `placed`: in its own zone."""
    for time_s, body in run.alarms:
        timely = 0 <= time_s - case.start_s <= case.length_s + ALLOWED_S and body["state"] != "end"
        if timely and (not placed or WHERE[case.kind] & set(body["zones"])):
            return time_s - case.start_s
    return None


def ordinary(seed: int) -> Iterator[list[object]]:
    def longest(holds: NDArray[np.bool_]) -> int:
        return max((last + 1 - first for first, last in runs(holds)), default=0)

    found = []
    for each in range(seed, seed + SEEDS):
        counts = floor(each, 25 * HOUR_S).samples
        five, six, seven = np.diff(counts[:, 4:7], axis=0).T
        crossing = np.sign(six) * (five * six < 0)
        idle = longest(seven == 0) * READING_S / 60
        swings = longest(crossing[1:] * crossing[:-1] < 0) + 1
        found.append([counts[:, 5].max(), counts[:, 4:6].sum(axis=1).max(), idle, swings])
    yield ["the paper", 9, 19, 24, 4]
    yield [
        "simulated",
        *(f"{np.median(v):g} ({min(v):g} to {max(v):g})" for v in np.transpose(found)),
    ]
    counts = floor(seed + SEEDS, 100 * DAY_S).samples
    idle = [last + 1 - first for first, last in runs(np.diff(counts[:, 6]) == 0)]
    crowds = (
        len(runs(over, 20)) for over in (counts[:, 5] >= 13, counts[:, 4:6].sum(axis=1) >= 21)
    )
    yield ["the paper's anomaly", 13, 21, 38, "9 minutes"]
    yield [
        "reached by chance in 100 days",
        *crowds,
        sum(n * READING_S >= 38 * 60 for n in idle),
        "",
    ]


def six_cases(seed: int) -> Iterator[list[object]]:
    budgets = [(0.05, "30d"), (0.5, "1h")]
    delays: list[list[list[tuple[float | None, ...]]]] = [[] for _ in budgets]
    false, quiet_s = [0] * len(budgets), 2 * DAY_S
    for each in range(seed, seed + SEEDS):
        learnt = learn(FLOOR, floor_settings(), floor(each, 25 * HOUR_S))
        (story, block), quiet = cases(1000 + each), floor(2000 + each, quiet_s)
        for index, stated in enumerate(budgets):
            settings = floor_settings(**budget(*stated))
            run = Run.of(FLOOR, settings, learnt, block)
            delays[index].append([(delay(run, c), delay(run, c, placed=True)) for c in story])
            false[index] += len(Run.of(FLOOR, settings, learnt, quiet).starts())
    for stated, found, count in zip(budgets, delays, false, strict=True):
        cells = []
        for case in zip(*found, strict=True):
            known = [each / 60 for each, _ in case if each is not None]
            placed = sum(each is not None for _, each in case)
            cells.append(
                f"{len(known)} ({placed})" + (f", {np.median(known):.1f} min" if known else "")
            )
        allowed = -math.log1p(-stated[0]) * SEEDS * quiet_s / parse_duration(stated[1])
        yield ["{:g} in {}".format(*stated), *cells, f"{count} ({formatting.number(allowed)})"]


def roc(seed: int) -> Iterator[list[object]]:
    """By the paper's definitions, which count moments and not events."""
    paper = {"tests": ["transitions"], "statistic": "moving-horizon"}
    stories = [cases(1000 + each) for each in range(seed, seed + SEEDS)]
    quiet = [floor(each, 25 * HOUR_S) for each in range(seed, seed + SEEDS)]
    for name, more in (
        ("the defaults", {}),
        ("the paper's test, semi-empirical", paper),
        ("the paper's test, empirical", paper | {"model": "empirical"}),
    ):
        settings, pairs = floor_settings(**more), []
        for (story, block), training in zip(stories, quiet, strict=True):
            run = Run.of(FLOOR, settings, learn(FLOOR, settings, training), block)
            pairs.append(moments(story, run, round(ALLOWED_S / READING_S)))
        odd, usual = (np.concatenate(each) for each in zip(*pairs, strict=True))
        usual.sort()
        ranks = usual.searchsorted(odd) + usual.searchsorted(odd, "right")
        rates = [(odd > np.quantile(usual, 1 - p)).mean() for p in (0.001, 0.01, 0.1)]
        yield [name, *(f"{each:.2f}" for each in (*rates, ranks.mean() / 2 / len(usual)))]


def moments(story: list[Happening], run: Run, steps: int) -> tuple[Floats, Floats]:
    """The best recent score at each anomalous moment, and the score where none is recent."""

    def recent(values: NDArray[Any]) -> NDArray[Any]:
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, (steps, 0)), steps + 1)
        return np.asarray(windows.max(axis=1))

    since = run.times[:, None] - [case.start_s for case in story]
    odd = ((since >= 0) & (since < [case.length_s for case in story])).any(axis=1)
    return recent(run.ratios)[odd], run.ratios[~recent(odd)]


def read(path: Path) -> list[list[str]]:
    return [row for row in csv.reader(path.read_text().splitlines()) if row][1:]


def pacific(day: str, time: str) -> float:
    return (
        datetime.strptime(f"{day} {time}", "%m/%d/%y %H:%M:%S").replace(tzinfo=PACIFIC).timestamp()
    )


def calit2(folder: Path) -> Iterator[list[object]]:
    rows = read(folder / "CalIt2.data.csv")
    flows = np.array([[float(row[3]) for row in rows if row[0] == flow] for flow in "79"]).T
    # The file has 48 rows on every day, so the day on which the clocks go back has a gap.
    times = np.array([pacific(*row[1:3]) for row in rows if row[0] == "7"])
    first, half_hour = 28 * 48, 1800
    listed = read(folder / "CalIt2.events.csv")
    events = [(pacific(day, a), pacific(day, b)) for day, a, b, _ in listed]
    events = [event for event in events if event[0] >= times[first]]

    def judge(spans: list[tuple[float, float]]) -> list[object]:
        hits = np.array([[a <= y and x <= b for a, b in events] for x, y in spans])
        hits = hits.reshape(-1, len(events))
        return [f"{hits.any(axis=0).sum()} of {len(events)}", len(hits) - hits.any(axis=1).sum()]

    edges = [first, *(np.flatnonzero(np.diff(times) != half_hour) + 1), len(times)]
    training, *later = (
        Block(round(times[a]) * NS, 0, 1 / half_hour, flows[a:b])
        for a, b in zip([0, *edges], edges, strict=False)
    )
    layout = Layout(2, 1 / half_hour, ("out", "in"))
    settings = {"type": "markov", "zones": ["out", "in"], "time_zone": PACIFIC.key}
    for name, tests, stated in (
        ("the default tests", {}, (0.05, "30d")),
        ("the default tests", {}, (0.5, "6h")),
        ("`occupancy` alone", {"tests": ["occupancy"]}, (0.5, "12h")),
    ):
        keys = settings | tests | budget(*stated)
        run = Run.of(layout, keys, learn(layout, keys, training), *later)
        allowed = -math.log1p(-stated[0]) * (times[-1] - times[first]) / parse_duration(stated[1])
        label = "{}, {:g} in {}".format(name, *stated)
        yield [label, *judge(run.spans()), formatting.number(allowed), f"{run.promised:.0%}"]

    total, day = flows.sum(axis=1), np.arange(len(flows)) // 48
    period = np.arange(len(flows)) % 48 + 48 * np.isin(day % 7, (0, 6))  # day 0 is a Sunday
    median = np.array([np.median(total[:first][period[:first] == p]) for p in range(96)])[period]
    excess = ((total - median) / np.sqrt(median + 1))[first:]
    spans = [(times[first + a], times[first + b]) for a, b in runs(excess > 6)]
    yield ["median + 6 √(median + 1)", *judge(spans), "", ""]


def robod(folder: Path) -> Iterator[list[object]]:
    rows = read(folder / "occupancy.csv")
    days = [
        Block(
            round(datetime.strptime(rows[first][0], "%Y-%m-%d %H:%M %z").timestamp()) * NS,
            0,
            1 / 300,
            np.array([[float(v or "nan") for v in row[1:]] for row in rows[first : first + 288]]),
        )
        for first in range(0, len(rows), 288)
    ]
    layout = Layout(3, 1 / 300)
    settings = {"type": "markov", "zones": ["1", "2", "3"], "time_zone": "Asia/Singapore"}
    for first in (4, 14):
        learnt = learn(layout, settings, *days[:first])
        for probability, per_days in ((0.05, 30), (0.5, 1)):
            run = Run.of(
                layout, settings | budget(probability, f"{per_days}d"), learnt, *days[first:]
            )
            promised = sum(start["guarantee"] != "unsupported" for start in run.starts())
            allowed = -math.log1p(-probability) * (len(days) - first) / per_days
            stated, share = f"{probability:g} in {per_days}d", f"{run.promised:.0%}"
            yield [
                first,
                len(days) - first,
                stated,
                f"{allowed:.2g}",
                len(run.starts()),
                promised,
                share,
            ]


def main(seed: int) -> None:
    table(
        f"The extremes of 25 ordinary hours (simulated: the median and range of {SEEDS} seeds)",
        ["", "in zone 6", "in zones 5 and 6", "idle minutes in zone 7", "oscillating readings"],
        ordinary(seed),
    )
    table(
        f"The six cases, simulated: found of {SEEDS} (in their own zone), and the median delay",
        ["budget", *KINDS, f"false alarms in {2 * SEEDS} quiet days (allowed)"],
        six_cases(seed),
    )
    table(
        "ROC, simulated: the share of anomalous moments found, at three rates of false ones",
        ["detector", "0.1%", "1%", "10%", "area"],
        roc(seed),
    )
    data = ROOT / os.environ.get("TOCSIN_DATA", "../shared/data")
    if not (data / "calit2").is_dir() or not (data / "robod").is_dir():
        print("\nCalIt2 and ROBOD are skipped: $TOCSIN_DATA has no calit2 and robod folders.")
        return
    table(
        "CalIt2: 77 days, after learning from 28",
        ["detector", "found", "other alarms", "allowed", "time under a guarantee"],
        calit2(data / "calit2"),
    )
    table(
        "ROBOD: three rooms without labels",
        [
            "days learnt",
            "days watched",
            "budget",
            "allowed",
            "alarms",
            "under a guarantee",
            "time under one",
        ],
        robod(data / "robod"),
    )
