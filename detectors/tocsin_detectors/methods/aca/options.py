"""The settings of `aca` that bear on watching, and not on a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass

from tocsin_detectors.arrays import Floats, Mask


@dataclass(frozen=True, slots=True)
class Options:
    """See the keys of the same names in docs/keys.md."""

    must_catch: Floats  # for each channel, in dB over the quiet level
    places: Mapping[str, Mask]  # where each of its values holds, if it is stated by zone
    fade_s: float  # for which a channel that alone has fallen quiet keeps its baseline
    reach: int  # `merge_m`, in channels
    adapt: bool
