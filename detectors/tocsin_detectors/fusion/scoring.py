"""Windows to decisions, with whichever sensors are usable at the moment."""

import functools
import math
from dataclasses import replace

import numpy as np

from tocsin_detectors.base import Decision, Finding, Floats, Mask
from tocsin_detectors.fusion.limits import Limits
from tocsin_detectors.fusion.model import Metric, Model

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

    def decide(
        self, rows: list[int], windows: Floats, usable: Mask
    ) -> tuple[list[Decision], Floats, Floats]:
        """The decisions; each one's distance for each degree of freedom; and each sensor's own
        distance, which is NaN where it was left out."""
        usable = usable & (self._model.counts > 0)
        components = self._model.components(windows)
        scores, limits, levels = np.full((3, len(rows)), np.nan)
        groups: dict[bytes, list[int]] = {}
        for index, sensors in enumerate(usable):
            groups.setdefault(sensors.tobytes(), []).append(index)
        for key, members in groups.items():
            if metric := self._metric(key):
                limit, slow_limit = self._limits(metric.dofs)
                whole, slow = metric.distances(components[members]).T
                scores[members] = np.maximum(whole, slow * (limit / slow_limit))
                limits[members], levels[members] = limit, whole / metric.dofs[0]
        own = np.where(usable, (components @ self._separate) ** 2 @ self._membership, np.nan)

        decisions = list(map(Decision, rows, scores.tolist(), limits.tolist()))
        for index, decision in enumerate(decisions):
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
