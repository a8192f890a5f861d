"""False alarms against the budget, and detections, for eight simulated PIR modules.

Each detector is calibrated on an hour, and watches for six. The budget expects 25 false alarms in
that time, so up to 42 are within chance (Poisson, 99.9%). The peers are the paper's method, a limit
on each voltage that is as low as Gaussian noise allows, and a fixed one of 0.5 V.

Walks are sought at the default yearly budget. Each is a 4 s swing of 0.5 to 2 Hz on four sensors,
which peaks at six deviations of the noise. Under DC drift the first two peers are in alarm for most
of the time, so a walk starts no new alarm.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.common import EXPECTED, MOST, Trial, budget_for, onsets, table
from tocsin_detectors.guarantee.budget import Budget
from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.dbc import BUILT_IN, choose_channels, layout_of, load_dbc
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.simulate.room import module_frames
from tocsin_drivers.simulate.scene import ColouredNoise

CHANNELS = choose_channels(load_dbc(BUILT_IN), ["Module*.pir"])
LAYOUT = layout_of(CHANNELS)
SIGMA = 4.0  # counts
HALF_VOLT = 4096 * 0.5 / 3.3
YEARLY = Budget(0.001, 365 * 86_400)
MINUTE = 6000


@dataclass(frozen=True)
class Background:
    shared: float = 0.0
    wander: float = 0.0  # of the amplitude, with a memory of a minute
    drift: float = 0.0  # noise deviations, swinging over two hours
    loss: float = 0.0
    clock_ppm: float = 0.0
    dies: bool = False  # one module, a third of the way through the run
    impulses: float = 0.0  # a minute


BACKGROUNDS = {
    "Gaussian": Background(),
    "shared noise at 0.3": Background(shared=0.3),
    "level wandering by 10%": Background(wander=0.1),
    "DC drift": Background(drift=20),
    "0.1% frame loss": Background(loss=0.001),
    "clocks 500 ppm apart": Background(clock_ppm=500),
    "loss and clocks": Background(loss=0.001, clock_ppm=500),
    "one module dying": Background(dies=True),
    "heavy-tailed impulses": Background(impulses=1),
}


def minutes(
    background: Background, seed: int, dies_at: float, walks: range = range(0)
) -> Iterator[list[Block]]:
    """Through CAN frames and the driver. Each minute in `walks` has one at its 30th second."""
    rng = np.random.default_rng(seed)
    thermal, level = ColouredNoise(rng, 9, 1.5, 100), ColouredNoise(rng, 1, 1 / (120 * np.pi), 100)
    decoder, aligner = Decoder(CHANNELS, Counter()), Aligner([16] * 8, 100, Counter(), bulk=True)
    for minute in itertools.count():
        times = (minute * MINUTE + np.arange(MINUTE))[:, None] / 100
        noise = thermal.draw(MINUTE)
        noise = (
            np.sqrt(1 - background.shared) * noise[:, 1:]
            + np.sqrt(background.shared) * noise[:, :1]
        )
        noise *= np.exp(background.wander * level.draw(MINUTE))
        noise += background.drift * np.sin(2 * np.pi * times / 7200 + np.arange(8))
        for start in rng.integers(MINUTE - 30, size=rng.poisson(background.impulses)):
            noise[start : start + 30, rng.integers(8)] += 4 * rng.standard_t(2) * np.hanning(30)
        if minute in walks:
            swing = np.sin(2 * np.pi * rng.uniform(0.5, 2) * times[:400] + rng.uniform(0, 7, 4))
            noise[3000:3400, rng.permutation(8)[:4]] += 6 * np.hanning(400)[:, None] * swing
        pir = np.clip(np.rint(2048 + SIGMA * noise), 0, 4095).astype(np.int16)
        readings = decoder.decode(module_frames(pir, minute * MINUTE, 0, background.clock_ppm))
        keep = rng.random(len(readings)) >= background.loss
        if background.dies and minute >= dies_at:
            keep &= readings["channel"] != 5
        yield aligner.push(readings[keep])


class Voltage:
    """A limit on each sensor's distance from its calibrated mean."""

    def __init__(self, quiet: list[Block], budget: Budget | None) -> None:
        samples = np.concatenate([block.samples for block in quiet])
        self._mean, self._limit = np.nanmean(samples, axis=0), np.full(8, HALF_VOLT)
        if budget:  # as low as Gaussian noise would allow
            self._limit = np.nanstd(samples, axis=0) * stats.norm.isf(budget.tail(2 * 800))
        self._crossings = [np.zeros(0)]

    def push(self, block: Block) -> None:
        rows = np.flatnonzero((np.abs(block.samples - self._mean) > self._limit).any(axis=1))
        self._crossings.append(block.start_ns / NS + rows / 100)

    @property
    def starts(self) -> list[float]:
        return onsets(np.concatenate(self._crossings))


