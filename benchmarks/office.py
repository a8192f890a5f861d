"""A real PIR sensor with interference: what `fusion` still hears, and what it lets pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tocsin
from benchmarks import peers
from benchmarks.common import data_folder, onsets, table
from tocsin_drivers.block import NS

RATE_HZ = 100
MINUTES = 14  # the whole ones of person.npy

Samples = NDArray[np.int16]
# Calibrates on the first samples. Gives the seconds at which the second were over its limit.
Rival = Callable[[Samples, Samples], NDArray[np.float64]]


@dataclass(frozen=True)
class Office:
    """An empty room, the same with interference, and somebody who often sits still."""

    quiet: Samples
    interference: Samples
    person: Samples

    @staticmethod
    def load(data: Path) -> "Office":
        names = ("quiet", "interference", "person")
        return Office(*(np.load(data / "pir-office" / f"{name}.npy") for name in names))


def fusion(**keys: Any) -> Rival:
    def over(background: Samples, samples: Samples) -> NDArray[np.float64]:
        detector = tocsin.Fusion(rate_hz=RATE_HZ, scores=True, score_interval="0.2s", **keys)
        scores = [e for e in detector.fit(background).push(samples) if e.type == "score"]
        return np.array([each.time_ns / NS for each in scores if each.score >= each.threshold])

    return over


def plain(quiet: Samples, later: Samples) -> NDArray[np.float64]:
    return peers.plain_threshold(quiet, RATE_HZ, 1).crossings(later)


def sta_lta(quiet: Samples, later: Samples) -> NDArray[np.float64]:
    return peers.sta_lta(quiet, RATE_HZ, 1, 30, 1).crossings(later)


def result(office: Office, rival: Rival) -> tuple[int, int, int, int]:
    """The person's minutes that were heard, and the alarms in the empty room and in each half."""
    heard = np.unique(rival(office.interference, office.person) // 60)
    first, second = np.array_split(office.interference, 2)
    pairs = ((office.interference, office.quiet), (first, second), (second, first))
    quiet, late, early = (len(onsets(rival(*pair))) for pair in pairs)
    return int((heard < MINUTES).sum()), quiet, late, early


def _rows(office: Office) -> Iterator[list[object]]:
    for name, rival in {
        "`fusion`": fusion(),
        '`method = "paper"`': fusion(method="paper"),
        "Plain threshold, at the largest of the calibration": plain,
        "STA/LTA (1 s, 30 s), at the largest": sta_lta,
    }.items():
        heard, quiet, late, early = result(office, rival)
        yield [name, heard, quiet, f"{late} and {early}"]


def main(seed: int) -> None:
    if not (data := data_folder()):
        return
    table(
        "A real PIR sensor, calibrated on interference.npy",
        [
            "Detector",
            f"Minutes with the person heard, of {MINUTES}",
            "Alarms in quiet.npy",
            "Alarms in each half of the interference, calibrated on the other",
        ],
        _rows(Office.load(data)),
    )
