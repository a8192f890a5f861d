"""Which readings make up the sets whose densities are estimated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tocsin_detectors.arrays import Mask

LEAST_POINTS = 8  # a set with fewer is not scored, since each half must give a density
_FITTED_VALUES = 2**19  # the most in all the sets of one fit, which bounds its time and memory


@dataclass(frozen=True, slots=True)
class Plan:
    """The resolved settings, which say how readings are gathered into sets.

    Across sensors there is one test, whose set is a moment's readings, and a decision takes the
    mean of the last `window` such estimates. Along time each sensor is a test, whose set is its
    last `window` readings.
    """

    names: tuple[str, ...]  # of the channels
    across: bool
    window: int
    step: int = 1
    trend: int = 0  # rows; 0 for no detrending
    dimensions: int = 1  # adjacent channels that make one sensor's point
    k: int | None = None
    bounds: tuple[tuple[float, float], ...] | None = None  # for each dimension
    resolution: float | None = None

    @property
    def channels(self) -> int:
        return len(self.names)

    @property
    def sensors(self) -> int:
        return self.channels // self.dimensions

    @property
    def tests(self) -> int:
        return 1 if self.across else self.sensors

    @property
    def points(self) -> int:
        """The number of points in a set from which nothing is missing."""
        return self.sensors if self.across else self.window

    @property
    def least_points(self) -> int:
        """The fewest points with which a set is still scored."""
        return max(LEAST_POINTS, self.points // (4 if self.across else 2))

    @property
    def rows(self) -> int:
        """The number of rows that one decision covers."""
        return self.window * self.step if self.across else self.window

    @property
    def least_rows(self) -> int:
        return max(4 * self.rows, 32 * self.step)

    @property
    def most_rows(self) -> int:
        per_row = self.tests * self.points * self.dimensions**2 / self.step
        return max(self.least_rows, min(20_000, math.ceil(_FITTED_VALUES / per_row)))

    @property
    def covers(self) -> Mask:
        if self.across:
            return np.ones((1, self.channels), bool)
        return np.repeat(np.eye(self.sensors, dtype=bool), self.dimensions, axis=1)

    def structure(self) -> dict[str, Any]:
        keys = ("across", "window", "step", "trend", "dimensions", "k", "resolution")
        bounds = self.bounds and [list(pair) for pair in self.bounds]
        return {key: getattr(self, key) for key in keys} | {"bounds": bounds}

    def describe(self) -> str:
        shape = f", in {self.dimensions} dimensions" if self.dimensions > 1 else ""
        if self.across:
            return f"across {self.sensors:,} sensors{shape}; the mean of {self.window} moments"
        return f"along each sensor's last {self.window:,} readings{shape}"
