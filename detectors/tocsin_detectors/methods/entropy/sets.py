"""Gathers a stream's readings into the sets that a `Plan` describes."""

from collections.abc import Callable

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.methods.entropy.neighbours import Counts, counts
from tocsin_detectors.methods.entropy.plan import Plan


class Sets:
    """Gathers the set of each test at each decision, from a stream of rows."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._before = np.full((0 if plan.across else plan.window - 1, plan.channels), np.nan)
        self._rows = 0

    def push(self, rows: Floats) -> tuple[Counts, Floats]:
        """Return the deciding rows, and their sets as `[test, decision, point, dimension]`.

        A set with too few points is made all NaN.
        """
        plan = self._plan
        due = np.arange((-1 - self._rows) % plan.step, len(rows), plan.step)
        self._rows += len(rows)
        rows = np.vstack([self._before, rows])
        self._before = rows[len(rows) - len(self._before) :]
        points = rows.reshape(len(rows), plan.sensors, plan.dimensions)
        if plan.dimensions > 1:
            points = np.where(np.isnan(points).any(axis=2, keepdims=True), np.nan, points)
        if plan.across:
            self._points = points[due].reshape(1, -1, plan.dimensions)
            firsts = plan.points * np.arange(len(due))
        else:
            self._points, firsts = points.swapaxes(0, 1), due
        self._members = firsts[:, None] + np.arange(plan.points)
        sets = self._points.take(self._members, axis=1)
        sets[counts(sets) < plan.least_points] = np.nan
        return due, sets

    def of_points(self, measure: Callable[[Floats], Floats]) -> Floats:
        """A `measure` of `[test, point, dimension]`, for each point of the last push's sets.

        Along time the sets overlap, and this measures each point only once.
        """
        first = self._members[0, 0]
        return np.asarray(measure(self._points[:, first:]).take(self._members - first, axis=1))


def at_rows(rows: int, due: Counts, values: Floats) -> Floats:
    """Each decision's values at its own row, and NaN at the others."""
    spread = np.full((rows, *values.shape[1:]), np.nan)
    spread[due] = values
    return spread
