"""The names that a new detector needs, gathered from the modules that define them."""

from tocsin_detectors.arrays import Arrays, Floats, Mask, Samples
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.decisions import Decisions, Finding
from tocsin_detectors.guarantee.quiet import Disturbance
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.protocols import Detector

__all__ = [
    "Arrays",
    "Calibration",
    "CalibrationError",
    "Decisions",
    "Detector",
    "Disturbance",
    "Finding",
    "Floats",
    "Mask",
    "Samples",
    "Verdict",
]
