"""Straight ridges in a waterfall: whatever has kept up a vehicle's speed until now."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tocsin_detectors.tracks.waterfall import Levels, Waterfall

SLOWEST_MPS, _FASTEST_MPS = 5.0, 45.0
_STEP_S, _CELL_M = 0.25, 4.0  # the grid on which lines are tried
_SIDE_M = 30.0  # from a ridge to the sides that it must stand over
_MOST_DB = 8.0  # that one point counts for, so that a loud knock cannot carry a line
# How long a line is, and the least speed at which that covers enough ground to judge by.
_SPANS = ((6.0, SLOWEST_MPS), (3.0, 9.0))
_SPEED_STEP = 1.14
# These are tried too, and then dropped, so that a loud walker is not taken for the slowest vehicle.
_ON_FOOT_MPS = (1.4, 2.5, 4.0)
_APART_M = 22.0  # lines that come closer than this, in one direction, are the same ridge
_FAINT_DB = 1.0  # the least evidence that is worth reporting


class Ridge(NamedTuple):
    """Something that is at `metres` from the first channel now."""

    metres: float
    speed_mps: float  # negative towards the first channel
    evidence_db: float


class Grid(NamedTuple):
    """A stretch of the waterfall, averaged into steps of time and cells of fibre."""

    levels: Levels  # [step, cell]
    step_s: float
    cell_m: float
    first_m: float  # of the middle of the first cell

    @staticmethod
    def of(waterfall: Waterfall, channels: slice, seconds: float) -> "Grid":
        frames = max(1, round(_STEP_S * waterfall.rate_hz))
        group = max(1, round(_CELL_M / waterfall.spacing_m))
        fine = waterfall.last(seconds, channels)
        group = min(group, fine.shape[1])
        steps, cells = len(fine) // frames, fine.shape[1] // group
        fine = fine[len(fine) - steps * frames :, : cells * group]
        return Grid(
            fine.reshape(steps, frames, cells, group).mean(axis=(1, 3)),
            frames / waterfall.rate_hz,
            group * waterfall.spacing_m,
            (channels.start + (group - 1) / 2) * waterfall.spacing_m,
        )

    @property
    def is_fine(self) -> bool:
        """Whether its frames come often enough to show how anything moves."""
        return self.step_s <= 2 * _STEP_S

    def contrasts(self, side_m: float = _SIDE_M) -> Levels:
        """How far each point stands over the mean of its two sides, or one at the fibre's end."""
        smooth = ndimage.uniform_filter1d(self.levels, 3, axis=1, mode="nearest")
        side, cells = max(1, round(side_m / self.cell_m)), np.arange(smooth.shape[1])
        left, right = cells - side, cells + side
        left, right = np.where(left < 0, right, left), np.where(right > cells[-1], left, right)
        sides = smooth.take(left, axis=1, mode="clip") + smooth.take(right, axis=1, mode="clip")
        return np.asarray(self.levels - sides / 2)


def find_ridges(waterfall: Waterfall, channels: slice) -> list[Ridge]:
    """The ridges that end in this stretch, the best first.

    A line is tried through every cell at every speed. Each third of it must stand over its
    sides. And it must have moved: where its later half lies must be louder than earlier, and where
    its earlier half lies must have fallen since. No source that stays in one place does both.
    """
    grid = Grid.of(waterfall, channels, _SPANS[0][0])
    if not (grid.is_fine and len(grid.levels)):
        return []
    # A median over time removes knocks, which would otherwise join up into lines by chance.
    grid = grid._replace(levels=ndimage.median_filter(grid.levels, (5, 1), mode="nearest"))
    contrasts = grid.contrasts()
    lines = [
        line
        for span_s, slowest in _SPANS
        if (steps := round(span_s / grid.step_s)) <= len(contrasts)
        for line in _lines(grid, contrasts[-steps:], slowest)
    ]
    ridges: list[Ridge] = []
    for _, ridge in sorted(lines, reverse=True):
        same = next((i for i, other in enumerate(ridges) if _same(ridge, other)), None)
        if same is None:
            ridges.append(ridge)
        elif ridge.evidence_db > ridges[same].evidence_db:
            ridges[same] = ridges[same]._replace(evidence_db=ridge.evidence_db)
    return [ridge for ridge in ridges if abs(ridge.speed_mps) >= SLOWEST_MPS]


def _lines(grid: Grid, contrasts: Levels, slowest: float) -> list[tuple[float, Ridge]]:
    """The best line that ends in each cell, for each direction, with its mean contrast."""
    steps, cells = contrasts.shape
    count = math.ceil(math.log(_FASTEST_MPS / slowest, _SPEED_STEP))
    speeds = np.append(_ON_FOOT_MPS, np.geomspace(slowest, _FASTEST_MPS, count)) * np.array(
        [[1], [-1]]
    )
    ago = (np.arange(steps)[::-1] + 0.5) * grid.step_s
    offsets = np.rint(-speeds[..., None] * ago / grid.cell_m).astype(np.intp)
    pad = int(np.abs(offsets).max())

    def along(values: Levels) -> Levels:
        """`[direction, speed, step, cell]`; NaN where a line leaves the stretch."""
        padded = np.full((steps, cells + 2 * pad), np.nan, np.float32)
        padded[:, pad : pad + cells] = values
        windows = np.lib.stride_tricks.sliding_window_view(padded, cells, axis=1)
        return np.asarray(windows[np.arange(steps), offsets + pad])

    levels, half = grid.levels[-steps:], steps // 2
    ridge = along(contrasts)
    moved = along(np.clip(levels - levels[::-1], -_MOST_DB, _MOST_DB))
    thirds = [part.mean(axis=2) for part in np.array_split(np.minimum(ridge, _MOST_DB), 3, axis=2)]
    halves = [moved[:, :, :half].mean(axis=2), moved[:, :, half:].mean(axis=2)]
    evidence = np.min([*thirds, *halves], axis=0)
    fit = np.where(evidence >= _FAINT_DB, ridge.mean(axis=2) + evidence, 0)
    best, top = fit.argmax(axis=1), fit.max(axis=1)
    peaks = (top > 0) & (top == ndimage.maximum_filter1d(top, 3, axis=1))
    return [
        (
            float(top[way, cell]),
            Ridge(
                grid.first_m + float(cell) * grid.cell_m,
                float(speeds[way, best[way, cell]]),
                float(evidence[way, best[way, cell], cell]),
            ),
        )
        for way, cell in zip(*peaks.nonzero(), strict=True)
    ]


def _same(one: Ridge, other: Ridge) -> bool:
    """Whether two lines of one direction meet, or come close, within the last few seconds."""
    now = one.metres - other.metres
    before = now - (one.speed_mps - other.speed_mps) * _SPANS[-1][0]
    close = now * before < 0 or min(abs(now), abs(before)) < _APART_M
    return close and one.speed_mps * other.speed_mps > 0
