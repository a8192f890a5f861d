"""How fast the strongest point of an alarm moves along the fibre."""

from collections import deque

import numpy as np

from tocsin_drivers.block import NS

_EVERY_NS = NS // 4
_POINTS = 48
_LEAST_S = 2.0
_LEAST_CHANNELS = 4.0
_STRAIGHT = 10  # the distance covered, over the typical departure from a steady pace


class Track:
    def __init__(self) -> None:
        self._points: deque[tuple[int, float]] = deque(maxlen=_POINTS)

    def add(self, time_ns: int, channel: float) -> None:
        if not self._points or time_ns - self._points[-1][0] >= _EVERY_NS:
            self._points.append((time_ns, channel))

    def speed(self) -> float | None:
        """In channels a second, or None unless the track is a steady movement.

        The median of the slopes between all pairs of points (Theil and Sen), since the strongest
        point jumps whenever something else is louder for a moment.
        """
        if len(self._points) < 6:
            return None
        times = np.array([time_ns - self._points[0][0] for time_ns, _ in self._points]) / NS
        channels = np.array([channel for _, channel in self._points])
        early, late = np.triu_indices(len(times), 1)
        speed = float(np.median((channels[late] - channels[early]) / (times[late] - times[early])))
        offsets = channels - speed * times
        scatter = float(np.median(np.abs(offsets - np.median(offsets))))
        steady = abs(speed) * times[-1] >= max(_LEAST_CHANNELS, _STRAIGHT * scatter)
        return speed if steady and times[-1] >= _LEAST_S else None
