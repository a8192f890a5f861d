"""From each channel's score over its limit to the places where something is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.decisions import Finding
from tocsin_detectors.ranges import Range, runs

Ratios = NDArray[Any]

_SKIRT = 0.5  # of the limit: noise is hardly ever this high, so it joins what lies on either side
_CORE = 0.7  # of a place's peak: only the channels above this decide where its centre is
_MOST_PLACES = 32  # more at once are one thing that shakes the whole fibre
# The whole fibre counts as raised when four channels in five are at this share of their limit.
_RAISED = 0.12
_LEAST_CHANNELS = 64  # with fewer, one local source could pass for a rise of the whole fibre
_SAMPLE = 256  # channels that suffice for the quantiles


def findings(ratios: Ratios, threshold: float, reach: int) -> tuple[Finding, ...]:
    """Group the channels that are over their limit into places.

    `ratios` holds each channel's score divided by its limit. A place may have breaks of up to
    `reach` channels. Very many places, or several that cover most of the fibre, become one.
    """
    over = np.flatnonzero(ratios >= 1)
    if not len(over):
        return ()
    if whole := _raised_all_along(ratios):
        return (_finding(ratios, whole, whole, threshold),)
    skirts = np.array(runs(ratios >= _SKIRT, reach))
    skirts = skirts[np.unique(skirts[:, 0].searchsorted(over, "right") - 1)]
    covered = np.sum(skirts[:, 1] + 1 - skirts[:, 0])
    if len(skirts) > _MOST_PLACES or (len(skirts) > 3 and covered > len(ratios) / 2):
        skirts = np.array([[skirts[0, 0], skirts[-1, 1]]])
    firsts = over[over.searchsorted(skirts[:, 0])].tolist()
    lasts = over[over.searchsorted(skirts[:, 1], "right") - 1].tolist()
    return tuple(
        _finding(ratios, (first, last), (start, stop), threshold)
        for first, last, (start, stop) in zip(firsts, lasts, skirts.tolist(), strict=True)
    )


def _raised_all_along(ratios: Ratios) -> Range | None:
    """The range of a rise along the whole fibre, or None if something local stands out.

    When the whole fibre rises, its most sensitive channels cross first, at scattered places, and
    would otherwise each raise an alarm.
    """
    working = ratios[ratios != 0]
    if len(working) < _LEAST_CHANNELS:
        return None
    sample = np.sort(working[:: max(1, len(working) // _SAMPLE)])
    low, middle, high = (sample[int(share * len(sample))] for share in (0.2, 0.5, 0.9))
    stands_out = ratios.max() > high + 4 * (high - middle)
    if low < _RAISED or high >= 1 or stands_out:
        return None
    raised = np.flatnonzero(ratios >= middle)
    return int(raised[0]), int(raised[-1])


def _finding(ratios: Ratios, channels: Range, skirt: Range, threshold: float) -> Finding:
    """One place, whose centre is the weighted mean of the channels around its peak."""
    here = ratios[skirt[0] : skirt[1] + 1].astype(np.float64)
    peak = int(here.argmax())
    first, last = next(run for run in runs(here >= _CORE * here[peak], 2) if run[1] >= peak)
    weights = np.maximum(here[first : last + 1] - _CORE * here[peak], 0)
    centre = skirt[0] + first + float(weights @ np.arange(len(weights)) / weights.sum())
    return Finding(channels, threshold * float(here[peak]), centre, skirt=skirt)
