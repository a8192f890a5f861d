"""The plain detectors that Tocsin is measured against, on `[time, channel]` arrays.

Each has a statistic, and a limit for each channel that is set from the background which Tocsin
calibrates on: a `margin` times the largest value that the statistic reached there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from obspy.signal.trigger import recursive_sta_lta

Statistic = Callable[[NDArray[Any]], NDArray[np.float64]]


@dataclass(frozen=True)
class Peer:
    """A statistic of the samples, and each channel's limit on it."""

    statistic: Statistic
    limits: NDArray[np.float64]
    rate_hz: float

    @staticmethod
    def fit(statistic: Statistic, quiet: NDArray[Any], rate_hz: float, margin: float) -> "Peer":
        return Peer(statistic, margin * statistic(quiet).max(axis=0), rate_hz)

    def crossings(self, samples: NDArray[Any]) -> NDArray[np.float64]:
        """The seconds at which any channel is over its limit. `common.onsets` joins them."""
        return np.flatnonzero((self.statistic(samples) > self.limits).any(axis=1)) / self.rate_hz


def plain_threshold(quiet: NDArray[Any], rate_hz: float, margin: float = 1.0) -> Peer:
    """A limit on each channel's distance from its quiet median."""
    level = np.median(quiet, axis=0)
    return Peer.fit(lambda samples: np.abs(samples - level), quiet, rate_hz, margin)


def sta_lta(
    quiet: NDArray[Any], rate_hz: float, short_s: float, long_s: float, margin: float = 1.0
) -> Peer:
    """ObsPy's recursive STA/LTA: the recent energy over that of a longer past."""
    level = np.median(quiet, axis=0)
    short, long = round(short_s * rate_hz), round(long_s * rate_hz)

    def ratios(samples: NDArray[Any]) -> NDArray[np.float64]:
        # The long average starts on the background, so that the peer is not blind at first.
        lead = quiet[-3 * long :]
        traces = (np.concatenate([lead, samples]) - level).T
        return np.array([recursive_sta_lta(trace, short, long)[len(lead) :] for trace in traces]).T

    return Peer.fit(ratios, quiet, rate_hz, margin)
