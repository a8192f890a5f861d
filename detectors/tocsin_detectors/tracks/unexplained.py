"""Fixed sources among the traffic: whatever is over the limit, and is explained by no track.

A vehicle carries its level along with it. So what it makes at one place, it made a little earlier
or later on its track too, and there it swells and fades. Three things therefore give a source away.
It is far louder than any track was nearby, or it switches on or off, or it stays.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.decisions import Finding
from tocsin_detectors.parts import located
from tocsin_detectors.ranges import runs, widen
from tocsin_detectors.tracks.ridges import Grid
from tocsin_detectors.tracks.traffic import APPROACH_M, Traffic
from tocsin_detectors.tracks.waterfall import LAG_S, Levels, Waterfall

_ALONG_M = 30.0  # from a place to where the same vehicle is compared
_HINDSIGHT_S = 8.0  # by then even a slow vehicle has a track, and has gone so far
# A bump in the road makes a vehicle up to this much louder, but never twice its decibels and more.
_BUMP_DB, _NOISE_DB = 18.0, 4.0
_KNOCK_S = 2.0  # for which the knock of a vehicle too light to be tracked stays over the limit
# A switched source holds its level for the first time, and is gone within the second.
# Without this rule, half of the bursts that were planted beside a real street were missed.
_HOLDS_S, _EDGE_S, _SWITCHED_DB = 2.5, 0.5, 11.0
# Traffic does not keep one place so far over its sides, for this share of this time.
# This is what finds a machine under traffic that never stops.
_MOSTLY, _STAYS_S, _STANDS_DB = 0.85, 12.0, 6.0
_SIDE_M = 20.0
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
        self.clear()

    def clear(self) -> None:
        self._ratios = np.zeros(self._waterfall.channels, np.float32)  # since the last review
        self._past: deque[tuple[float, Levels]] = deque()
        self._latest: deque[Levels] = deque(maxlen=round(_STAYS_S / self._review_s))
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
        latest, self._ratios = self._ratios, np.zeros_like(self._ratios)
        if latest.any():
            self._past.append((time_s - LAG_S, latest))
        self._latest.append(latest)
        while self._known and self._known[0][0] < time_s - 2 * _HINDSIGHT_S:
            self._known.popleft()
        if not self._past:
            self._lasted[:] = 0
            return []
        # The reviews before this one are within the source's hold, whichever edge is seen.
        held = np.min([*self._latest][-4:-1] or [0 * latest], axis=0)
        switched = self._where(held, _HOLDS_S + _EDGE_S + self._review_s / 2, _switched)
        found = list(self._sources(time_s - _HOLDS_S, held, switched > 0))
        while self._past and time_s - self._past[0][0] >= _HINDSIGHT_S:
            then_s, ratios = self._past.popleft()
            found += self._sources(then_s, ratios, self._off_track(then_s, time_s - then_s, ratios))
        return [*found, *self._sources(time_s - LAG_S, latest, self._stayed(latest))]

    def _sources(self, time_s: float, ratios: Levels, there: Mask) -> Iterator[Source]:
        spacing_m = self._waterfall.spacing_m
        for first, last in runs(there & (ratios >= 1), max(1, round(SAME_M / spacing_m))):
            if (last - first) * spacing_m <= _WIDEST_M:
                finding = located(ratios[first : last + 1], first, self._threshold)
                if not self.know(time_s, (finding.centre or 0) * spacing_m):
                    yield Source(time_s, finding)

    def _where(self, ratios: Levels, seconds: float, rule: Callable[[Grid], Floats]) -> Floats:
        """What a rule makes of the last seconds, at each channel that was over its limit."""
        waterfall, verdicts = self._waterfall, np.zeros(len(ratios))
        for first, last in runs(ratios >= 1, round(2 * _ALONG_M / waterfall.spacing_m) + 1):
            grid = Grid.of(waterfall, waterfall.around(first, last, 1.5 * _ALONG_M), seconds)
            if grid.is_fine and len(grid.levels):
                metres = np.arange(first, last + 1) * waterfall.spacing_m - grid.first_m
                cells = np.rint(metres / grid.cell_m).astype(int)
                verdicts[first : last + 1] = rule(grid).take(cells, mode="clip")
        return verdicts

    def _stayed(self, ratios: Levels) -> Mask:
        """Where it has been over the limit, and over its sides, for longer than a vehicle is."""
        over = np.flatnonzero(ratios >= 1)
        reviews, lasting = sum(each[over] >= 1 for each in self._latest), np.zeros_like(ratios)
        lasting[over] = reviews >= _MOSTLY * _STAYS_S / self._review_s
        there = self._where(lasting, _STAYS_S, _hills) * lasting > 0
        return widen(there, round(SAME_M / self._waterfall.spacing_m))

    def _off_track(self, then_s: float, ago_s: float, ratios: Levels) -> Mask:
        """Where nothing has moved nearby at all, the case's own wait has dealt with it."""

        def seconds(grid: Grid) -> Floats:
            """For how long each cell counts as having been louder than any track."""
            half_m = (grid.levels.shape[1] - 1) * grid.cell_m / 2
            if not (speeds := self._traffic.speeds_around(then_s, grid.first_m + half_m, half_m)):
                return np.zeros(grid.levels.shape[1])
            # Means over a cycle, as the findings have them.
            cycle = max(1, round(2 * LAG_S / grid.step_s))
            levels = ndimage.uniform_filter1d(grid.levels, cycle, 0)
            then = max(0, len(levels) - 1 - round(ago_s / grid.step_s))
            carried, here = _carried(grid._replace(levels=levels), then, speeds), levels[then]
            most = carried + np.minimum(_BUMP_DB, carried + _NOISE_DB)
            # Where no track has any level at all, no knock can be a vehicle's either.
            weight = np.where(carried < _NOISE_DB, _KNOCK_S, self._review_s)
            return np.asarray(
                ndimage.maximum_filter1d(_peaks(grid, here) * (here > most) * weight, 3)
            )

        credit = self._where(ratios, 2 * _HINDSIGHT_S, seconds)
        end = round(APPROACH_M / self._waterfall.spacing_m) + 1
        credit[:end] = credit[-end:] = 0  # it may lie beyond the end, where no track can be seen
        self._lasted = (self._lasted + np.where(credit, credit, -self._review_s)).clip(0, _KNOCK_S)
        return np.asarray((credit > 0) & (self._lasted >= _KNOCK_S))


