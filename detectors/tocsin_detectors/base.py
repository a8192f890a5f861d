"""What every detector takes and gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.ranges import Range

if TYPE_CHECKING:
    from tocsin_detectors.portrait import Portrait

Samples = NDArray[Any]  # [time, channel] of int16, float32 or float64; not finite means missing
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]

# What can be said of a channel.
FAULTS = ("silent", "stuck", "railed", "repeating", "lossy", "uncalibrated")
WARNINGS = ("partial_repeats",)
DRIFTS = ("louder", "quieter", "level")
MASKED = "masked"
FAULT_S = 5.0  # how long a fault must last to count


class CalibrationError(Exception):
    """The data cannot give a calibration. The message is one line, written for the user."""


@dataclass(frozen=True, slots=True)
class Verdict:
    """How far the budget can be trusted, and why."""

    grade: Literal["observed", "modelled", "unsupported"]
    reason: str


NOT_CALIBRATED = Verdict("unsupported", "not calibrated yet")


@dataclass(frozen=True, slots=True)
class Finding:
    """One place that is over the threshold."""

    channels: Range
    score: float
    centre: float | None = None  # the channel where it is strongest, if channels lie in a line
    shares: Mapping[int, float] | None = None  # each sensor's part of the score
    skirt: Range | None = None  # with the channels around it that are raised, but not over
    zones: tuple[str, ...] = ()  # where a detector knows them by name rather than by place
    details: Mapping[str, Any] | None = None  # further keys for the alarm, as plain JSON


@dataclass(slots=True)
class Decision:
    row: int  # the deciding one, among the samples just pushed
    score: float  # NaN: too few usable sensors to decide
    threshold: float
    findings: tuple[Finding, ...] = ()
    absorbed: tuple[Range, ...] = ()  # channels that have just been masked
    unusable: Mask | None = field(default=None, compare=False)  # channels that had no say
    # Where channels lie in a line, each one's score over its limit. NaN for an unusable one.
    profile: NDArray[np.float32] | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Condition:
    """A change in the guarantee, or in what is wrong with which channels."""

    row: int = field(compare=False)
    verdict: Verdict
    flags: Mapping[str, tuple[Range, ...]]


@dataclass(frozen=True, slots=True)
class Disturbance:
    """A stretch of a calibration's rows that was not quiet, and was left out."""

    first_row: int
    last_row: int
    brief: bool  # too short for a person: such spikes may be part of the noise


@dataclass(frozen=True, slots=True)
class Calibration:
    """What was learnt. It is independent of the budget, which may change without relearning."""

    arrays: Arrays
    facts: dict[str, Any]  # plain JSON
    disturbances: tuple[Disturbance, ...] = ()


class Detector(Protocol):
    """Learns from what is pushed until it is armed, and decides from then on.

    The output must not depend on how the samples are cut into pushes.
    """

    warm_up_s: float  # from a gap to the next decision
    least_learn_s: float
    period_s: float  # between decisions
    cadence: int  # decisions come only after multiples of this many rows since a gap
    reach: int  # findings this many channels apart, or fewer, belong together

    def structure(self) -> dict[str, Any]:
        """The settings that a calibration is tied to, as plain JSON."""

    def push(self, samples: Samples) -> list[Decision | Condition]: ...

    def gap(self) -> None:
        """The next samples do not follow on from the last."""

    def fit(self) -> Calibration:
        """Finish learning, or raise `CalibrationError` and start again."""

    def arm(self, calibration: Calibration) -> Condition: ...

    def threshold(self) -> float:
        """Once armed, and with every calibrated channel working."""

    def explain(self) -> list[tuple[str, str]]:
        """The armed calibration as labelled lines of plain words."""

    def portrait(self) -> "Portrait":
        """And as numbers to draw."""

    def checkpoint(self) -> Arrays:
        """Whatever has adapted since the calibration."""

    def resume(self, checkpoint: Arrays) -> None: ...
