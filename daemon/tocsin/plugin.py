"""What another package needs to add a detector or a source. docs/python.md has examples."""

from tocsin.site.detectors.base import SeriesSettings
from tocsin.site.sources.base import Source
from tocsin.site.values import SettingError
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.decisions import Finding
from tocsin_detectors.series.method import Family, Method
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.receiver import Link

__all__ = [
    "Block",
    "CalibrationError",
    "Family",
    "Finding",
    "Layout",
    "Link",
    "Method",
    "SeriesSettings",
    "SettingError",
    "Source",
]
