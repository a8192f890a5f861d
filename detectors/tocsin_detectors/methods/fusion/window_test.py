"""The window test: each window's distance from the background, with the sensors that are usable."""

import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, all_of, any_of, changed_rows
from tocsin_detectors.methods.fusion.model import Metric, Model
from tocsin_detectors.methods.fusion.windows import Batch

_CACHED_METRICS = 32  # sets of working sensors; each holds a matrix, and few recur
LOST_ERROR = 2.0  # noise deviations by which the guess at a lost sample may be wrong


class WindowTest:
    """A sensor whose window has a gap is left out, with the matching covariance and threshold."""

    def __init__(
        self, model: Model, thresholds: Callable[[tuple[int, int]], tuple[float, float]]
    ) -> None:
        """`thresholds` gives both calibrated ones for so many components, and so many slow ones."""
        self.model, self._thresholds = model, thresholds
        self._metric = functools.lru_cache(_CACHED_METRICS)(self._metric_of)
        self.factor = 1.0  # by which the thresholds have moved since the calibration
        self.errors = LOST_ERROR * model.noise

    def with_model(self, model: Model) -> "WindowTest":
        """A test with the same calibrated thresholds."""
        return WindowTest(model, self._thresholds)

    def limits(self, dofs: tuple[int, int]) -> tuple[float, float]:
        whole, slow = self._thresholds(dofs)
        return whole * self.factor, slow * self.factor

    def score(self, batch: Batch, usable: Mask, components: Floats) -> Floats:
        """Each window's score, its threshold, and its distance for each degree of freedom."""
        results = np.empty((3, len(usable)))
        changes = [] if all_of(usable) else changed_rows(usable, usable[0])
        for first, stop in pairwise([0, *changes, len(usable)]):
            if not any_of(usable[first]):
                results[:, first:stop] = np.nan
                continue
            metric = self._metric(usable[first].tobytes())
            limit, slow_limit = self.limits(metric.dofs)
            whole, slow = metric.distances(components[first:stop]).T
            for index in ((whole >= limit) | (slow >= slow_limit)).nonzero()[0].tolist():
                missing = np.isnan(batch.given[first + index]) & usable[first, :, None]
                if missing.any():
                    whole[index], slow[index] = self._doubting(
                        metric, components[first + index], missing
                    )
            results[0, first:stop] = np.maximum(whole, slow * (limit / slow_limit))
            results[1, first:stop], results[2, first:stop] = limit, whole / metric.dofs[0]
        return results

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
