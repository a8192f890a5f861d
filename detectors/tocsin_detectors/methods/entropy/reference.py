"""The quiet points that `divergence` compares with, and the words for a difference from them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.constants import GOLDEN
from tocsin_detectors.level import quantile
from tocsin_detectors.methods.entropy import distances
from tocsin_detectors.methods.entropy.findings import plain
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.sets import Sets
from tocsin_detectors.ranges import runs

# The most points in one test's reference. More give a finer density, but slow every decision, and
# along time each sensor has a reference of its own.
_ACROSS_POINTS, _ALONG_POINTS = 4096, 1024


def thinned(plan: Plan, rows: Floats) -> Floats:
    """An even sample of the quiet points for each test, as `[test, point, dimension]`.

    Taking every nth row instead could fall into step with a periodic signal.
    """
    points = rows.reshape(len(rows), plan.sensors, plan.dimensions).transpose(1, 0, 2)
    points = points.reshape(plan.tests, -1, plan.dimensions)
    size = min(points.shape[1], _ACROSS_POINTS if plan.across else _ALONG_POINTS)
    kept = np.full((plan.tests, size, plan.dimensions), np.nan)
    for test, each in enumerate(points):
        known = each[~np.isnan(each).any(axis=1)]
        if len(known) > size:
            known = known[np.argpartition(np.arange(len(known)) * GOLDEN % 1, size)[:size]]
        if len(known) >= plan.least_points:
            kept[test, : len(known)] = known[known[:, 0].argsort()]
    return kept


class Reference:
    """Each test's quiet points, with what is needed to measure a set's distance from them."""

    def __init__(self, plan: Plan, points: Floats, bounds: Floats | None) -> None:
        self._plan, self._points, self._bounds = plan, points, bounds
        self._neighbours = distances.kl_neighbours(points, plan.points, plan.k)
        self._edges = distances.window_edges(points, plan.points)
        self._usual = distances.window_shares(points[:, None], self._edges)
        each = points.transpose(1, 0, 2)[:, :, None, None]
        self._lowest, self._highest = np.fmin.reduce(each), np.fmax.reduce(each)
        # The 16th and 84th percentiles of a normal lie one standard deviation from its middle.
        self._deviation = np.maximum(quantile(each, 0.84) - quantile(each, 0.16), 1e-9) / 2

    def distances(self, measures: Iterable[str], sets: Floats, source: Sets) -> list[Floats]:
        """Each measure's distances as `[decision, test]`, for the last sets that `source` gave."""
        if not sets.size:
            return [np.zeros((0, len(sets))) for _ in measures]
        # Both estimates level off once a set has left the reference, and a cautious threshold
        # could then never be reached. From there on they grow as they would between normals.
        beyond, found = self._beyond(sets), []
        for measure in measures:
            if measure == "kl":
                quiet, radii = self._neighbours, source.of_points(self._neighbours.radii)
                kl = distances.kullback_leibler(sets, quiet, self._plan.k, self._bounds, radii)
                found.append((kl + beyond / 2).T)
            else:
                shares = distances.window_shares(sets, self._edges)
                found.append((distances.bhattacharyya(shares, self._usual) + beyond / 8).T)
        return found

    def _beyond(self, sets: Floats) -> Floats:
        """How far the median point lies outside all the quiet ones, in deviations, squared."""
        within = ((sets >= self._lowest) & (sets <= self._highest)).all(axis=3)
        if 2 * within.sum(axis=2).min() > sets.shape[2]:  # nearly always
            return np.zeros(sets.shape[:2])
        outside = np.maximum(np.maximum(self._lowest - sets, sets - self._highest), 0)
        squares = ((outside / self._deviation) ** 2).sum(axis=3)
        return quantile(squares.reshape(-1, sets.shape[2]).T, 0.5).reshape(sets.shape[:2])

    def describe(self, test: int, points: Floats, origin: Floats, unit: Floats) -> dict[str, Any]:
        """An alarm's keys for one set. A point stands for the reading `origin + unit * point`."""
        quiet, edges, usual = self._points[[test]], self._edges[[test]], self._usual[test, 0]
        sets = points[None, None]
        shares = distances.window_shares(sets, edges)[0, 0]
        changes = distances.window_changes(shares, usual)
        axis = int(np.abs(changes).sum(axis=1).argmax())

        def extent(of: Floats, change: Floats) -> list[float] | None:
            """The lowest and highest value in the run of windows that changed most, if any."""
            stretches = runs(change >= change.max() / 10)
            first, last = max(
                stretches, key=lambda run: change[run[0] : run[1] + 1].sum(), default=(1, 0)
            )
            window, values = distances.window_numbers(of, edges)[0, 0, :, axis], of[0, 0, :, axis]
            inside = values[(first <= window) & (window <= last) & ~np.isnan(values)]
            if not len(inside):
                return None
            return [plain(origin[axis] + unit[axis] * end) for end in (inside.min(), inside.max())]

        neighbours = distances.kl_neighbours(quiet, len(points), self._plan.k)
        kl = distances.kullback_leibler(sets, neighbours, self._plan.k, self._bounds)[0, 0]
        details = {
            "changed_range": extent(sets, changes[axis]),
            "emptied_range": extent(quiet[None], -changes[axis]),
            "bhattacharyya": plain(float(distances.bhattacharyya(shares, usual))),
            "bhattacharyya_normal": plain(distances.normal_bhattacharyya(points, quiet[0])),
            "kl": plain(max(kl, 0)),
        }
        return details | ({"dimension": axis} if self._plan.dimensions > 1 else {})