def _switched(grid: Grid) -> Floats:
    """Whether a source has just been switched on or off in each cell.

    Its edge and its height over its sides speak for it, and the range of its level against it.
    One step in ten may be a knock, or a dip.
    """
    hold, edge = (max(2, round(each / grid.step_s)) for each in (_HOLDS_S, _EDGE_S))
    both, spare = np.array([grid.levels, grid.contrasts(_SIDE_M)]), hold // 10
    found, own = np.zeros(grid.levels.shape[1]), max(1, round(_OWN_M / grid.cell_m))
    for levels, contrasts in (both, both[:, ::-1]):
        for first in range(edge, len(levels) - hold + 1):
            held = np.sort(levels[first : first + hold], axis=0)
            spread = held[-2 * spare - 1 : hold - spare].mean(0) - held[: spare + 1].mean(0)
            height = np.sort(contrasts[first : first + hold], axis=0)[spare]
            # The step in which it switches belongs to neither side.
            on, off = levels[first : first + 2].mean(0), levels[first - edge : first - 1].mean(0)
            evidence = np.minimum(held[spare], on) - off + height / 2 - 2 * spread
            # An edge that is louder nearby is that of a knock there.
            beside = np.pad(on, own)
            its_own = on >= np.maximum(beside[: len(on)], beside[-len(on) :])
            found += _peaks(grid, held[spare]) & its_own & (evidence >= _SWITCHED_DB)
    return found


def _hills(grid: Grid) -> Floats:
    """Whether each cell has mostly stood over its sides."""
    contrasts = ndimage.uniform_filter1d(grid.contrasts(_SIDE_M), 4, axis=0)
    contrast, level = (np.quantile(each, 1 - _MOSTLY, axis=0) for each in (contrasts, grid.levels))
    return (_peaks(grid, level) & (contrast >= _STANDS_DB)).astype(float)


def _peaks(grid: Grid, levels: Floats | Levels) -> Mask:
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
