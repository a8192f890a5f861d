"""How fast the strongest point of an alarm moves along the fibre."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_drivers.block import NS

# A track keeps four points a second for 12 s. A longer one would be steadier, but slower to follow
# a change of pace.
_EVERY_NS = NS // 4
_POINTS = 48
# Over less time or fewer channels than these, a jittering source could pass for a moving one.
_LEAST_S = 2.0
_LEAST_CHANNELS = 4.0
# The distance covered must be this many times the typical departure from a steady pace.
_STRAIGHT = 10


class Track:
    """The recent positions of one alarm's strongest point, from which its speed is measured."""

    def __init__(self) -> None:
        self._points: deque[tuple[int, float]] = deque(maxlen=_POINTS)
        self._longest = 0.0
        self.typical: float | None = None  # the speed over the longest steady stretch so far

    def add(self, time_ns: int, channel: float) -> None:
        if not self._points or time_ns - self._points[-1][0] >= _EVERY_NS:
            self._points.append((time_ns, channel))

    def measure(self) -> float | None:
        """Channels a second over the longest recent stretch that is steady, if one is."""
        times = np.array([time_ns - self._points[0][0] for time_ns, _ in self._points]) / NS
        channels = np.array([channel for _, channel in self._points])
        for count in (_POINTS, _POINTS // 2, _POINTS // 4):
            if found := _steady(times[-count:], channels[-count:]):
                speed, covered = found
                if covered >= self._longest:
                    self._longest, self.typical = covered, speed
                return speed
        return None


def _steady(times: Floats, channels: Floats) -> tuple[float, float] | None:
    """The speed and the channels covered, if the points lie on a line.

    The speed is the median of the slopes between all pairs of points (Theil and Sen), since the
    strongest point jumps whenever something else is louder for a moment.
    """
    if len(times) < 8 or (seconds := float(times[-1] - times[0])) < _LEAST_S:
        return None
    early, late = np.triu_indices(len(times), 1)
    speed = float(np.median((channels[late] - channels[early]) / (times[late] - times[early])))
    offsets = channels - speed * times
    scatter = float(np.quantile(np.abs(offsets - np.median(offsets)), 0.75))
    covered = abs(speed) * seconds
    return (speed, covered) if covered >= max(_LEAST_CHANNELS, _STRAIGHT * scatter) else None
