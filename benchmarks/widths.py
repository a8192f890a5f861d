"""Every detector's speed at every width, beside River, and how time and memory grow.

Each detector runs in the engine with its defaults, on noise that is pushed in large blocks as in a
replay. Speeds are samples for each second of processor time. River takes one row at a time.
"""

import functools
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.common import Trial, table
from tocsin_detectors.arrays import Floats
from tocsin_drivers.block import Block, Layout

WIDTHS = (1, 8, 100, 1000)
_ROUNDS = 5  # the best counts, since the machine's speed varies from second to second
_LEAST_S = 0.15  # of processor time in one round
_BLOCK_VALUES, _BLOCK_ROWS = 2**19, 2**13  # the most in one push
_RIVER_WINDOW = 250  # rows, before which its trees score nothing


class Kind(NamedTuple):
    """How one detector is run. All else is its defaults."""

    rate_hz: float
    learn_rows: int
    widest: int = WIDTHS[-1]  # some take at most 256 or 512 channels
    keys: Callable[[int], dict[str, Any]] = lambda channels: {}


KINDS = {
    "fusion": Kind(100, 12_000, 500),
    "aca": Kind(100, 2000, keys=lambda channels: {"bands_hz": [[2, 20]]}),
    "prediction": Kind(1, 1000, 250),
    "markov": Kind(1 / 30, 500, 250, lambda channels: {"zones": list(map(str, range(channels)))}),
    "entropy": Kind(1, 1000),
    "divergence": Kind(1, 1000),
}


class Watcher:
    """A calibrated detector in the engine, which is given fresh noise a block at a time."""

    def __init__(self, name: str, channels: int, seed: int) -> None:
        self._name, self._kind, self._rng = name, KINDS[name], np.random.default_rng(seed)
        self.channels, self._row = channels, 0
        self._rows = min(
            _BLOCK_ROWS * max(1, round(self._kind.rate_hz / 10)), _BLOCK_VALUES // channels
        )
        layout, keys = Layout(channels, self._kind.rate_hz), self._kind.keys(channels)
        self._trial = Trial.of(layout, type=name, score_interval="1d", **keys)
        self._trial.calibrate([self._block(self._kind.learn_rows)])
        self.push()  # what is compiled or cached at first is not counted

    def push(self) -> tuple[int, float]:
        """Returns the samples, and the processor time that they took."""
        block = self._block(self._rows)
        began = time.process_time()
        self._trial.push(block)
        return block.samples.size, time.process_time() - began

    def _block(self, rows: int) -> Block:
        shape, first, self._row = (rows, self.channels), self._row, self._row + rows
        draw = (
            self._rng.poisson(5, shape) if self._name == "markov" else self._rng.normal(size=shape)
        )
        return Block(0, first, self._kind.rate_hz, draw.astype(np.float32))


class River:
    """`HalfSpaceTrees` behind a scaler, as River's manual has it. It scores, and then learns."""

    def __init__(self, channels: int, seed: int) -> None:
        from river import anomaly, preprocessing

        self.channels, self._rng = channels, np.random.default_rng(seed)
        self._model = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=seed)
        self.push(_RIVER_WINDOW)

    def push(self, count: int = 100) -> tuple[int, float]:
        samples: Floats = self._rng.normal(size=(count, self.channels))
        rows = [dict(enumerate(row)) for row in samples.tolist()]
        began = time.process_time()
        for row in rows:
            self._model.score_one(row)
            self._model.learn_one(row)
        return samples.size, time.process_time() - began


def speeds(*runners: Watcher | River) -> list[float]:
    """Samples a second. They take turns, so that each meets the machine in the same moods."""

    def one_round(runner: Watcher | River) -> float:
        samples, seconds = 0, 0.0
        while seconds < _LEAST_S:
            more, taken = runner.push()
            samples, seconds = samples + more, seconds + taken
        return samples / seconds

    rounds = [[one_round(runner) for runner in runners] for _ in range(_ROUNDS)]
    return [max(each) for each in zip(*rounds, strict=True)]


def by_length(short: Watcher, long: Watcher) -> list[object]:
    """The time of ten lengths over that of one, and how much the process's memory grows.

    The two take turns, so that each meets the machine in the same moods.
    """

    def resident_mb() -> float:
        gc.collect()
        return psutil.Process().memory_info().rss / 2**20

    short_s, long_s, before = 0.0, 0.0, resident_mb()
    while short_s < 2 * _LEAST_S:
        short_s += short.push()[1]
        long_s += sum(long.push()[1] for _ in range(10))
    return [f"{long_s / short_s:.1f}", f"{resident_mb() - before:+.1f}"]


def speed_rows(seed: int, growth: list[list[object]]) -> Iterator[list[object]]:
    """Appends each detector's row of the second table to `growth`, to save learning twice."""
    river = functools.cache(lambda channels: River(channels, seed))
    for name, kind in KINDS.items():
        watchers = {n: Watcher(name, n, seed) for n in (min(w, kind.widest) for w in WIDTHS)}
        cells = []
        for channels, watcher in watchers.items():
            own, peer = speeds(watcher, river(channels))
            narrower = "" if channels in WIDTHS else f", at {channels}"
            cells.append(f"{own / 1000:,.0f} ({own / peer:.1f}){narrower}")
        yield [f"`{name}`", *cells]
        tenth = kind.widest // 10
        narrow = watchers.get(tenth) or Watcher(name, tenth, seed)
        narrow_speed, wide_speed = speeds(narrow, watchers[kind.widest])
        wider = f"{10 * narrow_speed / wide_speed:.1f}, from {tenth} to {kind.widest:,}"
        longer = by_length(Watcher(name, WIDTHS[1], seed), watchers[WIDTHS[1]])
        growth.append([f"`{name}`", wider, *longer])
    peers = speeds(*map(river, WIDTHS))
    yield ["River's `HalfSpaceTrees`", *(f"{each / 1000:,.0f}" for each in peers)]


def main(seed: int) -> None:
    growth: list[list[object]] = []
    table(
        "Thousands of samples a second of processor time (and the ratio to River), by channels",
        ["Detector", *(f"{width:,}" for width in WIDTHS)],
        speed_rows(seed, growth),
    )
    table(
        "Ten times as much",
        ["Detector", "Channels: times the time", "Length: times the time", "Length: MB more"],
        growth,
    )
