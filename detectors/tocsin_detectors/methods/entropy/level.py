"""A level that follows drift but not a shift.

A trailing mean would swallow a shift within its own length, and report the return as another.
This one moves once a block, takes a block in only when the next has been quiet too, and stands
still for as long as its test is disturbed.
"""

import numpy as np

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.methods.entropy.density import known_mean
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.readings import quantile

_LEAST_BLOCK = 16  # rows; the mean of fewer would make the level itself noisy
_MOST_PULL = 3.0  # deviations, so that a spike cannot drag the level away


def block_rows(plan: Plan) -> int:
    """The rows between moves of the level: at least those that one decision covers."""
    return max(_LEAST_BLOCK, plan.rows)


class Level:
    """The level of each channel, from which `divergence` measures its readings."""

    def __init__(self, plan: Plan, start: Floats, scale: Floats, patience: float) -> None:
        """Where `start` is NaN, the first block sets the level.

        A channel that has been disturbed for `patience` rows takes its present value as its level.
        """
        self.value, self._plan, self._patience = start, plan, patience
        self._size = block_rows(plan)
        self._reach = _MOST_PULL * scale
        self._block: list[Floats] = []
        self.room = self._size  # rows until it next moves
        self._waiting = np.full(plan.channels, np.nan)  # the mean of the block before
        self._disturbed = np.zeros(plan.channels, bool)
        self._held = np.zeros(plan.channels)  # rows for which it has stood still
        self._blocks = np.where(np.isnan(start), 0, np.inf)  # how many it has taken in

    def add(self, rows: Floats, disturbed: Mask) -> None:
        """Take up to `room` rows, with a mask of the channels whose tests they disturbed."""
        self._block.append(rows)
        self._disturbed |= disturbed
        self.room -= len(rows)
        if self.room:
            return
        block = np.vstack(self._block)
        self._block, self.room = [], self._size
        if self._plan.trend:
            self._move(block)
        self._disturbed[:] = False

    def _move(self, block: Floats) -> None:
        """Take in the block before this one if both were quiet, or else start afresh."""
        known = ~np.isnan(block).all(axis=0)
        self._held = np.where(self._disturbed, self._held + self._size, self._held * ~known)
        unproven = self._disturbed & (self._blocks <= 1)  # it rests on one block, maybe a bad one
        afresh = known & (np.isnan(self.value) | unproven | (self._held > self._patience))
        taken = ~self._disturbed & ~np.isnan(self._waiting)
        self._blocks = np.where(afresh, 1, self._blocks + taken)
        gain = np.maximum(
            -np.expm1(-self._size / self._plan.trend), 1 / np.maximum(self._blocks, 1)
        )
        value = np.where(taken, self.value + gain * (self._waiting - self.value), self.value)
        centre = np.where(afresh, quantile(block, 0.5), value) if afresh.any() else value
        mean = _mean_near(block, centre, self._reach)
        self.value = np.where(afresh, mean, value)
        self._waiting = np.where(self._disturbed | afresh, np.nan, mean)


def _mean_near(rows: Floats, centre: Floats, reach: Floats) -> Floats:
    """Each column's mean, with its values clipped to within `reach` of `centre`."""
    return known_mean(np.clip(rows, centre - reach, centre + reach).T)


def followed(plan: Plan, rows: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Run a level through quiet rows. Returns their departures from it, and its last value."""
    size = block_rows(plan)
    opening = rows[: max(2 * plan.trend, size)]
    start = _mean_near(opening, quantile(opening, 0.5), _MOST_PULL * scale)
    level = Level(plan, start, scale, np.inf)
    departures = np.empty_like(rows)
    for first in range(0, len(rows), size):
        block = rows[first : first + size]
        departures[first : first + size] = block - level.value
        level.add(block, np.zeros(plan.channels, bool))
    return departures, level.value
