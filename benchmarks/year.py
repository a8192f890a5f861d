"""A simulated year of a slow source: memory, false alarms, and what is still heard at its end.

Four counts come every five minutes, and the default budget allows 0.6 alarms in the year. On the
night after it, one count is 40 higher for an hour, which is less than `must_catch`.
"""

import gc
from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.common import Trial, table
from tocsin.state.checkpoints import pack_checkpoint
from tocsin_drivers.block import Block, Layout

LAYOUT, DAY_ROWS, DAYS = Layout(4, 1 / 300), 288, 365
REPORTED_DAYS = (30, 120, 240, DAYS)
DETECTORS = {
    "prediction": {},
    "markov": {"zones": ["0", "1", "2", "3"], "learn": "14d"},
    "entropy": {"learn": "14d"},
    "divergence": {"learn": "14d"},
}


def day_of_counts(rng: np.random.Generator, day: int, extra: float = 0) -> Block:
    """Busy by day and calm at night, with a season that adds or takes a tenth."""
    hours = np.arange(DAY_ROWS) / 12
    usual = (20 - 10 * np.cos(2 * np.pi * hours / 24)) * (1 + 0.1 * np.sin(2 * np.pi * day / DAYS))
    counts = rng.poisson(usual[:, None], (DAY_ROWS, LAYOUT.channels)).astype(float)
    counts[(hours >= 2) & (hours < 3), 0] += extra
    return Block(0, day * DAY_ROWS, LAYOUT.rate_hz, counts)


def rows(seed: int) -> Iterator[list[object]]:
    for kind, settings in DETECTORS.items():
        rng, cells = np.random.default_rng(seed), []
        trial = Trial.of(LAYOUT, type=kind, **settings)
        for day in range(DAYS):
            trial.push(day_of_counts(rng, day))
            if day + 1 in REPORTED_DAYS:
                gc.collect()
                stored = pack_checkpoint(trial.pipeline.runners[0]) or b""
                megabytes = psutil.Process().memory_info().rss / 2**20
                cells.append(f"{megabytes:.1f} ({len(stored) / 1000:.0f})")
        false, before = trial.summary(), len(trial.starts)
        trial.push(day_of_counts(rng, DAYS, extra=40))
        yield [f"`{kind}`", *cells, false, "yes" if len(trial.starts) > before else "no"]


def main(seed: int) -> None:
    table(
        "A simulated year of four counts: the process's MB (and the checkpoint's kB)",
        ["Detector", *(f"Day {day}" for day in REPORTED_DAYS), "Alarms", "Then hears 40 more"],
        rows(seed),
    )
