"""A sensor's rails: the lowest and highest values that it can give, at which swings are clipped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.ranges import runs

_HELD = 8  # so many samples in a row at a sensor's extreme value show a rail
# A sensor must also have given this many different values, since a coarse one rests at its extremes
# by chance.
_LEAST_VALUES = 256


@dataclass(frozen=True, slots=True)
class Rails:
    """How far each sensor can swing from its level, which is infinite if its range is unknown."""

    down: Floats
    up: Floats

    @staticmethod
    def of(level: Floats, stated: Sequence[tuple[float, float]] | None, seen: Floats) -> "Rails":
        """The nearer of the `stated` rails, and those `seen` by `clipped_at`."""
        low, high = np.array(stated or [(-np.inf, np.inf)] * len(level), float).T
        low, high = np.maximum(low, seen[0]), np.minimum(high, seen[1])
        return Rails(np.maximum(level - low, 0), np.maximum(high - level, 0))

    def clip(self, amplitudes: Floats | float) -> Floats:
        """The swing that is left of each amplitude after clipping."""
        both_ways = np.minimum(amplitudes, self.down) + np.minimum(amplitudes, self.up)
        return np.asarray(both_ways / 2)

    def unclip(self, swings: Floats) -> Floats:
        """The inverse of `clip`. Beyond the rails, it goes on as if there were only the nearer."""
        return np.asarray(np.maximum(swings, 2 * swings - np.minimum(self.down, self.up)))


def clipped_at(rows: Floats) -> Floats:
    """Each sensor's lowest and highest rail, where it was seen held at one, and else infinite.

    A table does not say where its rails are, and a sensor that fills its range must not pass for
    one that could swing further.
    """
    rails = np.array([[-np.inf], [np.inf]]).repeat(rows.shape[1], axis=1)
    for sensor, column in enumerate(rows.T):
        for side, extreme in enumerate((np.fmin.reduce(column), np.fmax.reduce(column))):
            held = any(last + 1 - first >= _HELD for first, last in runs(column == extreme))
            if held and len(np.unique(column)) >= _LEAST_VALUES:
                rails[side, sensor] = extreme
    return rails
