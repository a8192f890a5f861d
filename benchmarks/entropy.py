"""`entropy` and `divergence`, on simulations and on the Michigan radio data in `$TOCSIN_DATA`."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io, signal, stats

from benchmarks.common import EXPECTED, Trial, budget_for, onsets, table
from tests.support import ROOT, engine_events, of_type, seconds, starts
from tocsin_detectors.methods.entropy.density import entropy_interval
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.simulate.radio import KINDS, Radio
from tocsin_drivers.simulate.scene import Happening

RATE_HZ = 2.0
LEARNT = 1000  # the default
DETECTORS = ("entropy", "divergence")


@dataclass
class Run:
    scores: np.ndarray  # over the threshold, for each row; NaN where there was no decision
    alarms: list[float]  # when they started, in seconds

    @staticmethod
    def of(samples: np.ndarray, **settings: object) -> "Run":
        events = engine_events(samples, RATE_HZ, score_interval="1ms", **settings)
        scores = np.full(len(samples), np.nan)
        for event in of_type(events, "score"):
            scores[round(seconds(event) * RATE_HZ)] = event["score"] / event["threshold"]
        return Run(scores, [seconds(alarm) for alarm in starts(events)])

    def area(self, labels: np.ndarray, first: int = 0) -> float:
        """Under the ROC curve from row `first` on. A row without a decision scores lowest."""
        ranks, labels = stats.rankdata(np.nan_to_num(self.scores[first:], nan=-1)), labels[first:]
        return float((ranks[labels].mean() - (labels.sum() + 1) / 2) / (~labels).sum())

    def caught(self, labels: np.ndarray, slack: int = 10) -> list[object]:
        """Scored events during which it was over the threshold, and alarms outside any."""
        edges = np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)
        edges = edges[edges[:, 1] > np.isfinite(self.scores).argmax()]
        found = sum(bool((self.scores[first:stop] > 1).any()) for first, stop in edges)
        rows = [round(start_s * RATE_HZ) for start_s in self.alarms]
        false = sum(not labels[max(0, row - slack) : row + slack].any() for row in rows)
        return [f"{found} of {len(edges)}", false]


def michigan_folder() -> Path:
    return ROOT / os.environ.get("TOCSIN_DATA", "../shared/data") / "rss-michigan"


def michigan(folder: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    def load(name: str) -> np.ndarray:
        return io.loadmat(folder / f"{name}.mat")[name]

    pairs = (("Z", "motion"), ("dataLinear", "motionCode"))
    return {name: (load(name).T.astype(float), load(labels).ravel() > 0) for name, labels in pairs}


def michigan_rows(folder: Path) -> Iterator[list[object]]:
    loose = {"false_alarm": {"probability": 0.5, "per": "20s"}}
    for name, (samples, labels) in michigan(folder).items():
        for label, settings in (
            ("`entropy`", {"type": "entropy"}),
            ("`entropy`, a budget of 0.5 in 20s", {"type": "entropy"} | loose),
            ("`divergence`", {"type": "divergence"}),
        ):
            run = Run.of(samples, **settings)
            yield [f"`{name}`", label, f"{run.area(labels, LEARNT):.3f}", *run.caught(labels)]
        peer = mean_step(samples)
        yield [
            f"`{name}`",
            "the mean step",
            f"{peer.area(labels, LEARNT):.3f}",
            *peer.caught(labels),
        ]


def mean_step(samples: np.ndarray) -> Run:
    """The peer: all links' mean absolute step over five samples, against the largest learnt."""
    steps = np.abs(np.diff(samples, axis=0, prepend=samples[:1])).mean(axis=1)
    means = signal.lfilter(np.ones(5) / 5, 1, steps)
    scores = means / means[:LEARNT].max()
    scores[:LEARNT] = np.nan
    return Run(scores, onsets(np.flatnonzero(scores > 1) / RATE_HZ))


def scene_rows(seed: int) -> Iterator[list[object]]:
    times = 600 + 200 * np.arange(10)
    for kind, length_s in KINDS.items():
        samples = Radio(seed, [Happening(kind, each, length_s) for each in times]).draw(5200)
        since = np.arange(len(samples))[:, None] / RATE_HZ - times
        labels = ((since >= 0) & (since < length_s)).any(axis=1)
        for detector in DETECTORS:
            run = Run.of(samples, type=detector)
            yield [kind, f"`{detector}`", f"{run.area(labels, LEARNT):.3f}", *run.caught(labels)]


def backgrounds(rng: np.random.Generator) -> dict[str, Callable[[tuple[int, int]], np.ndarray]]:
    normal = rng.standard_normal
    return {
        "normal": normal,
        "in steps of two deviations": lambda shape: np.rint(normal(shape) / 2),
        "Student's t, 3 degrees": lambda shape: rng.standard_t(3, shape),
        "correlated in time, 0.9": lambda shape: signal.lfilter([1], [1, -0.9], normal(shape), 0),
        "a third of it shared": lambda shape: normal(shape) + 0.7 * normal((shape[0], 1)),
        "a random walk underneath": lambda shape: normal(shape) + 0.03 * normal(shape).cumsum(0),
        "a fifth missing": lambda shape: np.where(rng.random(shape) < 0.2, np.nan, normal(shape)),
    }


def budget_rows(seed: int, rows: int = 8000) -> Iterator[list[object]]:
    for name, draw in backgrounds(np.random.default_rng(seed)).items():
        cells = []
        for channels, learnt in ((48, LEARNT), (4, 8 * LEARNT)):
            samples = draw((learnt + rows, channels))
            for kind in DETECTORS:
                budget = budget_for(rows / RATE_HZ)
                trial = Trial.of(
                    Layout(channels, RATE_HZ),
                    type=kind,
                    false_alarm=budget,
                    learn=f"{learnt / RATE_HZ}s",
                )
                trial.push(Block(0, 0, RATE_HZ, samples))
                cells.append(trial.summary())
        yield [name, *cells]


def coverage_rows(seed: int) -> Iterator[list[object]]:
    rng = np.random.default_rng(seed)
    for name, law in (
        ("normal", stats.norm()),
        ("Beta(4, 4)", stats.beta(4, 4)),
        ("uniform, with bounds", stats.uniform()),
    ):
        cells = []
        for points, dimensions in ((64, 1), (182, 1), (182, 2), (182, 3)):
            bounds = np.array([[0.0], [1.0]]) if "bounds" in name else None
            _, low, high = entropy_interval(law.rvs((1000, points, dimensions), rng), bounds=bounds)
            truth = dimensions * law.entropy()
            cells.append(f"{np.mean((low <= truth) & (truth <= high)):.1%}")
        yield [name, *cells]


def main(seed: int) -> None:
    outcome = ["Area", "Events over the threshold", "Other alarms"]
    table("The simulated radio mesh", ["Ten of", "Detector", *outcome], scene_rows(seed))
    table(
        f"False alarms on simulated noise, where the budget allows {EXPECTED}",
        ["Noise", *(f"`{kind}` {mode}" for mode in ("across", "along") for kind in DETECTORS)],
        budget_rows(seed),
    )
    table(
        "How often the 95% interval holds the true entropy, simulated",
        ["Density", "64 points", "182 points", "182 in 2 dimensions", "182 in 3"],
        coverage_rows(seed),
    )
    folder = michigan_folder()
    if not folder.is_dir():
        print("\nThe Michigan radio data is not here; set TOCSIN_DATA.")
        return
    table("Michigan radio data", ["Data", "Detector", *outcome], michigan_rows(folder))
