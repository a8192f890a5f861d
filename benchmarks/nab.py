"""`prediction` on the Numenta Anomaly Benchmark, in `$TOCSIN_DATA/nab`, beside a peer.

The 29 files are half of the benchmark, and are replayed with their own times and gaps. Each alarm's
start is a detection, and the probationary period is not scored. Tocsin has one setting for all the
files and uses no label, while the peer gets the threshold that suits the labels best.

This is no unseen test. The margin of the habits and the two days of learning were chosen on all
these files, and a derived `must_catch` follows habits because of one file of the reporting part.
"""

import csv
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tocsin
from benchmarks.common import data_folder, table
from tocsin.events import Event

_FALSE_WEIGHT = 0.11  # of the standard profile, in which a hit and a miss each weigh 1


@dataclass(frozen=True)
class Series:
    """One file, with its labelled windows as first and last rows."""

    path: Path
    times: np.ndarray
    values: np.ndarray
    windows: list[tuple[int, int]]

    @property
    def probation(self) -> int:
        """The rows that are not scored."""
        return min(math.floor(0.15 * len(self.values)), 750)

    @property
    def seconds(self) -> np.ndarray:
        return self.times.astype(np.int64) / 1000

    def events(self, keys: str = "") -> list[Event]:
        """Replays the file itself, gaps and all."""
        with TemporaryDirectory() as folder:
            (site := Path(folder) / "tocsin.toml").write_text(
                'site = "nab"\nstate_dir = "."\nsources.s.type = "file"\n'
                f'[detectors.d]\ntype = "prediction"\nsource = "s"\n{keys}'
            )
            return list(tocsin.replay(site, [self.path]))

    def detections(self, events: list[Event]) -> list[int]:
        """The rows at which alarms start."""
        starts = [e.time_ns for e in events if e.type == "alarm" and e.state == "start"]
        return self.times.searchsorted(np.array(starts, "datetime64[ns]")).tolist()

    def score(self, rows: list[int]) -> tuple[float, int, int]:
        """NAB's raw score for detections at these rows, the windows found, and the other alarms."""
        rows = [row for row in rows if row >= self.probation]
        total, found, others = 0.0, 0, 0
        for first, last in self.windows:
            hit = next((row for row in rows if first <= row <= last), None)
            found += hit is not None
            total += (
                -1
                if hit is None
                else _sigmoid((hit - last - 1) / (last + 1 - first)) / _sigmoid(-1)
            )
        for row in rows:
            if not any(first <= row <= last for first, last in self.windows):
                past = [(row - last) / (last - first) for first, last in self.windows if last < row]
                total += _FALSE_WEIGHT * (_sigmoid(past[-1]) if past else -1)
                others += 1
        return total, found, others


def _sigmoid(position: float) -> float:
    return -1.0 if position > 3 else 2 / (1 + math.exp(5 * position)) - 1


def read(folder: Path) -> list[Series]:
    found = []
    for name, labelled in sorted(json.loads((folder / "windows.json").read_text()).items()):
        if (path := folder / name).is_file():
            times, values = zip(*list(csv.reader(path.read_text().splitlines()))[1:], strict=True)
            stamps = np.array(times, "datetime64[ms]")
            windows = [
                stamps.searchsorted(np.array(w, "datetime64[ms]")).tolist() for w in labelled
            ]
            spans = [(first, last) for first, last in windows]
            found.append(Series(path, stamps, np.array(values, float), spans))
    return found


def _starts(over: list[bool]) -> list[int]:
    """A peer's crossings as alarms, which end after five quiet rows as Tocsin's do."""
    rows = np.flatnonzero(over)
    return rows[np.diff(rows, prepend=-np.inf) > 5].tolist()


def river(series: Series) -> np.ndarray:
    """The scores of River's `GaussianScorer`, with its defaults, before it learns each row."""
    from river import anomaly

    model, scores = anomaly.GaussianScorer(), []
    for value in series.values.tolist():
        scores.append(model.score_one(None, value))
        model.learn_one(None, value)
    return np.array(scores)


def judge(data: list[Series], detect: Callable[[Series], list[int]]) -> tuple[float, str, int]:
    """The standard score from 0 to 100, the windows found, and the other alarms."""
    raw, found, others = np.sum([each.score(detect(each)) for each in data], axis=0)
    windows = sum(len(each.windows) for each in data)
    return round(100 * (raw + windows) / (2 * windows), 1), f"{found:.0f} of {windows}", int(others)


def rows(data: list[Series]) -> Iterator[list[object]]:
    ours = {each.path: each.detections(each.events()) for each in data}
    for name, part in (("choosing", data[::2]), ("reporting", data[1::2]), ("both", data)):
        yield [name, "`prediction`", *judge(part, lambda each: ours[each.path])]
    scores = {each.path: river(each) for each in data}
    limits = np.quantile(np.concatenate(list(scores.values())), 1 - np.geomspace(1e-4, 0.1, 30))
    results = (judge(data, lambda s, at=at: _starts(scores[s.path] >= at)) for at in limits)
    yield ["both", "River's `GaussianScorer`, at the best threshold for the labels", *max(results)]


def main(seed: int) -> None:
    if data := data_folder():
        columns = ["Part", "Detector", "Standard score", "Windows found", "Other alarms"]
        table("NAB, counting each alarm's start", columns, rows(read(data / "nab")))
