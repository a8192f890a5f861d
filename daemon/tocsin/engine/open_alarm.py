"""One disturbance, from its first finding to its end."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.motion import Track
from tocsin.engine.summary import AlarmSummary
from tocsin.events import SuppressedState
from tocsin_detectors.causes.case import Case
from tocsin_detectors.decisions import Finding
from tocsin_detectors.ranges import Range


class Told(IntEnum):
    """How subscribers know of a disturbance. It only ever moves up."""

    NOT_YET = 0  # its cause, which may be routine, is still being decided
    AS_ACTIVITY = 1
    AS_ALARM = 2


@dataclass(slots=True, eq=False)
class OpenAlarm:
    """What the engine keeps about it."""

    id: str
    summary: AlarmSummary
    peak: Finding
    latest: Finding
    threshold: float  # at its latest finding
    reported: Finding  # in its last event
    reported_ns: int
    reported_ratio: float  # the highest reported score, over its threshold
    reported_speed: float = 0.0
    reported_cause: str | None = None
    told: Told = Told.NOT_YET
    suppressed: SuppressedState | None = None  # why it is activity, if not for its cause
    seen_ns: int = 0  # when it was last over the threshold
    quiet_decisions: int = 0  # since then
    key_channels: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    widest: int = 0  # the most channels that it has covered in one piece
    recent: dict[Range, int] = field(default_factory=dict)  # where it was lately, and when
    zones: dict[str, int] = field(default_factory=dict)  # the same for zones
    track: Track = field(default_factory=Track)
    case: Case | None = None  # along a fibre, the evidence for its cause
    tampering: bool = False  # then it has no `recent` places, so no finding joins it

    @property
    def cause(self) -> str | None:
        return self.case.cause if self.case else None
