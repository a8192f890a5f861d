"""Fixed sources among the traffic: whatever is over the limit, and is explained by no track.

A vehicle carries its level along with it. So what it makes at one place, it made a little earlier
or later on its track too, and there it swells and fades. Three things therefore give a source away.
It is far louder than any track was nearby, or it switches on and off, or it stays.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Floats, Indices, Mask
from tocsin_detectors.decisions import Finding
from tocsin_detectors.parts import located
from tocsin_detectors.ranges import Range, runs, widen
from tocsin_detectors.tracks.ridges import Grid
from tocsin_detectors.tracks.traffic import APPROACH_M, Traffic
from tocsin_detectors.tracks.waterfall import LAG_S, Levels, Waterfall

_ALONG_M = 30.0  # from a place to where the same vehicle is compared
_HINDSIGHT_S = 8.0  # by then even a slow vehicle has a track, and has gone so far
# A bump in the road makes a vehicle up to this much louder, but never twice its decibels and more.
_BUMP_DB, _NOISE_DB = 12.0, 4.0
_KNOCK_S = 2.0  # for which the knock of a vehicle too light to be tracked stays over the limit
# A switched source holds its level for the first time, and has its two edges within the second.
_HOLDS_S, _EDGE_S, _SWITCHED_DB = 2.5, 3.5, 9.0
_MOSTLY, _STAYS_S = 0.85, 12.0  # no vehicle stands over its sides for this share of this time
_SIDE_M = 20.0
_FIRST_PASSES, _MOST_PASSES = 4, 120  # the reviews that a gain starts with, at 0 dB, and remembers
_OWN_M = 10.0  # to each side of its loudest point
_WIDEST_M = 100.0  # a train or the weather may switch more of the fibre than this
SAME_M, _SAME_S = 25.0, 3.0  # so near to a known source, it is that source


class Source(NamedTuple):
    """Something fixed, which was there at `time_s`."""

    time_s: float
    finding: Finding


class Unexplained:
    """Looks back at what was over the limit, once it is known what has passed."""

    def __init__(self, waterfall: Waterfall, traffic: Traffic, review_s: float) -> None:
        self._waterfall, self._traffic, self._review_s = waterfall, traffic, review_s
        # The dB by which the road makes whatever passes louder at each channel than at its sides.
        self._gains, self._passes = np.zeros((2, waterfall.channels))
        self.clear()

    def clear(self) -> None:
        self._ratios = np.zeros(self._waterfall.channels, np.float32)  # since the last review
        self._past: deque[tuple[float, Levels]] = deque()
        self._passed: deque[tuple[float, Indices, Floats]] = deque()  # contrasts, to learn gains
        self._over: deque[Mask] = deque(maxlen=round(_STAYS_S / self._review_s))
        self._known: deque[tuple[float, float]] = deque()  # the seconds and metres of sources
        self._lasted = np.zeros(self._waterfall.channels)  # seconds without an explanation
        self._threshold = 1.0

    @property
    def waiting(self) -> bool:
        """Whether there is something that it has yet to look back at."""
        return bool(self._past)

    def note(self, findings: Sequence[Finding]) -> None:
        for each in findings:
            if each.ratios is not None and not each.cause:
                here = self._ratios[each.extent[0] : each.extent[1] + 1]
                np.maximum(here, each.ratios, out=here)
                self._threshold = each.score / float(each.ratios.max())

    def know(self, time_s: float, metres: float) -> bool:
        """There was a source here. Returns whether that was known already."""
        known = any(
            abs(t - time_s) <= _SAME_S and abs(m - metres) <= SAME_M for t, m in self._known
        )
        self._known.append((time_s, metres))
        return known

    def review(self, time_s: float) -> list[Source]:
        """The sources that have newly been found."""
        latest = self._ratios
        self._over.append(latest >= 1)
        if self._ratios.any():
            self._past.append((time_s - LAG_S, self._ratios))
            self._ratios = np.zeros_like(self._ratios)
        while self._known and self._known[0][0] < time_s - 2 * _HINDSIGHT_S:
            self._known.popleft()
        found = [
            source
            for then_s, ratios in self._past
            if 0 <= time_s - then_s - _EDGE_S < self._review_s
            for source in self._sources(then_s, ratios, self._switched(self._throughout(then_s)))
        ]
        while self._past and time_s - self._past[0][0] >= _HINDSIGHT_S:
            then_s, ratios = self._past.popleft()
            found += self._sources(then_s, ratios, self._off_track(then_s, time_s - then_s, ratios))
        found += self._sources(time_s - LAG_S, latest, self._stayed(latest))
        self._learn_gains(time_s, latest)
        self._lasted *= bool(self._past)
        return found

    def _sources(self, time_s: float, ratios: Levels, there: Mask) -> Iterator[Source]:
        spacing_m = self._waterfall.spacing_m
        for first, last in runs(there & (ratios >= 1), max(1, round(SAME_M / spacing_m))):
            if (last - first) * spacing_m <= _WIDEST_M:
                finding = located(ratios[first : last + 1], first, self._threshold)
                if not self.know(time_s, (finding.centre or 0) * spacing_m):
                    yield Source(time_s, finding)

    def _grids(self, ratios: Levels, seconds: float) -> Iterator[tuple[Range, Grid]]:
        """The last seconds around each stretch that was over the limit, where there are so many."""
        waterfall = self._waterfall
        for stretch in runs(ratios >= 1, round(2 * _ALONG_M / waterfall.spacing_m) + 1):
            grid = Grid.of(waterfall, waterfall.around(*stretch, 1.5 * _ALONG_M), seconds)
            if grid.is_fine and len(grid.levels):
                yield stretch, grid

    def _learn_gains(self, time_s: float, ratios: Levels) -> None:
        """Traffic is the same at a place as at its sides, on average, unless the road differs.

        A moment counts only after it has been judged, or a source would excuse itself.
        """
        while self._passed and time_s - self._passed[0][0] > 2 * _HINDSIGHT_S:
            _, channels, contrasts = self._passed.popleft()
            self._passes[channels] += 1
            weights = 1 / np.minimum(self._passes[channels] + _FIRST_PASSES, _MOST_PASSES)
            self._gains[channels] += weights * (contrasts - self._gains[channels])
        for (first, last), grid in self._grids(ratios * bool(self._traffic.moving), self._review_s):
            contrasts = self._by_channel(grid, grid.contrasts(_SIDE_M).mean(axis=0), first, last)
            sides = self._by_channel(grid, grid.levels.mean(axis=0), first, last) - contrasts
            here = np.flatnonzero(sides >= 2 * _NOISE_DB)
            self._passed.append((time_s, first + here, contrasts[here]))

    def _gains_of(self, grid: Grid) -> Floats:
        metres = grid.first_m + np.arange(grid.levels.shape[1]) * grid.cell_m
        channels = np.rint(metres / self._waterfall.spacing_m).astype(int)
        return np.maximum(self._gains.take(channels, mode="clip"), 0)

    def _throughout(self, time_s: float) -> Levels:
        """Each channel's lowest ratio over the reviews around this time."""
        near = [each for then_s, each in self._past if abs(then_s - time_s) < 1.5 * self._review_s]
        return np.asarray(np.min(near, axis=0) * (len(near) == 3))

    def _switched(self, ratios: Levels) -> Mask:
        there = np.zeros(len(ratios), bool)
        for (first, last), grid in self._grids(ratios, 2 * _EDGE_S + self._review_s):
            length = round(2 * _EDGE_S / grid.step_s)
            parts = (
                grid._replace(levels=grid.levels[s : s + length])
                for s in range(len(grid.levels) - length)
            )
            best = np.max([np.zeros(grid.levels.shape[1]), *map(_switching, parts)], axis=0)
            there[first : last + 1] = self._by_channel(
                grid, best - self._gains_of(grid) >= _SWITCHED_DB, first, last
            )
        return there

    def _stayed(self, ratios: Levels) -> Mask:
        """Where it has been over the limit, and over its sides, for longer than a vehicle is."""
        there = np.zeros(len(ratios), bool)
        lasting = np.sum(self._over, axis=0) >= _MOSTLY * _STAYS_S / self._review_s
        for (first, last), grid in self._grids(ratios * lasting, _STAYS_S):
            contrasts = ndimage.uniform_filter1d(grid.contrasts(), 4, axis=0)
            hills = np.quantile(contrasts, 1 - _MOSTLY, axis=0) >= _NOISE_DB
            hills &= _peaks(grid, np.quantile(grid.levels, 1 - _MOSTLY, axis=0))
            hills[[0, -1]] = False
            there[first : last + 1] = self._by_channel(grid, hills, first, last)
        return widen(there & lasting, round(SAME_M / self._waterfall.spacing_m))

    def _off_track(self, then_s: float, ago_s: float, ratios: Levels) -> Mask:
        """Where nothing has moved nearby at all, the case's own wait has dealt with it."""
        credit, end = np.zeros(len(ratios)), round(APPROACH_M / self._waterfall.spacing_m) + 1
        for (first, last), grid in self._grids(ratios, 2 * _HINDSIGHT_S):
            metres = (first + last) / 2 * self._waterfall.spacing_m
            around_m = (last - first) / 2 * self._waterfall.spacing_m
            if not (speeds := self._traffic.speeds_around(then_s, metres, around_m)):
                continue
            # Means over a cycle, as the findings have them.
            levels = ndimage.uniform_filter1d(
                grid.levels, max(1, round(2 * LAG_S / grid.step_s)), 0
            )
            then = max(0, len(levels) - 1 - round(ago_s / grid.step_s))
            carried, here = _carried(grid._replace(levels=levels), then, speeds), levels[then]
            louder = _peaks(grid, here) & (
                here - self._gains_of(grid) > carried + np.minimum(_BUMP_DB, carried + _NOISE_DB)
            )
            # Where no track has any level at all, no knock can be a vehicle's either.
            weight = louder * np.where(carried < _NOISE_DB, _KNOCK_S, self._review_s)
            weight = ndimage.maximum_filter1d(weight, 3)
            credit[first : last + 1] = self._by_channel(grid, weight, first, last)
        credit[:end] = credit[-end:] = 0  # it may lie beyond the end, where no track can be seen
        self._lasted = np.where(
            credit > 0, self._lasted + credit, np.maximum(self._lasted - self._review_s, 0)
        )
        self._lasted = np.minimum(self._lasted, _KNOCK_S)
        return np.asarray((credit > 0) & (self._lasted >= _KNOCK_S))

    def _by_channel(self, grid: Grid, cells: Floats | Mask, first: int, last: int) -> Floats:
        metres = np.arange(first, last + 1) * self._waterfall.spacing_m
        return np.asarray(
            cells.take(np.rint((metres - grid.first_m) / grid.cell_m).astype(int), mode="clip")
        )


