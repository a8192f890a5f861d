"""What a scorer is told when the record of its background has moved a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from tocsin_detectors.guarantee.threshold import Threshold


@dataclass(frozen=True, slots=True)
class Tuning:
    """How one of a scorer's `tests` stands now, compared with its calibration."""

    threshold: Threshold  # with the value, the tail and the verdict that hold now
    factor: float = 1.0  # its value over the calibrated one; a score is a power, not an amplitude
    level: float = 1.0  # the steady background's mean score, over the calibrated one
    floor_factor: float = 1.0  # what a derived `must_catch` is multiplied by, as an amplitude
    quietest: float = 1.0  # the lowest `level` that is usual at some time of day


@runtime_checkable
class Tunable(Protocol):
    """A scorer whose thresholds can follow the background. Any other stays as calibrated."""

    def retune(self, tunings: Sequence[Tuning]) -> None:
        """Decide by these from the next push on. There is one for each of the scorer's `tests`.

        The `tests` themselves stay as calibrated. In the audit's entries the levels stay on the
        calibration's scale, and the peaks are over the threshold of the tuning. Whatever reaches
        `must_catch` must still alarm.
        """
