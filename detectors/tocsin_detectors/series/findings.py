"""The findings of a slower detector that do not come from its method's own tests.

Each has its ratio to its limit as its score.
"""

from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.decisions import Finding
from tocsin_detectors.series.slots import STATISTICS

_MOST_NAMED = 8  # channels in one alarm


def forced(ratios: Floats) -> Finding:
    """The finding for jumps that reach `must_catch`, from each channel's ratio to its floor."""
    return replace(_finding(ratios), forced=True)


def unusual(ratios: Floats) -> Finding:
    """The finding for channels that left their patterns. `ratios` is `[statistic, channel]`."""
    tests = [name for name, each in zip(STATISTICS, ratios, strict=True) if each.max() >= 1]
    return replace(_finding(ratios.max(axis=0)), details={"tests": tests})


def _finding(ratios: Floats) -> Finding:
    over, ratios = np.flatnonzero(ratios >= 1), np.minimum(ratios, 1e100)
    named = np.sort(over[np.argsort(-ratios[over], kind="stable")[:_MOST_NAMED]]).tolist()
    return Finding(
        (int(over[0]), int(over[-1])),
        float(ratios.max()),
        shares={channel: float(ratios[channel] / ratios[over].sum()) for channel in named},
        skirt=(0, len(ratios) - 1),  # all is one alarm, wherever it spreads
    )
