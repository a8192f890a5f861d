"""Windows to decisions, with whichever sensors are usable at the moment."""

import functools
import math
from dataclasses import replace

import numpy as np

from tocsin_detectors.base import Decision, Finding, Floats, Mask
from tocsin_detectors.fusion.limits import Limits
from tocsin_detectors.fusion.model import Metric, Model
from tocsin_detectors.fusion.windows import Batch

FAR = 10  # noise deviations from the calibrated level


class Scorer:
    def __init__(self, model: Model, limits: Limits, min_sensors: int) -> None:
        self._model = model
        self._limits = functools.cache(limits.for_dofs)
        self._min_sensors = min_sensors
        self._metric = functools.lru_cache(maxsize=32)(self._prepare)
        self._separate = model.separate_whitener()
        self._membership = (model.owners[:, None] == np.arange(len(model.counts))).astype(float)
        self._last = Decision(0, math.nan, math.nan)

    def decide(self, batch: Batch, first_row: int) -> tuple[list[Decision], Floats, Floats]:
        """The decisions; each one's distance for each degree of freedom; and each sensor's own
        distance, which is NaN where it was left out."""
        rows, windows = [first_row + row for row in batch.rows], batch.windows
        usable = batch.usable & (self._model.counts > 0)
        components = self._model.components(windows)
        scores, limits, levels = np.full((3, len(rows)), np.nan)
        groups: dict[bytes, list[int]] = {}
        for index, sensors in enumerate(usable):
            groups.setdefault(sensors.tobytes(), []).append(index)
        for key, members in groups.items():
            if metric := self._metric(key):
                limit, slow_limit = self._limits(metric.dofs)
                whole, slow = metric.distances(components[members]).T
                for index in np.flatnonzero((whole >= limit) | (slow >= slow_limit)).tolist():
                    member = members[index]
                    missing = np.isnan(batch.given[member]) & usable[member, :, None]
                    if missing.any():
                        whole[index], slow[index] = self._doubting(
                            metric, components[member], missing
                        )
                scores[members] = np.maximum(whole, slow * (limit / slow_limit))
                limits[members], levels[members] = limit, whole / metric.dofs[0]
        own = np.where(usable, (components @ self._separate) ** 2 @ self._membership, np.nan)

        decisions = list(map(Decision, rows, scores.tolist(), limits.tolist()))
        for index, (decision, unusable) in enumerate(zip(decisions, ~usable, strict=True)):
            decision.unusable = unusable
            if decision.score >= decision.threshold:
                decision.findings = (_finding(decision.score, own[index]),)
            elif self._last.findings and self._pinned(windows[index], usable[index]):
                decisions[index] = decision = replace(self._last, row=decision.row)
            self._last = decision
        return decisions, levels, own

    def gap(self) -> None:
        self._last = Decision(0, math.nan, math.nan)

    def _prepare(self, key: bytes) -> Metric | None:
        sensors = np.frombuffer(key, bool)
        return self._model.metric(sensors) if sensors.sum() >= self._min_sensors else None

    def _doubting(self, metric: Metric, components: Floats, missing: Mask) -> list[float]:
        """Both distances, if each filled-in sample may be wrong by twice its sensor's noise.

        A straight line is a poor guess at mains hum, and its error would look like a signal.
        """
        model, (sensors, places) = self._model, missing.nonzero()
        errors = np.zeros((len(sensors), len(components)))
        for error, sensor, place in zip(errors, sensors, places, strict=True):
            error[model.owners == sensor] = model.basis[sensor, place, : model.counts[sensor]]
        white, errors = (
            components @ metric.matrix,
            2 * model.noise[sensors, None] * errors @ metric.matrix,
        )
        distances = []
        for dof in metric.dofs:
            along, gram = errors[:, :dof] @ white[:dof], errors[:, :dof] @ errors[:, :dof].T
            explained = along @ np.linalg.solve(gram + np.eye(len(gram)), along)
            distances.append(float(white[:dof] @ white[:dof] - explained))
        return distances

    def _pinned(self, window: Floats, usable: Mask) -> bool:
        """A sensor that is held at its rail is flat and scores nothing, yet nobody has left."""
        far = np.abs(window[:, 0] - self._model.level) > FAR * self._model.noise
        return bool((usable & far & (np.ptp(window, axis=1) == 0)).any())


def _finding(score: float, own: Floats) -> Finding:
    sensors = np.flatnonzero(np.isfinite(own))
    shares = own[sensors] / own[sensors].sum()
    moved = sensors[shares >= shares.max() / 4]
    by_sensor = dict(zip(sensors.tolist(), shares.tolist(), strict=True))
    return Finding((int(moved[0]), int(moved[-1])), score, shares=by_sensor)
