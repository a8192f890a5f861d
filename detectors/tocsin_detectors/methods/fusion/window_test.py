"""The window test: each window's distance from the background, with the sensors that are usable."""

import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, all_of, any_of, changed_rows
from tocsin_detectors.methods.fusion.model import Metric, Model
from tocsin_detectors.methods.fusion.windows import Batch

_CACHED_METRICS = 32  # sets of working sensors; each holds a matrix, and few recur
_CACHED_PARTS = 128  # sets of sensors that are weighed by themselves, such as zones
LOST_ERROR = 2.0  # noise deviations by which the guess at a lost sample may be wrong


class WindowTest:
    """A sensor whose window has a gap is left out, and the rest have the matching covariance.

    Whichever sensors and components it rests on, a score is on the scale of the whole test.
    """

    def __init__(
        self, model: Model, thresholds: Callable[[tuple[int, int]], tuple[float, float]]
    ) -> None:
        """`thresholds` gives both calibrated ones for so many components, and so many slow ones."""
        self.model, self._thresholds = model, thresholds
        self.scales = np.array(thresholds(model.dofs))
        self._metric = functools.lru_cache(_CACHED_METRICS)(self._metric_of)
        # Apart from those, so that many zones cannot push out the one that every decision needs.
        self._part_metric = functools.lru_cache(_CACHED_PARTS)(self._metric_of)
        self.errors = LOST_ERROR * model.noise
        self._separate = model.separate_whitener()
        self._membership = (model.owners[:, None] == np.arange(len(model.counts))).astype(float)

    def score(
        self, batch: Batch, usable: Mask, components: Floats, limit: float
    ) -> tuple[Floats, Floats]:
        """Each window's score, and its distance for each degree of freedom.

        Lost samples are allowed for only in scores that reach `limit`, since that is costly.
        """
        scores, pooled = np.empty(len(usable)), np.empty(len(usable))
        changes = [] if all_of(usable) else changed_rows(usable, usable[0])
        for first, stop in pairwise([0, *changes, len(usable)]):
            if not any_of(usable[first]):
                scores[first:stop] = pooled[first:stop] = np.nan
                continue
            metric = self._metric(usable[first].tobytes())
            weights = [self.scales[0] / each for each in self._thresholds(metric.dofs)]
            whole, slow = metric.distances(components[first:stop]).T
            part = np.maximum(whole * weights[0], slow * weights[1], out=scores[first:stop])
            for index in (part >= limit).nonzero()[0].tolist():
                missing = np.isnan(batch.given[first + index]) & usable[first, :, None]
                if any_of(missing):
                    doubted = self._doubting(metric, components[first + index], missing)
                    whole[index], part[index] = doubted[0], np.multiply(doubted, weights).max()
            pooled[first:stop] = whole / metric.dofs[0]
        return scores, pooled

    def alone(
        self, components: Floats, lost: Mask, usable: Mask, limit: float, sensors: Mask
    ) -> float:
        """One window's score over `limit`, as if these were the only sensors."""
        if not any_of(sensors := sensors & usable):
            return 0.0
        metric, missing = self._part_metric(sensors.tobytes()), lost & sensors[:, None]
        distances = metric.distances(components[None])[0]
        if any_of(missing):
            distances[:] = self._doubting(metric, components, missing)
        return float((distances / self._thresholds(metric.dofs)).max() * self.scales[0] / limit)

    def blame(self, components: Floats, usable: Mask) -> Floats:
        """By how much more than chance one window's distance would fall without each sensor.

        The noise that they share is taken out here, whereas in `own` it can drown a faint signal.
        """
        falls = np.full(len(usable), -np.inf)
        if not any_of(usable):
            return falls
        matrix = self._metric(usable.tobytes()).matrix
        white = components @ matrix
        for sensor in np.flatnonzero(usable):
            rows = matrix[self.model.owners == sensor]
            falls[sensor] = rows @ white @ np.linalg.solve(rows @ rows.T, rows @ white) - len(rows)
        return falls

    def own(self, components: Floats) -> Floats:
        """Each sensor's distance without regard to the others, as `[window, sensor]`."""
        return np.asarray((components @ self._separate) ** 2 @ self._membership)

    def _metric_of(self, sensors: bytes) -> Metric:
        return self.model.metric(np.frombuffer(sensors, bool))

    def _doubting(self, metric: Metric, components: Floats, missing: Mask) -> list[float]:
        """Both distances, if each filled-in sample may be wrong by twice its sensor's noise.

        A straight line is a poor guess at mains hum, and its error would look like a signal.
        """
        model, (sensors, places) = self.model, missing.nonzero()
        errors = np.zeros((len(sensors), len(components)))
        for error, sensor, place in zip(errors, sensors, places, strict=True):
            error[model.owners == sensor] = model.basis[sensor, place, : model.counts[sensor]]
        white, errors = (
            components @ metric.matrix,
            self.errors[sensors, None] * errors @ metric.matrix,
        )
        distances = []
        for dof in metric.dofs:
            along, gram = errors[:, :dof] @ white[:dof], errors[:, :dof] @ errors[:, :dof].T
            explained = along @ np.linalg.solve(gram + np.eye(len(gram)), along)
            distances.append(float(white[:dof] @ white[:dof] - explained))
        return distances


def by_sensor(scores: Floats, own: Floats) -> Floats:
    """What each sensor answers for: the distance that is left once the louder ones are taken out.

    So a sensor is over the limit if it and the quieter ones would be, and none can hide another.
    The loudest has the whole score. `own` is NaN for a sensor that had no say.
    """
    order = own.argsort(axis=1) + np.arange(0, own.size, own.shape[1])[:, None]
    left = np.empty(own.shape)
    left.put(order, own.take(order).cumsum(axis=1))
    loudest = own == np.fmax.reduce(own, axis=1)[:, None]
    return np.where(loudest, scores[:, None], np.minimum(left, scores[:, None]))
