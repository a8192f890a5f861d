"""What the benchmarks share."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from tests.support import ROOT
from tocsin.engine.pipeline import Pipeline
from tocsin.site.load import parse_site
from tocsin_drivers.block import NS, Block, Layout

EXPECTED = 25  # false alarms that the budget allows in a run
MOST = int(stats.poisson.ppf(0.999, EXPECTED))
HOLD_S = 2.0


def data_folder() -> Path | None:
    """Where the real recordings are. Without them it says so, and returns None."""
    data = ROOT / os.environ.get("TOCSIN_DATA", "../shared/data")
    if data.is_dir():
        return data
    print("\nThe real recordings are not here; set TOCSIN_DATA.")
    return None


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def budget_for(run_s: float) -> dict[str, Any]:
    return {"probability": 0.5, "per": f"{run_s * math.log(2) / EXPECTED}s"}


def onsets(times: NDArray[np.float64]) -> list[float]:
    """A peer's crossings as alarms, with the hold time that Tocsin has."""
    return times[np.diff(times, prepend=-np.inf) > HOLD_S].tolist()


@dataclass
class Trial:
    """One detector in the real engine, and what it reported."""

    pipeline: Pipeline
    starts: list[float] = field(default_factory=list)
    promised: int = 0  # alarms that started under a guarantee
    decisions: int = 0

    @staticmethod
    def of(layout: Layout, **detector: object) -> "Trial":
        every_decision = {"source": "s", "score_interval": "1ms"}
        document = {
            "site": "benchmark",
            "sources": {"s": {"type": "file", "rate_hz": layout.rate_hz}},
            "detectors": {"d": every_decision | detector},
        }
        return Trial(Pipeline(parse_site(document, Path()), "s", layout))

    def calibrate(self, blocks: Iterable[Block]) -> str:
        """As `tocsin calibrate` does. Returns the grade."""
        (runner,) = self.pipeline.runners
        runner.learn_rows = None
        for block in blocks:
            self.pipeline.push(block)
        runner.finish_learning()
        return runner.verdict.grade

    def push(self, block: Block) -> None:
        for event in self.pipeline.push(block):
            self.decisions += event.type == "score"
            if event.type == "alarm" and event.state == "start":
                self.starts.append(event.time_ns / NS)
                self.promised += event.guarantee != "unsupported"

    def summary(self) -> str:
        doubted = len(self.starts) - self.promised
        return f"{len(self.starts)} ({doubted} unsupported)" if doubted else f"{len(self.starts)}"
