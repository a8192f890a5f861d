"""The settings of `aca` that bear on watching, and not on a calibration."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Options:
    """See the keys of the same names in docs/aca.md."""

    must_catch: float  # in dB over the quiet level
    fade_s: float  # for which a channel that alone has fallen quiet keeps its baseline
    reach: int  # `merge_m`, in channels
    adapt: bool
