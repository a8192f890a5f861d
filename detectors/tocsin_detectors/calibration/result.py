"""What learning ends with: a calibration, or the reason why there is none."""

from dataclasses import dataclass
from typing import Any

from tocsin_detectors.arrays import Arrays
from tocsin_detectors.guarantee.quiet import Disturbance


class CalibrationError(Exception):
    """The data cannot give a calibration. The message is one line, written for the user."""


@dataclass(frozen=True, slots=True)
class Calibration:
    """What was learnt. It is independent of the budget, which may change without relearning."""

    arrays: Arrays
    facts: dict[str, Any]  # plain JSON
    disturbances: tuple[Disturbance, ...] = ()
    added: frozenset[str] = frozenset()  # the arrays that an earlier format lacked
