"""When a detector that still makes decisions may nevertheless not say `clear`."""

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Mask
from tocsin_detectors.health.flags import Flag, Flags, channels_with, unhearing

_TAMPERED = {
    Flag.CUT: "the fibre is cut, which has lost {lost}",
    Flag.COVERED: "the noise has gone from {lost}, as if covered",
    Flag.REPEATING: "an earlier signal is being replayed on {lost}",
}


def impairment(flags: Flags, expected: Mask) -> str | None:
    """The reason, if there has been tampering or most of the `expected` channels cannot hear."""
    whole = formatting.count(int(expected.sum()), "channel")
    for flag, reason in _TAMPERED.items():
        if lost := np.count_nonzero(channels_with(flags, [flag], len(expected)) & expected):
            return reason.format(lost=f"{lost:,} of {whole}")
    lost = np.count_nonzero(unhearing(flags, len(expected)) & expected)
    if 2 * lost > expected.sum():
        return f"{lost:,} of {whole} cannot hear what must be caught"
    return None
