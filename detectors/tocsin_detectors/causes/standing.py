"""Places that stay loud for longer than any vehicle takes to pass."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Mask
from tocsin_detectors.causes.ridges import Grid
from tocsin_detectors.causes.waterfall import Waterfall
from tocsin_detectors.decisions import Finding
from tocsin_detectors.ranges import Range, runs, touch

# For this share of this time, a place must be over its limit, and this far over its sides.
_SHARE, _STANDING_S, _CONTRAST_DB = 0.85, 12.0, 4.0
_MARGIN_M = 40.0  # room for the sides


class Standing:
    """Finds a fixed source even where one vehicle after another passes over it."""

    def __init__(self, waterfall: Waterfall, review_s: float) -> None:
        self._waterfall, self._reviews = waterfall, _STANDING_S / review_s
        self._over: deque[tuple[float, Mask]] = deque()
        self.places: list[Range] = []

    def review(self, time_s: float, findings: Sequence[Finding]) -> None:
        over = np.zeros(self._waterfall.channels, bool)
        for each in findings:
            if each.ratios is not None and each.skirt is not None:
                over[each.skirt[0] : each.skirt[1] + 1] |= each.ratios >= 1
        self._over.append((time_s, over))
        while not 0 <= time_s - self._over[0][0] < _STANDING_S:
            self._over.popleft()
        self.places = []
        if len(self._over) >= _SHARE * self._reviews:
            lasting = np.sum([each for _, each in self._over], axis=0) >= _SHARE * self._reviews
            self.places = [place for run in runs(lasting & over) for place in self._hills(run)]

    def clear(self) -> None:
        self._over.clear()
        self.places = []

    def _hills(self, channels: Range) -> list[Range]:
        """Where these channels stand over their sides, as a busy road does not."""
        grid = Grid.of(self._waterfall, self._waterfall.around(*channels, _MARGIN_M), _STANDING_S)
        if not len(grid.levels):
            return []
        contrasts = ndimage.uniform_filter1d(grid.contrasts(), 4, axis=0)
        hills = runs(np.quantile(contrasts, 1 - _SHARE, axis=0) >= _CONTRAST_DB, 2)

        def channel(cell: int) -> int:
            return round((grid.first_m + cell * grid.cell_m) / self._waterfall.spacing_m)

        places = [(channel(first - 1), channel(last + 1)) for first, last in hills]
        return [place for place in places if touch(place, channels)]