@dataclass(frozen=True)
class Outcome:
    grade: str
    tocsin: Trial
    paper: Trial
    fitted_voltage: Voltage
    half_volt: Voltage

    @property
    def rivals(self) -> tuple[Trial, Trial, Voltage, Voltage]:
        return self.tocsin, self.paper, self.fitted_voltage, self.half_volt


def run(background: Background, seed: int, learn_min: int, run_min: int, walks: bool) -> Outcome:
    """With walks, at the default yearly budget. Without, at one that expects some false alarms."""
    settings = {} if walks else {"false_alarm": budget_for(60 * run_min)}
    tocsin, paper = (
        Trial.of(LAYOUT, type="fusion", method=m, **settings) for m in ("joint", "paper")
    )
    walking = range(learn_min, learn_min + run_min * walks)
    stream = minutes(background, seed, learn_min + run_min / 3, walking)
    quiet = [block for blocks in itertools.islice(stream, learn_min) for block in blocks]
    paper.calibrate(quiet)
    budget = tocsin.pipeline.runners[0].settings.budget
    outcome = Outcome(
        tocsin.calibrate(quiet), tocsin, paper, Voltage(quiet, budget), Voltage(quiet, None)
    )
    for block in itertools.chain.from_iterable(itertools.islice(stream, run_min)):
        for rival in outcome.rivals:
            rival.push(block)
    return outcome


def walks_found(starts: list[float]) -> int:
    """An alarm that was already open when the walk began has not found it."""
    return len({time // 60 for time in starts if 29 <= time % 60 <= 36.5})


def threshold_ratio(outcome: Outcome) -> float:
    """Tocsin's yearly threshold over that of a known Gaussian of the same dimension."""
    (runner,) = outcome.tocsin.pipeline.runners
    assert runner.calibration is not None
    dof = runner.calibration.arrays["counts"].sum()
    return runner.lifecycle.judge.threshold / float(stats.chi2.isf(YEARLY.tail(12.5), dof))


def main(seed: int) -> None:
    rivals = ["Tocsin", "paper", "fitted voltage", "0.5 V"]

    def false_alarms(name: str, background: Background) -> list[object]:
        outcome = run(background, seed, 60, 360, walks=False)
        made = min(1, outcome.tocsin.decisions / (360 * 60 * 12.5))
        peers = [len(rival.starts) for rival in outcome.rivals[1:]]
        return [name, outcome.grade, outcome.tocsin.summary(), *peers, f"{made:.2%}"]

    def detections(name: str, background: Background) -> list[object]:
        outcome = run(background, seed + 1, 60, 100, walks=True)
        found = [walks_found(rival.starts) for rival in outcome.rivals]
        return [name, outcome.grade, *found, f"{threshold_ratio(outcome):.2f}"]

    table(
        f"Room: false alarms in 6 simulated hours, where the budget expects {EXPECTED} "
        f"and allows {MOST}",
        ["Background", "Guarantee", *rivals, "Decisions made"],
        itertools.starmap(false_alarms, BACKGROUNDS.items()),
    )
    table(
        "Room: faint simulated walks found, of 100, at the yearly budget",
        ["Background", "Guarantee", *rivals, "Threshold over the exact one"],
        itertools.starmap(detections, BACKGROUNDS.items()),
    )
