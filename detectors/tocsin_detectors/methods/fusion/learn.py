"""Learning a quiet background from any amount of data, in constant memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.calibration.buffer import ChunkBuffer
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.guarantee.quiet import Disturbance, QuietScores
from tocsin_detectors.guarantee.threshold import MOST_DISTURBED
from tocsin_detectors.health.fast import LONGEST_BRIDGE
from tocsin_detectors.methods.fusion.background import BandNoise, modelled_background, spread_trials
from tocsin_detectors.methods.fusion.disturbances import (
    disturbed_stretches,
    far_louder_windows,
    loud_windows,
)
from tocsin_detectors.methods.fusion.fit import fit_model
from tocsin_detectors.methods.fusion.goodness import paper_tests
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.rails import clipped_at
from tocsin_detectors.methods.fusion.sensors import calm_variances
from tocsin_detectors.methods.fusion.windows import cut_in_batches
from tocsin_detectors.ranges import widen

CHUNK_VALUES = 2**22  # 87 minutes of eight sensors at 100 Hz
MOST_SPIKES = 3  # more brief spikes than this are no accident, but part of the noise
_SEPARATOR = 2 * LONGEST_BRIDGE + 1  # missing rows that no window can bridge


class FusionLearner:
    """Learns the quiet background for `fusion`, a chunk of rows at a time.

    The first chunk fits the model, and is scored in folds. Later chunks are only scored, so all of
    their scores are held out.
    """

    def __init__(self, sensors: int, length: int, step: int, *, stated: bool = False) -> None:
        """Unless `must_catch` is `stated`, it is derived from this background."""
        self._length, self._most_loud = length, 1.0 if stated else MOST_DISTURBED
        # Windows closer than a sixteenth of their length cost time and say almost the same.
        self._hop = max(step, length // 16)
        self._span = math.ceil(length / self._hop)
        self._sensors = sensors
        self._buffer = ChunkBuffer(max(CHUNK_VALUES // sensors, 64 * length))
        self._source_rows = np.zeros(0, np.int64)  # of the chunk that is being learnt
        self._next_row = 0
        self._model: Model | None = None
        self._quiet = {"quiet": QuietScores(), "slow_quiet": QuietScores()}
        self._bands = BandNoise.unlearnt(sensors)
        self._background: Arrays = {}  # what else is kept of the first chunk
        self._disturbances: list[Disturbance] = []
        self._facts: dict[str, Any] = {"rows": 0, "windows": 0, "windows_disturbed": 0}
        self._problem = f"no sensor gave {length} samples in a row"

    def push(self, values: Floats, rows: Indices) -> None:
        self._facts["rows"] += int(np.isfinite(values).any(axis=1).sum())
        self._append(values, rows)
        self._next_row = int(rows[-1]) + 1

    def gap(self) -> None:
        separator = np.full((_SEPARATOR, self._sensors), np.nan)
        self._append(separator, np.full(_SEPARATOR, self._next_row))

    def fit(self) -> Calibration:
        self._learn_chunk()
        if self._model is None:
            raise CalibrationError(self._problem)
        arrays = self._model.arrays() | modelled_background(self._model)
        arrays |= self._bands.arrays() | self._background
        self._facts["measured"] = "trial_components" in self._background
        for name, quiet in self._quiet.items():
            arrays |= quiet.arrays(name)
        return Calibration(arrays, self._facts, tuple(self._disturbances))

    def _append(self, values: Floats, rows: Indices) -> None:
        while len(values):
            values, rows = self._buffer.fill(values, rows)
            if self._buffer.full:
                self._learn_chunk()

    def _learn_chunk(self) -> None:
        """Empty the buffer: fit the model if there is none yet, and otherwise score the rows."""
        rows, self._source_rows = self._buffer.take()
        starts = np.arange(0, len(rows) - self._length + 1, self._hop)
        if not len(starts):
            return
        if self._model is None:
            self._fit_first(rows, starts)
            return
        sensors = self._model.counts > 0
        metric = self._model.metric(sensors)
        parts, complete = [], []
        for windows, usable in cut_in_batches(rows, starts, self._length):
            complete.append(usable[:, sensors].all(axis=1))
            parts.append(metric.distances(self._model.components(windows))[complete[-1]])
        scores = np.concatenate(parts)
        starts = starts[np.concatenate(complete)]
        quiet = self._leave_out(starts, scores, self._model)
        self._keep(scores[quiet])
        self._learn_bands(rows, starts, quiet, sensors)

    def _learn_bands(self, rows: Floats, starts: Indices, quiet: Mask, sensors: Mask) -> None:
        """Give the bands the rows that only quiet windows hold. The others are blanked in place."""

        def held_by(firsts: Indices) -> Mask:
            edges = np.bincount(firsts, minlength=len(rows) + 1)
            edges -= np.bincount(firsts + self._length, minlength=len(rows) + 1)
            return np.asarray(np.cumsum(edges[:-1]) > 0)

        rows[~held_by(starts[quiet]) | held_by(starts[~quiet])] = np.nan
        rows[:, ~sensors] = np.nan
        self._bands.add(rows, self._length)

    def _keep(self, scores: Floats) -> None:
        """Add held-out scores, as `[window, 2]`, to the summaries of the full and slow tests."""
        for quiet, series in zip(self._quiet.values(), scores.T, strict=True):
            quiet.add_series(series[np.isfinite(series)], self._span)

    def _fit_first(self, rows: Floats, starts: NDArray[np.intp]) -> None:
        """Fit the model, and fit it again if its scores show that other windows were quiet."""
        batches = cut_in_batches(rows, starts, self._length)
        energy = np.concatenate([np.where(ok, _variance(w), np.nan) for w, ok in batches])
        sensors = _choose_sensors(energy)
        if not sensors.any():
            if np.isfinite(energy).any() or np.isfinite(rows).sum(axis=0).max() > 2 * self._length:
                self._problem = "every sensor was stuck, or too lossy to give whole windows"
            return
        complete = np.isfinite(energy[:, sensors]).all(axis=1)
        self._background |= {"calm": calm_variances(energy), "clipped_at": clipped_at(rows)}
        starts, energy = starts[complete], energy[complete][:, sensors]

        # A person would spoil the covariance that is to find them, so loud windows are left out
        # first, unless that would leave no more than a fifth of the data.
        calm = ~widen(loud_windows(energy), self._span)
        calm = calm if calm.mean() > 0.2 else np.ones_like(calm)
        fit = fit_model(rows, starts, self._length, calm, sensors, self._span)
        quiet = self._leave_out(starts, fit.scores, fit.model)
        if not np.array_equal(quiet, calm):
            del fit  # its components are large
            fit = fit_model(rows, starts, self._length, quiet, sensors, self._span)
        # What could not be told apart and left out would be taken for the background.
        if (loud := far_louder_windows(energy)[quiet]).mean() > self._most_loud:
            self._problem = (
                f"it was not quiet: for {loud.mean():.0%} of the time a sensor swung ten times as "
                "far as at its calmest, as if somebody was about. Calibrate while nobody is "
                "there or, if that is the background, state must_catch"
            )
            self._facts["windows"] = self._facts["windows_disturbed"] = 0
            self._disturbances.clear()
            return
        self._model = fit.model
        self._facts["windows_disturbed"] += int(loud.sum())
        self._keep(fit.scores[quiet])
        self._learn_bands(rows, starts, quiet, sensors)
        if len(held_out := np.flatnonzero(quiet & np.isfinite(fit.scores[:, 0]))):
            trials = held_out[spread_trials(len(held_out))]
            self._background["trial_components"] = fit.components[trials]
            self._background["trial_scores"] = fit.scores[trials].T
        self._facts |= {
            "variance_kept": fit.variance_kept,
            "capped": fit.capped,
            "shrunk": fit.shrunk,
            **paper_tests(fit, quiet, self._span),
        }

    def _leave_out(self, starts: NDArray[np.intp], scores: Floats, model: Model) -> Mask:
        """Record the stretches that would clearly alarm, and return which windows are quiet.

        If they make up four fifths of the data, the rest is too little to stand for the background,
        and nothing is left out.
        """
        quiet = np.ones(len(scores), bool)
        found = disturbed_stretches(scores, model.dofs, self._span)
        if sum(each.brief for each in found) > MOST_SPIKES:
            found = [each for each in found if not each.brief]
        if sum(each.last_row + 1 - each.first_row for each in found) < 0.8 * len(scores):
            for each in found:
                quiet[each.first_row : each.last_row + 1] = False
                first = self._source_rows[starts[each.first_row]]
                last = self._source_rows[starts[each.last_row] + self._length - 1]
                self._disturbances.append(Disturbance(int(first), int(last), each.brief))
        self._facts["windows"] += len(quiet)
        self._facts["windows_disturbed"] += int((~quiet).sum())
        return quiet


def _variance(windows: Floats) -> Floats:
    return np.asarray((windows - windows[..., :1]).var(axis=2))  # exactly 0 for a flat window


def _choose_sensors(energy: Floats) -> Mask:
    """Choose the sensors to calibrate, from each window's variance as `[window, sensor]`.

    A sensor must vary in over a tenth of its windows. The lossiest are then dropped until the
    windows that all have in common are at least a quarter of those of the best sensor.
    """
    usable = np.isfinite(energy)
    windows = usable.sum(axis=0)
    sensors = np.asarray((energy > 0).sum(axis=0) > windows / 10)
    while sensors.any() and usable[:, sensors].all(axis=1).sum() < windows[sensors].max() / 4:
        sensors[np.where(sensors, windows, np.inf).argmin()] = False
    return sensors
