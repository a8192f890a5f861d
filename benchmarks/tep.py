"""How long `prediction` is clear during the Tennessee Eastman plant's lasting faults."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tocsin
from benchmarks.common import data_folder, table
from benchmarks.prediction import in_alarm
from tocsin_detectors.arrays import Floats, Mask


def by_tocsin(quiet: Floats, samples: Floats, period_s: float) -> Mask:
    events = tocsin.Prediction(rate_hz=1 / period_s).fit(quiet).push(samples)
    return in_alarm(events, len(samples), 1 / period_s)


def by_mahalanobis(quiet: Floats, samples: Floats, period_s: float) -> Mask:
    """The model is fitted to half of the quiet rows, and the limit is the other half's largest."""
    fitted, held_out = np.array_split(quiet, 2)
    inverse = np.linalg.pinv(np.corrcoef(fitted.T))

    def distances(rows: Floats) -> Floats:
        scaled = (rows - fitted.mean(axis=0)) / fitted.std(axis=0)
        return np.asarray((scaled @ inverse * scaled).sum(axis=1))

    return distances(samples) > distances(held_out).max()


def figures(folder: Path) -> Iterator[list[object]]:
    plant = np.load(folder / "tep.npz")
    for name, detect in (("`prediction`", by_tocsin), ("Mahalanobis distance", by_mahalanobis)):
        faults, normal = [], []
        for run in (key.removeprefix("test") for key in plant if key.startswith("test")):
            alarmed = detect(plant["train"], plant[f"test{run}"], float(plant["period_s"]))
            first = int(plant[f"events{run}"].min(initial=len(alarmed)))
            faults += [alarmed[first:]] * (first < len(alarmed))
            normal.append(alarmed[:first])
        caught = [each[each.argmax() :] for each in faults if each.any()]
        yield [
            name,
            f"{len(caught)} of {len(faults)}",
            f"{1 - np.concatenate(faults).mean():.0%}",
            sum(int((~each).sum()) for each in caught),
            f"{np.concatenate(normal).mean():.1%}",
        ]


def main(seed: int) -> None:
    if data := data_folder():
        columns = ["Faults caught", "Of their time clear", "Rows clear again", "False, of the rest"]
        table("Tennessee Eastman", ["Detector", *columns], figures(data / "tep"))
