"""The evidence about one disturbance, and what it has been judged to be."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Literal, cast

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.causes.vehicle import Vehicle
from tocsin_detectors.decisions import Finding
from tocsin_detectors.ranges import Range

Cause = Literal["vehicle", "footsteps", "strikes", "machine", "widespread", "unknown"]

_EVERY_S, _POINTS = 0.25, 60
_VOTES = 14  # recent judgements, so that a source's last moments do not have the last word
_WALKING_MPS, _LEAST_WALK_S, _LEAST_WALK_M = 0.4, 3.0, 3.0


@dataclass(slots=True, eq=False)
class Case:
    """Places are in metres from the first channel."""

    started_s: float
    seen_s: float = 0.0
    first_m: float | None = None
    metres: float = 0.0
    span: Range = (0, 0)  # the channels that were last over their limit
    core_m: float = 0.0  # the length of its loudest part
    width_m: float = 0.0  # the most that it has been
    top: float = 0.0  # its highest score over its limit
    widespread: bool = False
    struck_s: float = -np.inf  # when the test for repeated strikes last found it
    struck_score: float = 0.0  # that test's highest, while it alone told the place
    struck_centre: float | None = None  # the channel at which that was
    loud_s: float = -np.inf  # when its level itself was last over the limit
    vehicle: Vehicle | None = None
    settled: bool = False  # it is known not to be a vehicle
    cause: Cause = "unknown"
    pace: float | None = None  # in m/s, when it was last seen to walk
    beats_per_s: float | None = None
    band_levels: Floats | None = None  # summed over its life
    _points: deque[tuple[float, float, float]] = field(
        default_factory=lambda: deque(maxlen=_POINTS)
    )
    _votes: deque[Cause] = field(default_factory=lambda: deque(maxlen=_VOTES))

    @staticmethod
    def of(time_s: float, vehicle: Vehicle | None, finding: Finding) -> "Case":
        """A new one, with the cause that is plain from its first finding, if there is one."""
        cause = cast(Cause, finding.cause or "unknown")
        return Case(time_s, vehicle=vehicle, cause="vehicle" if vehicle else cause)

    def place(self, time_s: float, metres: float, middle_m: float) -> None:
        """It is loudest at `metres`, and its extent has its middle at `middle_m`."""
        self.seen_s, self.metres = time_s, metres
        self.first_m = metres if self.first_m is None else self.first_m
        if not self._points or time_s - self._points[-1][0] >= _EVERY_S:
            self._points.append((time_s, metres, middle_m))

    def vote(self, cause: Cause) -> None:
        if cause != "unknown" or self._votes:
            self._votes.appendleft(cause)
            self.cause = Counter(self._votes).most_common(1)[0][0]

    def walking_mps(self) -> float | None:
        return self.pace_mps(_POINTS * _EVERY_S, _LEAST_WALK_S)

    def pace_mps(self, seconds: float, least_s: float) -> float | None:
        """Its pace in the last `seconds`, if each third of its places lies beyond the one before.

        Its extent must move too, since the loudest point of a wide source wanders about within it.
        """
        points = np.array([each for each in self._points if each[0] >= self.seen_s - seconds])
        if len(points) < 6 or points[-1, 0] - points[0, 0] < least_s:
            return None
        thirds = np.array([np.median(part, axis=0) for part in np.array_split(points, 3)])
        times, metres, middles = np.diff(thirds, axis=0).T
        pace = float(metres.sum() / times.sum())
        steadily = (metres / times * np.sign(pace) >= abs(pace) / 4).all()
        far = abs(metres.sum()) >= _LEAST_WALK_M and abs(pace) >= _WALKING_MPS
        return pace if far and steadily and middles.sum() / metres.sum() >= 0.4 else None
