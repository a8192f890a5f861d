"""`divergence`: do the readings still have the density that was learnt?"""

from bisect import bisect_left
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, all_of, any_of, column_means
from tocsin_detectors.decisions import Finding
from tocsin_detectors.guarantee.tail import as_chi_squared
from tocsin_detectors.level import RecentMedian, quantile
from tocsin_detectors.methods.entropy.density import known_mean
from tocsin_detectors.methods.entropy.findings import finding
from tocsin_detectors.methods.entropy.method import DOF, Pooled, SetMethod
from tocsin_detectors.methods.entropy.neighbours import counts
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.readings import (
    Units,
    fit_units,
    fixed_level,
    scaled_bounds,
    typical,
)
from tocsin_detectors.methods.entropy.reference import Reference, thinned
from tocsin_detectors.methods.entropy.sets import Sets, at_rows

MEASURES = ("bhattacharyya", "kl")

# A test that is so many deviations up holds its level still, so that a shift is not absorbed while
# it is still under the threshold.
_DISTURBED = 5.0
# A level is the median of the means of so many blocks, and needs a few. So it lags by `trend`.
_BLOCKS, _LEAST_BLOCKS = 9, 3
_LEAST_BLOCK_ROWS = 16  # the mean of fewer would make the level itself noisy
_LEAST_SPREAD = 0.2  # the least deviation of the root of either distance, scaled to one point
_MOST_POINTS = 2**16  # in the sets that are scored at once, which bounds the memory that they take


class Divergence(SetMethod):
    """The `Method` that measures how far each set of readings is from stored quiet points.

    A change that lasts for `absorb_rows` becomes the new level.
    """

    def __init__(
        self, plan: Plan, measures: Sequence[str] = MEASURES, absorb_rows: float = np.inf
    ) -> None:
        super().__init__(plan)
        self.measures, self.absorb_rows = tuple(measures), absorb_rows
        self.warm_up = plan.rows
        self.memory = self.judged_rows + _LEAST_BLOCKS * _block_rows(plan)
        self.least_rows = max(self.least_rows, 6 * _block_rows(plan))
        self.families = [self.family(name, plan.rows) for name in self.measures]

    def structure(self) -> dict[str, Any]:
        return self.plan.structure() | {"measures": list(self.measures)}

    def fit(self, stretches: Sequence[Floats], whole: Arrays | None) -> Arrays:
        plan, rows = self.plan, self.joined(stretches)
        level = fixed_level(plan, rows)
        departures = []
        for stretch in stretches:
            start = known_mean(stretch[: plan.trend].T) if plan.trend else level
            levels, last = (followed := _Level(plan, start)).assume_quiet(stretch)
            followed.add(stretch[last:], np.zeros(plan.channels, bool))
            departures.append(stretch - levels)
            level = np.where(np.isnan(followed.value), level, followed.value)
        if plan.trend and whole is not None:  # a fold lies elsewhere in time, and finds its own
            level = np.full(plan.channels, np.nan)
        model = fit_units(plan, rows, np.vstack(departures), whole)
        points = Units(model).push(np.vstack(departures))
        return model | {"level": level, "reference": thinned(plan, points)}

    def standard(self, statistics: Floats) -> Arrays:
        *distances, points = statistics.swapaxes(0, 1)
        arrays = {}
        for name, each in zip(self.measures, distances, strict=True):
            arrays[f"usual_{name}"] = usual = quantile(each, 0.5)
            roots = _root(name, each, points, usual, self.plan)
            arrays |= self.null(f"null_{name}", roots, points, _LEAST_SPREAD)
        return arrays

    def scorer(self, model: Arrays) -> "_Scorer":
        return _Scorer(self, model)

    def explain(self, model: Arrays) -> list[tuple[str, str]]:
        usual = ", ".join(f"{np.nanmedian(model[f'usual_{n}']):.2g} ({n})" for n in self.measures)
        return [*super().explain(model), ("usual distance", usual)]


def _root(name: str, distances: Floats, points: Floats, usual: Floats, plan: Plan) -> Floats:
    """The root of a distance, which is nearer to normal.

    A distance grows as the square of a small change.
    """
    if name == "bhattacharyya":  # by chance alone it is larger for fewer points
        return np.asarray(np.sqrt(distances * points / plan.points))
    # This estimate scatters to both sides of zero, and is first lifted clear of it.
    return np.asarray(np.sqrt(np.maximum(distances - usual + 2 / np.sqrt(plan.points), 0)))


def _block_rows(plan: Plan) -> int:
    """The fewest rows between moves of the level: at least those that one decision covers."""
    return max(_LEAST_BLOCK_ROWS, plan.rows)


