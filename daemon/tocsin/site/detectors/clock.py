"""The site's wall clock, as a column for the detectors that go by the time of day."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from tocsin_detectors.arrays import Samples
from tocsin_drivers.block import NS, Block

_QUARTER_S = 900  # clocks change only on a quarter of an hour


def with_wall_clock(block: Block, time_zone: str | None) -> Samples:
    """The samples, and then the whole seconds since the start of 1970 on that zone's clock."""
    since_s = (block.first_row + np.arange(len(block.samples))) / block.rate_hz
    # The millisecond keeps a rounded time from falling into the period before.
    seconds = np.floor(block.origin_ns / NS + since_s + 1e-3)
    if time_zone:
        quarters, which = np.unique(seconds // _QUARTER_S, return_inverse=True)
        zone = ZoneInfo(time_zone)
        offsets = (datetime.fromtimestamp(q * _QUARTER_S, zone).utcoffset() for q in quarters)
        seconds += np.array([each.total_seconds() if each else 0 for each in offsets])[which]
    return np.column_stack([block.samples, seconds])