def _switching(grid: Grid) -> Floats:
    """How plainly a source holds its level in the middle of these steps, in dB for each cell.

    Its two edges and its height over its sides speak for it, and the range of its level twice
    against it. One step in ten may be a knock, or a dip.
    """
    levels, half = grid.levels, max(1, round(0.5 / grid.step_s))
    count = round(_HOLDS_S / grid.step_s)
    first, spare = (len(levels) - count) // 2, count // 10
    held = np.sort(levels[first : first + count], axis=0)
    spread = held[-2 * spare - 1 : count - spare].mean(axis=0) - held[: spare + 1].mean(axis=0)
    height = np.sort(grid.contrasts(_SIDE_M)[first : first + count], axis=0)[spare]
    # What is louder than the source, such as a knock, is no edge of it.
    halves = ndimage.uniform_filter1d(np.minimum(levels, held[-2 * spare - 1]), half, axis=0)
    steps = halves[half:] - halves[:-half]
    edges = steps[: first + 1].max(axis=0) - steps[first + count - half - 1 :].min(axis=0)
    return np.where(_peaks(grid, held[spare]), edges / 2 + height - 2 * spread, 0)


def _peaks(grid: Grid, levels: Floats) -> Mask:
    """The cells that are the loudest of their source."""
    return np.asarray(
        levels == ndimage.maximum_filter1d(levels, 2 * round(_OWN_M / grid.cell_m) + 1)
    )


def _carried(grid: Grid, step: int, speeds: Sequence[float]) -> Floats:
    """The most that something at one of these speeds had, just before or after each cell."""
    slack = ndimage.maximum_filter1d(grid.levels, 2 * round(LAG_S / grid.step_s) + 1, axis=0)
    away, carried = max(1, round(_ALONG_M / grid.cell_m)), np.zeros(slack.shape[1])
    for speed in speeds:
        later = round(away * grid.cell_m / speed / grid.step_s)
        before, after = slack.take([step - later, step + later], axis=0, mode="clip")
        carried[away:] = np.maximum(carried[away:], before[:-away])
        carried[:-away] = np.maximum(carried[:-away], after[away:])
    return carried
