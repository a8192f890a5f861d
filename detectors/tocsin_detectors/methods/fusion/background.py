"""What a calibration keeps beside the model: each band's noise, and background to plant in."""

from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.constants import MAD_TO_DEVIATION
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.methods.fusion.bands import BANDS, PERIODS, SURE, BandBank
from tocsin_detectors.methods.fusion.model import Model

TRIALS = 100  # moments of background that are kept, to plant test signals in
# This many of a band's outputs are kept in each of its periods. Those between them add little.
KEPT_A_PERIOD = 8
_SPAN = KEPT_A_PERIOD // 2  # kept outputs this far apart are nearly independent
# With fewer independent outputs than this, a band's deviation would be only a guess.
_LEAST_INDEPENDENT = 12
_PIECE_VALUES = 2**17  # filtered at once, which bounds the memory


@dataclass(frozen=True, slots=True)
class BandNoise:
    """The quiet background in each band. A band that could not be learnt has NaN."""

    deviations: Floats  # [band, sensor]: robust standard deviations
    largest: Floats  # [band, sensor]: the largest swings
    trials: Floats  # [trial, band, sensor]: the outputs at moments spread over the calibration
    quiet: tuple[QuietScores, ...]  # each band's squared outputs, in its sensors' deviations

    @staticmethod
    def unlearnt(sensors: int) -> "BandNoise":
        return BandNoise(
            np.full((BANDS, sensors), np.nan),
            np.zeros((BANDS, sensors)),
            np.zeros((TRIALS, BANDS, sensors)),
            tuple(QuietScores() for _ in range(BANDS)),
        )

    def add(self, rows: Floats, window: int) -> None:
        """Learn from a chunk of samples, in which whatever was not quiet is NaN."""
        for band, outputs in enumerate(self._filter(rows, window)):
            for sensor in np.flatnonzero(np.isnan(self.deviations[band])).tolist():
                self._measure(band, sensor, outputs[:, sensor])
            self.quiet[band].add_tests((outputs / self.deviations[band]) ** 2, _SPAN)

    def arrays(self) -> Arrays:
        arrays: Arrays = {
            "band_deviations": self.deviations,
            "band_largest": self.largest,
            "band_trials": self.trials,
        }
        for band, quiet in enumerate(self.quiet):
            arrays |= quiet.arrays(f"band{band}")
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays) -> "BandNoise":
        quiet = tuple(QuietScores.from_arrays(arrays, f"band{band}") for band in range(BANDS))
        return BandNoise(
            arrays["band_deviations"], arrays["band_largest"], arrays["band_trials"], quiet
        )

    def _filter(self, rows: Floats, window: int) -> list[Floats]:
        """Note the largest swings, and return each band's kept outputs as `[time, sensor]`."""
        bank, size = BandBank(rows.shape[1], window), max(1, _PIECE_VALUES // rows.shape[1])
        kept: list[list[Floats]] = [[] for _ in range(BANDS)]
        blocks = 0
        for first in range(0, len(rows), size):
            bands, doubt = bank.push(rows[first : first + size])
            if doubt is not None:
                # Bridged outputs are a little wrong, so they serve only where gaps are the rule.
                bands[doubt > SURE * (np.median(doubt, axis=0) > 0)] = np.nan
            np.fmax(self.largest, np.fmax.reduce(np.abs(bands), initial=0), out=self.largest)
            for band, stride in enumerate(PERIODS // KEPT_A_PERIOD):
                kept[band].append(bands[-blocks % stride :: stride, band].copy())
            blocks += len(bands)
        return [np.concatenate(parts) for parts in kept]

    def _measure(self, band: int, sensor: int, outputs: Floats) -> None:
        outputs = outputs[np.isfinite(outputs)]
        if len(outputs) < _LEAST_INDEPENDENT * _SPAN:
            return
        # A coarse sensor rests at one value most of the time, and then has no median swing.
        robust = MAD_TO_DEVIATION * np.median(np.abs(outputs))
        plain = np.sqrt(np.mean(outputs**2))
        if deviation := robust if robust > 1e-6 * plain else plain:
            self.deviations[band, sensor] = deviation
            self.trials[:, band, sensor] = outputs[spread_trials(len(outputs))]


def spread_trials(count: int) -> Indices:
    """The indices of `TRIALS` items, spread evenly among so many."""
    return np.linspace(0, count - 1, TRIALS).astype(np.int64)


def modelled_background(model: Model) -> Arrays:
    """What stands in for a background that was not kept: no band, and noise as the model has it."""
    white = np.random.default_rng(0).standard_normal((TRIALS, len(model.centre)))
    trials, sensors = white @ np.linalg.cholesky(model.covariance).T, len(model.counts)
    return BandNoise.unlearnt(sensors).arrays() | {
        "trial_components": trials,
        "trial_scores": model.metric(model.counts > 0).distances(trials).T,
        "clipped_at": np.array([[-np.inf], [np.inf]]).repeat(sensors, axis=1),
    }
