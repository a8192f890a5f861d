"""Simulated digging and bursts, to be added to a real recording."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import signal

_RING_S, _REACH_M, _LEVEL_S = 0.06, 10.0, 0.2
WORK_S, BURST_S = 40.0, 3.0
BAND_HZ = [10, 100]  # in which a level is measured


def quiet_energy(
    samples: NDArray[np.float32], rate_hz: float, band: list[int]
) -> NDArray[np.float64]:
    """Each channel's 10th percentile of the energy in 0.2 s."""
    passed = signal.sosfilt(signal.butter(2, band, "band", fs=rate_hz, output="sos"), samples, 0)
    rows = round(_LEVEL_S * rate_hz)
    frames = passed[: len(passed) // rows * rows].reshape(-1, rows, samples.shape[1])
    return np.asarray(np.quantile((frames**2).mean(axis=1), 0.1, axis=0))


def dig(rng: np.random.Generator, metres: float) -> list[tuple[float, float]]:
    """The seconds and places of strikes, 1.2 to 2.5 s apart."""
    seconds = np.append(0, np.cumsum(rng.uniform(1.2, 2.5, 40)))
    return [(second, metres) for second in seconds[seconds < WORK_S]]


def plant(
    samples: NDArray[np.float32],
    strikes: Iterable[tuple[float, float]],
    energy: NDArray[np.float64],
    rate_hz: float,
    spacing_m: float,
    rng: np.random.Generator,
) -> None:
    """Add rings of 25 to 60 Hz, whose first 0.2 s have the `energy` of the nearest channel."""
    since, along = np.arange(round(0.5 * rate_hz)) / rate_hz, np.arange(len(energy)) * spacing_m
    for second, metres in strikes:
        ring = np.sin(2 * np.pi * rng.uniform(25, 60) * since) * np.exp(-since / _RING_S)
        away = np.abs(along - metres)
        ring *= np.sqrt(energy[away.argmin()] / np.mean(ring[since < _LEVEL_S] ** 2))
        part = samples[round(second * rate_hz) :][: len(ring)]
        part += ring[: len(part), None] * np.exp(-away / _REACH_M)


def burst(
    samples: NDArray[np.float32],
    second: float,
    metres: float,
    energy: NDArray[np.float64],
    rate_hz: float,
    spacing_m: float,
    rng: np.random.Generator,
    reach_m: float = _REACH_M,
) -> None:
    """Add `BURST_S` of steady noise of 25 to 60 Hz, with the `energy` of the nearest channel."""
    band = signal.butter(2, [25, 60], "band", fs=rate_hz, output="sos")
    wave = signal.sosfilt(band, rng.standard_normal(round(BURST_S * rate_hz)))
    away = np.abs(np.arange(len(energy)) * spacing_m - metres)
    wave *= np.sqrt(energy[away.argmin()]) / wave.std()
    part = samples[round(second * rate_hz) :][: len(wave)]
    part += wave[: len(part), None] * np.exp(-away / reach_m)
