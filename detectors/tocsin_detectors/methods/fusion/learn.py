"""Learning a quiet background from any amount of data, in constant memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from tocsin_detectors.arrays import Floats, Indices, Mask
from tocsin_detectors.calibration.buffer import ChunkBuffer
from tocsin_detectors.calibration.disturbances import find_disturbances
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.guarantee.quiet import Disturbance, QuietScores
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.health.fast import LONGEST_BRIDGE
from tocsin_detectors.methods.fusion import paper
from tocsin_detectors.methods.fusion.fit import Fit, fit_model
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.windows import cut_in_batches
from tocsin_detectors.ranges import widen

CHUNK_VALUES = 2**22  # 87 minutes of eight sensors at 100 Hz
MOST_SPIKES = 3  # more than this are no accident, but part of the noise
_MAD = 1.4826
_ROAR = 100  # in power
_SEPARATOR = 2 * LONGEST_BRIDGE + 1  # missing rows that no window can bridge


class FusionLearner:
    """The first chunk of data fits the model, in folds. All that follows is held out whole."""

    def __init__(self, sensors: int, length: int, step: int) -> None:
        self._length = length
        self._hop = max(step, length // 16)
        self._span = math.ceil(length / self._hop)
        self._sensors = sensors
        self._buffer = ChunkBuffer(max(CHUNK_VALUES // sensors, 64 * length))
        self._source_rows = np.zeros(0, np.int64)  # of the chunk that is being digested
        self._next_row = 0
        self._model: Model | None = None
        self._quiet = {"quiet": QuietScores(), "slow_quiet": QuietScores()}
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
        self._digest()
        if self._model is None:
            raise CalibrationError(self._problem)
        arrays = self._model.arrays()
        for name, quiet in self._quiet.items():
            arrays |= quiet.arrays(name)
        return Calibration(arrays, self._facts, tuple(self._disturbances))

    def _append(self, values: Floats, rows: Indices) -> None:
        while len(values):
            values, rows = self._buffer.fill(values, rows)
            if self._buffer.full:
                self._digest()

    def _digest(self) -> None:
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
        quiet = self._leave_out(starts[np.concatenate(complete)], scores, self._model)
        self._keep(scores[quiet])

    def _keep(self, scores: Floats) -> None:
        for quiet, series in zip(self._quiet.values(), scores.T, strict=True):
            quiet.add_series(series[np.isfinite(series)], self._span)

    def _fit_first(self, rows: Floats, starts: NDArray[np.intp]) -> None:
        batches = cut_in_batches(rows, starts, self._length)
        energy = np.concatenate([np.where(ok, _variance(w), np.nan) for w, ok in batches])
        sensors = _choose_sensors(energy)
        if not sensors.any():
            if np.isfinite(energy).any() or np.isfinite(rows).sum(axis=0).max() > 2 * self._length:
                self._problem = "every sensor was stuck, or too lossy to give whole windows"
            return
        complete = np.isfinite(energy[:, sensors]).all(axis=1)
        starts, energy = starts[complete], energy[complete][:, sensors]

        # A person would spoil the covariance that is to find them, so loud windows go first.
        calm = ~widen(_loud(energy), self._span)
        calm = calm if calm.mean() > 0.2 else np.ones_like(calm)
        fit = fit_model(rows, starts, self._length, calm, sensors, self._span)
        quiet = self._leave_out(starts, fit.scores, fit.model)
        if not np.array_equal(quiet, calm):
            del fit  # its components are large
            fit = fit_model(rows, starts, self._length, quiet, sensors, self._span)
        self._model = fit.model
        self._facts["windows_disturbed"] += int((quiet & _roaring(energy)).sum())
        self._keep(fit.scores[quiet])
        self._facts |= {
            "variance_kept": fit.variance_kept,
            "capped": fit.capped,
            "shrunk": fit.shrunk,
            **_paper_tests(fit, quiet, self._span),
        }

    def _leave_out(self, starts: NDArray[np.intp], scores: Floats, model: Model) -> Mask:
        """Note the stretches that would alarm, by far, if the rest is the background."""
        quiet = np.ones(len(scores), bool)
        found = _disturbed(scores, (len(model.slow), int(model.slow.sum())), self._span)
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
    """Those that vary, less any so lossy that they would leave too few complete windows."""
    usable = np.isfinite(energy)
    windows = usable.sum(axis=0)
    sensors = np.asarray((energy > 0).sum(axis=0) > windows / 10)
    while sensors.any() and usable[:, sensors].all(axis=1).sum() < windows[sensors].max() / 4:
        sensors[np.where(sensors, windows, np.inf).argmin()] = False
    return sensors


def _loud(energy: Floats) -> Mask:
    with np.errstate(divide="ignore", invalid="ignore"):  # a coarse sensor has flat windows
        logs = np.log(energy)
        low, middle = np.quantile(logs, [0.1, 0.4], axis=0, method="lower")
        return np.asarray((logs > middle + 6 * (middle - low)).any(axis=1))


def _roaring(energy: Floats) -> Mask:
    """Far louder than the calmest moments. If most of the data is, nothing stands out from it."""
    calmest = [np.quantile(sensor[sensor > 0], 0.1) if sensor.any() else 0 for sensor in energy.T]
    return np.asarray((energy > _ROAR * np.array(calmest)).any(axis=1))


def _disturbed(scores: Floats, dofs: tuple[int, int], span: int) -> list[Disturbance]:
    """Each disturbance, by the indices of its first and last window."""
    raised, alarming, beyond_doubt = np.zeros((3, len(scores)), bool)
    for series, dof in zip(scores.T, dofs, strict=True):
        logs = np.log(series[series > 0])
        if len(logs) < 8 * span:
            return []
        middle = float(np.median(logs))
        variance = (_MAD * np.median(np.abs(logs - middle))) ** 2 - special.polygamma(1, dof / 2)
        bulk = Tail(dof, math.exp(middle) / special.chdtri(dof, 0.5), math.sqrt(max(variance, 0)))
        limit = bulk.threshold(1e-12)
        raised |= series > bulk.threshold(1e-3)
        alarming |= series > limit
        beyond_doubt |= series > 1.5 * limit
    # An impulse stays in the window for `span` decisions, and a person for longer.
    return find_disturbances(alarming, span, 1.25 * span + 1, raised=raised, certain=beyond_doubt)


def _paper_tests(fit: Fit, quiet: Mask, span: int) -> dict[str, Any]:
    apart = np.flatnonzero(quiet & np.isfinite(fit.scores[:, 0]))[::span]
    if len(apart) < 5:
        return {}
    # The paper scores the data that it fitted, whose mean score is exactly the dimension.
    dof, scores = len(fit.model.centre), fit.scores[apart, 0]
    return {
        "normal_components": sum(map(paper.looks_normal, fit.components[apart].T)),
        "chi_squared_p": paper.chi_squared_p(dof * scores / scores.mean(), dof),
    }
