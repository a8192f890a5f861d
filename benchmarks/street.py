"""A real fibre beside a busy street: how `aca` is run on it, and what it makes of a cut.

A cut is simulated by replacing the far part of check.npy, from a random moment and channel on.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from benchmarks.common import Trial, data_folder, table
from tocsin.events import Event
from tocsin_drivers.block import NS, Block, Layout

RATE_HZ, SPACING_M, BAND_HZ = 625, 5.1065, [10, 100]
# The seconds of check.npy at which a heavy vehicle peaks. They are model-labelled, from the energy.
HEAVY = np.array([5, 34, 57, 161, 183, 262, 284, 308, 331, 417, 508, 533, 558, 581])
_LAYOUT = Layout(52, RATE_HZ, spacing_m=SPACING_M)

Samples = NDArray[np.float32]


@dataclass(frozen=True)
class Street:
    """Ten minutes to learn from, and the ten that follow."""

    learn: Samples
    check: Samples

    @staticmethod
    def load(data: Path) -> "Street":
        halves = (np.load(data / "das-street" / f"{name}.npy") for name in ("learn", "check"))
        return Street(*(half.astype(np.float32) for half in halves))


def watch(
    lead: Samples,
    samples: Samples,
    *,
    layout: Layout = _LAYOUT,
    **settings: Any,
) -> list[Event]:
    """The events of `samples`, whose first is at time 0, after `lead` has come just before them."""
    trial = Trial.of(layout, type="aca", **{"bands_hz": [BAND_HZ]} | settings)
    before = Block(-round(len(lead) * NS / layout.rate_hz), 0, layout.rate_hz, lead)
    trial.calibrate([before])
    rest = Block(before.origin_ns, len(lead), layout.rate_hz, samples)
    return trial.pipeline.push(rest) + trial.pipeline.finish()


def _cuts(street: Street, rng: np.random.Generator, trials: int = 12) -> Iterator[list[object]]:
    band = signal.butter(4, BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")
    seconds = signal.sosfilt(band, street.learn, axis=0).reshape(-1, RATE_HZ, 52).std(axis=1)
    # White noise of this deviation is as loud in the band as a typical channel's quiet level.
    quiet = (
        np.median(np.quantile(seconds, 0.1, axis=0)) * (RATE_HZ / 2 / np.diff(BAND_HZ)[0]) ** 0.5
    )
    for name, gain in (("Zeros", 0), ("Noise 20 dB under the quiet", 0.1), ("30 dB over", 31.6)):
        errors, delays = [], []
        for _ in range(trials):
            edge, at = int(rng.integers(2, 48)), int(rng.integers(20, 580) * RATE_HZ)
            samples = street.check[at - 20 * RATE_HZ : at + 20 * RATE_HZ].copy()
            lost = samples[20 * RATE_HZ :, edge:]
            lost[:] = gain * quiet * rng.standard_normal(lost.shape)
            events = watch(street.learn[-120 * RATE_HZ :], samples)
            if cut := next((e for e in events if e.type == "alarm" and e.cause == "cut"), None):
                errors.append(abs((cut.centre_m or 0) - (edge - 0.5) * SPACING_M))
                delays.append(cut.time_ns / NS - 20)
        worst = (f"{max(each, default=np.nan):.1f}" for each in (errors, delays))
        yield [name, f"{len(errors)} of {trials}", *worst]


def main(seed: int) -> None:
    if not (data := data_folder()):
        return
    street = Street.load(data)
    table(
        "Simulated cuts in that recording, at random times and places",
        ["Beyond the cut", "Found", "Largest error, m", "Longest delay, s"],
        _cuts(street, np.random.default_rng(seed)),
    )
