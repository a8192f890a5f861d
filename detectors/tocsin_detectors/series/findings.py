"""A slower detector's findings, each with its channels' ratios so that a shelf can divide it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.decisions import Finding
from tocsin_detectors.evidence import Columns

_MOST_NAMED = 8  # channels in one alarm


def placed(finding: Finding, ratios: Floats, columns: Columns) -> Finding:
    """A method's own finding, with the ratios of the channels that it names.

    Where a test covers several, each answers for its own share and those that are smaller.
    """
    named, (first, last) = np.zeros(columns.channels), finding.channels
    if finding.shares:
        channels, shares = np.array(list(finding.shares)), np.array(list(finding.shares.values()))
        alone = columns.by_channel(ratios * columns.alone)[channels]
        joint = finding.score * ((shares <= shares[:, None]) @ shares) / shares.sum()
        named[channels] = np.where(alone > 1, alone, joint)
    else:
        named[first : last + 1] = columns.by_channel(ratios)[first : last + 1]
    return replace(finding, ratios=named[finding.extent[0] : finding.extent[1] + 1])


def unnamed(ratios: Floats, found: Sequence[Finding]) -> Floats:
    """The ratios of the channels that are in none of these findings, and 0 for the others."""
    ratios = ratios.copy()
    for each in found:
        assert each.ratios is not None
        ratios[..., each.extent[0] + np.flatnonzero(each.ratios > 1)] = 0
    return ratios


def of_channels(ratios: Floats, tests: Sequence[str] = ()) -> tuple[Finding, ...]:
    """Any finding of the tests that are no part of the method. `ratios` is `[test, channel]`."""
    best = np.minimum(ratios.max(axis=0), 1e100)
    if not len(over := np.flatnonzero(best > 1)):
        return ()
    named = np.sort(over[np.argsort(-best[over], kind="stable")[:_MOST_NAMED]]).tolist()
    failed = [name for name, each in zip(tests, ratios, strict=False) if each.max() > 1]
    finding = Finding(
        (int(over[0]), int(over[-1])),
        float(best.max()),
        shares={channel: float(best[channel] / best[over].sum()) for channel in named},
        skirt=(0, len(best) - 1),  # all is one alarm, wherever it spreads
        details={"tests": failed} if failed else None,
        ratios=best,
    )
    return (finding,)
