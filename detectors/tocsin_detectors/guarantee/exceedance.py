"""How often a calibration's background passes a limit, from its highest peaks."""

from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Floats

_FITTED = 16  # peaks, to which the tail is fitted
# A background with no heavy tail is taken never to reach this many times its largest peak.
_REACH = 2.0


@dataclass(frozen=True, slots=True)
class Exceedance:
    """Peaks over a threshold: counted within the data, and exponential in the amplitude beyond.

    Attributes:
        sizes: `[rank, column]`: some of each column's peaks as amplitudes, the largest first.
        rates: How many peaks a second reach each rank, in one column.
        heavy: The peaks are known to have a heavy tail.
    """

    sizes: Floats
    rates: Floats
    heavy: bool = False

    @property
    def reach(self) -> Floats:
        """The limit in each column that it never passes."""
        return np.full(self.sizes.shape[1], np.inf) if self.heavy else _REACH * self._largest

    def __call__(self, limits: Floats) -> float:
        """The crossings a second, in all the columns together."""
        sizes, rates, total = self.sizes, self.rates, 0.0
        for column in np.flatnonzero(limits < self.reach).tolist() if len(rates) else ():
            fitted = min(len(rates) - 1, int(rates.searchsorted(_FITTED * rates[0])))
            beyond, fall = (
                limits[column] - sizes[0, column],
                sizes[0, column] - sizes[fitted, column],
            )
            if beyond <= 0:
                total += np.interp(limits[column], sizes[::-1, column], rates[::-1])
            elif fall > 0:
                total += rates[0] * (rates[0] / rates[fitted]) ** (beyond / fall)
        return float(total)

    @property
    def _largest(self) -> Floats:
        return np.asarray(np.fmax.reduce(self.sizes, initial=0))
