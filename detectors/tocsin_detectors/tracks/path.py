"""Where one disturbance has lately been, and how fast it moves. Places are in metres."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats

# A path keeps four points a second for 15 s. A longer one would be steadier, but slower to follow
# a change of pace.
_EVERY_S, _POINTS = 0.25, 60
# Over less time or fewer channels than these, a jittering source could pass for a moving one.
_LEAST_S, _LEAST_CHANNELS = 2.0, 4.0
_STRAIGHT = 10  # the distance covered must be this many times the departure from a steady pace
_WALKING_MPS, _LEAST_WALK_M = 0.4, 3.0


class Path:
    """The recent places of a disturbance's strongest point, and of the middle of its extent."""

    def __init__(self, spacing_m: float) -> None:
        self._points: deque[tuple[float, float, float]] = deque(maxlen=_POINTS)
        self._least_m, self._longest_m = _LEAST_CHANNELS * spacing_m, 0.0
        self.typical_mps: float | None = None  # over the longest steady stretch so far

    def add(self, time_s: float, metres: float, middle_m: float) -> None:
        if not self._points or time_s - self._points[-1][0] >= _EVERY_S - 1e-4:
            self._points.append((time_s, metres, middle_m))

    def steady_mps(self) -> float | None:
        """Its speed over the longest recent stretch in which it kept to a straight line."""
        for seconds in (12, 6, 3):
            if len(points := self._last(seconds)) < 8 or np.ptp(points[:, 0]) < _LEAST_S:
                continue
            speed, scatter = _line(points[:, 0] - points[0, 0], points[:, 1])
            covered = abs(speed) * float(np.ptp(points[:, 0]))
            if covered >= max(self._least_m, _STRAIGHT * scatter):
                if covered >= self._longest_m:
                    self._longest_m, self.typical_mps = covered, speed
                return speed
        return None

    def pace_mps(self, seconds: float, least_s: float) -> float | None:
        """Its pace in the last `seconds`, if each third of its places lies beyond the one before.

        Its extent must move too, since the loudest point of a wide source wanders about within it.
        """
        if len(points := self._last(seconds)) < 6 or np.ptp(points[:, 0]) < least_s:
            return None
        thirds = np.array([np.median(part, axis=0) for part in np.array_split(points, 3)])
        times, metres, middles = np.diff(thirds, axis=0).T
        pace = float(metres.sum() / times.sum())
        steadily = (metres / times * np.sign(pace) >= abs(pace) / 4).all()
        far = abs(metres.sum()) >= _LEAST_WALK_M and abs(pace) >= _WALKING_MPS
        return pace if far and steadily and middles.sum() / metres.sum() >= 0.4 else None

    def _last(self, seconds: float) -> Floats:
        return np.array([each for each in self._points if each[0] > self._points[-1][0] - seconds])


def _line(times: Floats, metres: Floats) -> tuple[float, float]:
    """The speed, and the typical departure from it.

    The speed is the median of the slopes between all pairs of points (Theil and Sen), since the
    strongest point jumps whenever something else is louder for a moment.
    """
    early, late = np.triu_indices(len(times), 1)
    speed = float(np.median((metres[late] - metres[early]) / (times[late] - times[early])))
    offsets = metres - speed * times
    return speed, float(np.quantile(np.abs(offsets - np.median(offsets)), 0.75))
