"""A line on the earth, measured in metres."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The WGS 84 ellipsoid, which GeoJSON's coordinates are on.
_EQUATORIAL_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3
_AS_NEAR_M = 3.0  # a survey cannot tell apart two parts of a line that are this close


class Point(NamedTuple):
    """In degrees, and in GeoJSON's order."""

    longitude: float
    latitude: float


def _metres_a_degree(latitude: float) -> tuple[float, float]:
    """Eastwards and northwards."""
    flattened = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(latitude)) ** 2
    across = math.radians(_EQUATORIAL_RADIUS_M / math.sqrt(flattened))
    return across * math.cos(math.radians(latitude)), across * (
        1 - _ECCENTRICITY_SQUARED
    ) / flattened


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180


def offset_m(origin: Point, point: Point) -> tuple[float, float]:
    """Metres east and north. The earth is taken as flat between the two, as it is along a cable."""
    east, north = _metres_a_degree((origin.latitude + point.latitude) / 2)
    return (
        east * _wrapped(point.longitude - origin.longitude),
        north * (point.latitude - origin.latitude),
    )


def distance_m(one: Point, other: Point) -> float:
    return math.hypot(*offset_m(one, other))


class Line:
    """Straight from each point to the next. A place on it is given in metres from its start."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.points = points
        self.along_m = np.cumsum([0.0, *map(distance_m, points, points[1:])])
        self.length_m = float(self.along_m[-1])
        longitudes, self._latitudes = np.array(points).T.copy()
        self._longitudes = np.unwrap(longitudes, period=360)

    def at(self, along_m: float) -> Point:
        """A place beyond an end is given as that end."""
        longitude = float(np.interp(along_m, self.along_m, self._longitudes))
        return Point(_wrapped(longitude), float(np.interp(along_m, self.along_m, self._latitudes)))

    def nearest(self, point: Point) -> tuple[float, list[float]]:
        """How far the point is from the line, and each place where the line comes that close.

        There are several where it closes on itself, or runs out and back.
        """
        ends = np.array([offset_m(point, each) for each in self.points])
        steps = np.diff(ends, axis=0)
        squared = np.maximum((steps**2).sum(axis=1), 1e-12)
        shares = np.clip(-(ends[:-1] * steps).sum(axis=1) / squared, 0, 1)
        away = np.hypot(*(ends[:-1] + shares[:, None] * steps).T)
        along = self.along_m[:-1] + shares * np.diff(self.along_m)
        close = np.flatnonzero(away <= away.min() + _AS_NEAR_M)
        reach = 2 * (away.min() + _AS_NEAR_M)
        passes = np.split(close, np.flatnonzero(np.diff(along[close]) > reach) + 1)
        return float(away.min()), [float(along[each[away[each].argmin()]]) for each in passes]