class _Level:
    """Each channel's level, which follows drift and stands still while its test is disturbed.

    A trailing mean would swallow a shift within its own length, and report the return as another.
    """

    def __init__(self, plan: Plan, start: Floats, patience: float = np.inf) -> None:
        """After `patience` rows of disturbance it moves all the same."""
        self.value, self._plan, self._patience = start, plan, patience
        self.room = self._size()  # rows until it next moves
        self._means = RecentMedian(_BLOCKS, _LEAST_BLOCKS)
        self._means.looks.extend([start] * _BLOCKS)
        self._block: list[Floats] = []
        self._disturbed, self._held = np.zeros(plan.channels, bool), np.zeros(plan.channels)

    def add(self, rows: Floats, disturbed: Mask) -> None:
        """Take up to `room` rows, with a mask of the channels whose tests they disturbed."""
        self._block.append(rows)
        self._disturbed |= disturbed
        self.room -= len(rows)
        if self.room:
            return
        block, self._block = np.concatenate(self._block), []
        self._held = (self._held + len(block)) * self._disturbed
        still = self._disturbed & (self._held <= self._patience)
        self._disturbed[:] = False
        if self._plan.trend:
            self._means.add(np.where(still, self.value, column_means(block, np.nan)))
            self.value = np.where(np.isnan(median := self._means.value), self.value, median)
        self.room = self._size()

    def assume_quiet(self, rows: Floats) -> tuple[Floats, int]:
        """Each row's level if none is disturbed, and where the last block begins.

        The blocks before that are added.
        """
        levels, first, quiet = np.empty(rows.shape), 0, np.zeros(rows.shape[1], bool)
        while (stop := first + self.room) < len(rows):
            levels[first:stop] = self.value
            self.add(rows[first:stop], quiet)
            first = stop
        levels[first:] = self.value
        return levels, first

    def _size(self) -> int:
        """The rows in the next block. They are few until there is a level."""
        lag = 0 if all_of(np.isnan(self.value)) else self._plan.trend
        return max(_block_rows(self._plan), lag // (_BLOCKS // 2))


class _Scorer:
    """The scorer of `divergence`.

    A level moves between blocks, and where to depends on whether they were disturbed. Few are, so
    it scores several blocks at once as if none were, and goes back if that turns out wrong.
    """

    def __init__(self, method: Divergence, model: Arrays) -> None:
        plan = method.plan
        self._plan, self._model, self._covers = plan, model, plan.covers
        self._level = _Level(plan, model["level"], method.absorb_rows)
        self._units, self._sets = Units(model), Sets(plan)
        self._reference = Reference(plan, model["reference"], scaled_bounds(plan, model))
        self._pooled = {name: Pooled(plan) for name in method.measures}
        self._most_rows = max(1, _MOST_POINTS * plan.step // (plan.tests * plan.points))
        self._ahead = 0  # the rows after the present block that it dares to score with it
        # For each part of the last push: its deciding rows, their sets, and the levels in force.
        self._seen: list[tuple[Indices, Floats, Floats]] = []

    def push(self, rows: Floats) -> Floats:
        self._seen, first, found = [], 0, []
        while first < len(rows):
            piece = rows[first : first + self._level.room + self._ahead]
            state = self._level, self._units, self._sets, self._pooled
            if len(piece) > self._level.room:
                state = deepcopy(state, {id(self._plan): self._plan})
            levels, last = self._level.assume_quiet(piece)
            due, sets = self._sets.push(self._units.push(piece - levels))
            values, disturbed = self._score(sets)
            if any_of(wrong := disturbed.any(axis=1) & (due < last)):
                self._level, self._units, self._sets, self._pooled = state
                self._ahead = max(0, int(due[wrong][0]) + 1 - self._level.room)
                continue
            tests = np.asarray(disturbed.any(axis=0))
            self._level.add(piece[last:], np.asarray(self._covers[tests].any(axis=0)))
            self._ahead = 0 if any_of(tests) else min(self._ahead + len(piece), self._most_rows)
            found.append(at_rows(len(piece), due, values))
            self._seen += [(first + due, sets, levels[due])] if len(due) else []
            first += len(piece)
        return np.concatenate(found)

    def _score(self, sets: Floats) -> tuple[Floats, Mask]:
        """The decisions' scores, and which tests they disturbed, as `[decision, test]`."""
        model, points = self._model, counts(sets).T.astype(float)
        each = self._reference.distances(self._pooled, sets, self._sets)
        disturbed = np.zeros(points.shape, bool)
        if not any(name.startswith("null") for name in model):
            return np.stack([*each, points], axis=1), disturbed
        for index, (name, pooled) in enumerate(self._pooled.items()):
            roots = _root(name, each[index], points, model[f"usual_{name}"], self._plan)
            rise = pooled.deviations(roots, points, model, f"null_{name}")
            each[index] = as_chi_squared(rise, DOF)
            disturbed |= rise > _DISTURBED
        return np.hstack(each), disturbed

    def adapted(self) -> Arrays:
        return {"level": self._level.value}

    def findings(self, row: int, ratios: Floats) -> tuple[Finding, ...]:
        due, sets, levels = self._seen[bisect_left(self._seen, row, key=lambda part: part[0][-1])]
        plan, decision = self._plan, due.searchsorted(row)
        sets, level = sets[:, decision], levels[decision]
        ratios = ratios.reshape(-1, plan.tests).max(axis=0)
        test = int(ratios.argmax())
        origin, unit = (typical(plan, each, test) for each in (level, self._model["scale"]))
        details = self._reference.describe(test, sets[test], origin, unit)
        return (finding(plan, ratios, sets[test], details),)
