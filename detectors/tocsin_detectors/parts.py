"""Making a finding from its channels' ratios to their limits, and taking a part of one."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Mask
from tocsin_detectors.decisions import Finding
from tocsin_detectors.ranges import Range, runs

_CORE = 0.7  # of a place's peak: only the channels above this decide where its centre is


def located(ratios: NDArray[Any], start: int, threshold: float) -> Finding:
    """One place on a fibre, whose `ratios` begin at channel `start` and are somewhere over 1.

    Its centre is the weighted mean of the channels around its peak.
    """
    here = ratios.astype(np.float64)
    peak, over = int(here.argmax()), start + np.flatnonzero(here >= 1)
    first, last = next(run for run in runs(here >= _CORE * here[peak], 2) if run[1] >= peak)
    weights = np.maximum(here[first : last + 1] - _CORE * here[peak], 0)
    centre = start + first + float(weights @ np.arange(len(weights)) / weights.sum())
    channels, skirt = (int(over[0]), int(over[-1])), (start, start + len(here) - 1)
    return Finding(channels, threshold * float(here[peak]), centre, skirt=skirt, ratios=here)


def within(finding: Finding, channels: Range) -> Finding | None:
    """The part of a fibre's finding that lies in these channels, if any of it is over the limit."""
    assert finding.ratios is not None
    start = max(channels[0], finding.extent[0])
    ratios = finding.ratios[start - finding.extent[0] : max(0, channels[1] + 1 - finding.extent[0])]
    if not (len(ratios) and ratios.max() >= 1):
        return None
    part = located(ratios, start, finding.score / float(finding.ratios.max()))
    return replace(part, details=finding.details, forced=finding.forced)


def among(finding: Finding, sensors: Mask) -> Finding | None:
    """The same for separate sensors. `sensors` has an entry for every channel."""
    assert finding.ratios is not None
    first, last = finding.extent
    ratios = finding.ratios * sensors[first : last + 1]
    if not len(over := np.flatnonzero(ratios >= 1)):
        return None
    shares = {sensor: share for sensor, share in (finding.shares or {}).items() if sensors[sensor]}
    total = sum(shares.values())
    return replace(
        finding,
        channels=(first + int(over[0]), first + int(over[-1])),
        score=finding.score * float(ratios.max() / finding.ratios.max()),
        shares={sensor: share / total for sensor, share in shares.items()} if total else None,
        skirt=finding.extent,
        ratios=ratios,
    )


def over_limit(finding: Finding) -> set[int]:
    """Those of its `channels` at which it is over the limit."""
    named = set(range(finding.channels[0], finding.channels[1] + 1))
    if finding.ratios is None:
        return named
    return named & set((finding.extent[0] + np.flatnonzero(finding.ratios >= 1)).tolist())
