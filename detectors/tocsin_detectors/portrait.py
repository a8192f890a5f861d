"""What a report can draw of a calibration."""

from dataclasses import dataclass, field

from tocsin_detectors.base import Floats
from tocsin_detectors.guarantee.threshold import Threshold


@dataclass(frozen=True, slots=True)
class Portrait:
    tails: dict[str, Threshold]  # by what their scores are
    by_channel: dict[str, Floats] = field(default_factory=dict)  # by title
