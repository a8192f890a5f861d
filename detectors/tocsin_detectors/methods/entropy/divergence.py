"""`divergence`: do the readings still have the density that was learnt?"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.entropy import null
from tocsin_detectors.methods.entropy.findings import finding
from tocsin_detectors.methods.entropy.level import Level, block_rows, followed
from tocsin_detectors.methods.entropy.method import SetMethod
from tocsin_detectors.methods.entropy.neighbours import Counts, counts
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.readings import (
    Units,
    fit_units,
    fixed_level,
    quantile,
    scaled_bounds,
    typical,
)
from tocsin_detectors.methods.entropy.reference import Reference, thinned
from tocsin_detectors.methods.entropy.sets import Sets

MEASURES = ("bhattacharyya", "kl")

# A test that is five deviations up holds its level still, so that a shift is not absorbed while it
# is still under the threshold.
_DISTURBED = float(null.score(np.array(5.0)))
_LEAST_SPREAD = 0.2  # the least deviation of the root of either distance, scaled to one point


class Divergence(SetMethod):
    """The `Method` that measures how far each set of readings is from stored quiet points.

    A change that lasts for `absorb_rows` becomes the new level. How the level starts, and how the
    quiet data is split, were chosen after seeing results on the data that docs/figures.md measures.
    """

    def __init__(
        self, plan: Plan, measures: Sequence[str] = MEASURES, absorb_rows: float = np.inf
    ) -> None:
        super().__init__(plan)
        self.measures, self.absorb_rows = tuple(measures), absorb_rows
        self.warm_up = plan.rows
        self.memory = plan.rows + block_rows(plan)
        self.least_rows = max(self.least_rows, 6 * block_rows(plan))
        self.families = [null.family(name, plan, plan.rows) for name in self.measures]

    def structure(self) -> dict[str, Any]:
        return self.plan.structure() | {"measures": list(self.measures)}

    def fit(self, stretches: Sequence[Floats], whole: Arrays | None) -> Arrays:
        plan, rows = self.plan, self.joined(stretches)
        level = fixed_level(plan, rows)
        model = fit_units(plan, rows, rows - level, whole)
        departures = [each - level for each in stretches]
        if plan.trend:
            for index, stretch in enumerate(stretches):
                departures[index], last = followed(plan, stretch, model["scale"])
                level = np.where(np.isnan(last), level, last)
            model = fit_units(plan, rows, np.vstack(departures), model)
            if whole is not None:  # a fold lies elsewhere in time, and finds its own level
                level = np.full(plan.channels, np.nan)
        points = Units(model).push(np.vstack(departures))
        model |= {"level": level, "reference": thinned(plan, points)}
        return model | self._fit_nulls(points, scaled_bounds(plan, model))

    def _fit_nulls(self, points: Floats, bounds: Floats | None) -> Arrays:
        """Learn the null distribution of each distance.

        Each half of the quiet points is measured against the other, since a set would be too close
        to a reference that contains it.
        """
        plan = self.plan
        sixths = np.array_split(points[np.isfinite(points).any(axis=1)], 6)
        halves = [np.vstack(sixths[first::2]) for first in (0, 1)]  # so that both share any drift
        if min(map(len, halves)) < plan.rows:
            raise CalibrationError("too many readings are missing")
        parts = []
        for half, other in (halves, halves[::-1]):
            reference = Reference(plan, thinned(plan, other), bounds)
            _, sets = Sets(plan).push(half)
            values = [reference.distance(name, sets) for name in self.measures]
            parts.append(np.array([*values, counts(sets).T]))
        *values, sizes = np.concatenate(parts, axis=1)
        arrays = {}
        for name, each in zip(self.measures, values, strict=True):
            arrays[f"usual_{name}"] = usual = quantile(each, 0.5)
            pooled = null.Pooled(plan).push(_root(name, each, sizes, usual, plan), sizes)
            arrays[f"null_{name}"] = null.fit_null(plan, pooled, _LEAST_SPREAD)
        return arrays

    def scorer(self, model: Arrays) -> "_Scorer":
        return _Scorer(self, model)

    def explain(self, model: Arrays) -> list[tuple[str, str]]:
        usual = ", ".join(f"{np.nanmedian(model[f'usual_{n}']):.2g} ({n})" for n in self.measures)
        return [*super().explain(model), ("usual distance", usual)]


def _root(name: str, distances: Floats, points: Counts, usual: Floats, plan: Plan) -> Floats:
    """The root of a distance, which is nearer to normal.

    A distance grows as the square of a small change.
    """
    if name == "bhattacharyya":  # by chance alone it is larger for fewer points
        return np.asarray(np.sqrt(distances * points / plan.points))
    # This estimate scatters to both sides of zero, and is first lifted clear of it.
    return np.asarray(np.sqrt(np.maximum(distances - usual + 2 / np.sqrt(plan.points), 0)))


class _Scorer:
    """The scorer of `divergence`. It cuts each push where the level may move."""

    def __init__(self, method: Divergence, model: Arrays) -> None:
        plan = method.plan
        self._plan, self._model, self._covers = plan, model, plan.covers
        self._level = Level(plan, model["level"], model["scale"], method.absorb_rows)
        self._units, self._sets = Units(model), Sets(plan)
        self._reference = Reference(plan, model["reference"], scaled_bounds(plan, model))
        self._pooled = {name: null.Pooled(plan) for name in method.measures}
        # For each part of the last push: its deciding rows, their sets, and the level in force.
        self._seen: list[tuple[Indices, Floats, Floats]] = []

    def push(self, rows: Floats) -> Floats:
        scores = np.full((len(rows), len(self._pooled), self._plan.tests), np.nan)
        self._seen, first = [], 0
        while first < len(rows):
            piece, level = rows[first : first + self._level.room], self._level.value
            due, sets = self._sets.push(self._units.push(piece - level))
            if len(due):
                scores[first + due] = self._scores(sets, counts(sets).T)
                self._seen.append((first + due, sets, level))
            disturbed = (scores[first + due] > _DISTURBED).any(axis=(0, 1))
            self._level.add(piece, np.asarray(self._covers[disturbed].any(axis=0)))
            first += len(piece)
        return scores.reshape(len(rows), -1)

    def _scores(self, sets: Floats, points: Counts) -> Floats:
        """The scores of these sets, as `[decision, measure, test]`."""
        scores = []
        for name, pooled in self._pooled.items():
            distances = self._reference.distance(name, sets)
            roots = _root(name, distances, points, self._model[f"usual_{name}"], self._plan)
            rise = null.deviations(pooled.push(roots, points), self._model[f"null_{name}"])
            scores.append(null.score(rise))
        return np.stack(scores, axis=1)

    def adapted(self) -> Arrays:
        return {"level": self._level.value}

    def findings(self, row: int, ratios: Floats) -> tuple[Finding, ...]:
        due, sets, level = self._seen[bisect_left(self._seen, row, key=lambda part: part[0][-1])]
        plan, sets = self._plan, sets[:, due.searchsorted(row)]
        ratios = ratios.reshape(-1, plan.tests).max(axis=0)
        test = int(ratios.argmax())
        origin, unit = (typical(plan, each, test) for each in (level, self._model["scale"]))
        details = self._reference.describe(test, sets[test], origin, unit)
        return (finding(plan, ratios, sets[test], details),)
