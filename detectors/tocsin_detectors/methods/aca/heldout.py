"""How far quiet means stray from a baseline that they had no part in, at every scale."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.methods.aca.scales import WIDTHS, Scale, pooled

Array = NDArray[Any]
# Squares are clipped at this many times the typical one (five deviations), so that a few outliers
# cannot inflate the variance.
_WILD = 25
_MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal value
_MEDIAN_SAMPLE = 9973  # a median needs only about this many values, so longer arrays are thinned


@dataclass(frozen=True, slots=True)
class Baseline:
    """The level of each band and channel, and how many frames it is the mean of.

    The level is in the units of the frames that are measured against it.
    """

    level: Floats
    frames: Floats


@dataclass(slots=True)
class ScaleRecord:
    """What the held-out deviations at one scale have shown so far."""

    squares: Floats  # the sum of the squared deviations in each band
    count: Floats  # how many deviations are in that sum
    effective_size: float = 0.0  # independent deviations in each band
    quiet: QuietScores = field(default_factory=QuietScores)

    @property
    def variance(self) -> Floats:
        return self.squares / np.maximum(self.count, 1)


class HeldOut:
    """Learns each scale's long-run deviation, which all channels of a band share, and its tail."""

    def __init__(self, bands: int, spans: list[int]) -> None:
        self._spans = spans
        self.records: dict[Scale, ScaleRecord] = defaultdict(
            lambda: ScaleRecord(np.zeros(bands), np.zeros(bands))
        )
        self._moments = np.zeros((3, bands))  # of single frames: count, and third and fourth powers

    def skew(self, scale: Scale) -> Floats:
        """The skew of a scale's mean in each band. A skew away from alarms counts as none."""
        frames = np.clip(self._moments[1] / np.maximum(self._moments[0], 1), 0, None)
        terms = self._spans[scale.span] * WIDTHS[scale.width]
        return np.asarray(frames * self.factor(scale) / WIDTHS[scale.width] / math.sqrt(terms))

    @property
    def spikiness(self) -> float:
        """The kurtosis of single frames, beyond that of a gamma distribution of the same skew."""
        skew, kurtosis = self._moments[1:] / np.maximum(self._moments[0], 1)
        return float(np.max(kurtosis - 3 - 1.5 * skew**2))

    def factor(self, scale: Scale) -> Floats:
        """The deviation of a scale's sum. Noise is never taken to be better than independent."""
        return np.sqrt(np.maximum(self.records[scale].variance, WIDTHS[scale.width]))

    def add(self, frames: Array, before: Baseline | None) -> None:
        """Measure a chunk at every scale, against the baseline `before` it or else itself.

        `frames` is `[time, band, channel]`, about its own mean and in its own deviations.
        """
        present = np.isfinite(frames)
        frames = np.where(present, frames, np.float32(0))
        squares = frames * frames
        powers = (present, squares * frames, squares * squares)
        self._moments += [power.sum(axis=(0, 2), dtype=float) for power in powers]
        totals = [_running(values) for values in (present, frames, squares)]
        correlated = 1.0
        for index, wanted in enumerate(self._spans):
            # A cycle too long for the data is judged by the longest that fits.
            span = min(wanted, len(frames) // 3) if index == 0 else wanted
            if not span or 2 * span > len(frames):
                continue
            stride = max(1, span // 3)  # windows that overlap more would add little
            deviations = _deviations(totals, span, stride, before)
            sums = list(pooled(deviations))
            for width, values in enumerate(sums):
                self._measure(self.records[Scale(index, width)], values)
            # Correlated neighbours count as fewer independent samples. How much faster the variance
            # of their sum grows than their number says how many count as one.
            widest = len(sums) - 1
            ratio = self.factor(Scale(index, widest)) / self.factor(Scale(index, 0))
            correlated = max(correlated, float(ratio.max()) ** 2 / WIDTHS[widest])
            for width, values in enumerate(sums):
                times = max(1, stride * len(values) / span)
                across = min(1.0, max(1, WIDTHS[width] / 2) / (WIDTHS[width] - 1 + correlated))
                self._score(Scale(index, width), values, times, across)

    @staticmethod
    def _measure(record: ScaleRecord, deviations: Array) -> None:
        """Add the deviations, `[window, band, stretch]`, to the record's variance of each band."""
        for band, values in enumerate(np.moveaxis(deviations, 1, 0)):
            squares = values[np.isfinite(values)] ** 2
            if len(squares):
                sample = squares[:: 1 + len(squares) // _MEDIAN_SAMPLE]
                typical = max(1.0, float(np.median(sample)) / _MEDIAN_SQUARE)
                record.squares[band] += np.minimum(squares, _WILD * typical).sum(dtype=float)
                record.count[band] += len(squares)

    def _score(self, scale: Scale, deviations: Array, times: float, across: float) -> None:
        """Add the rising deviations, as squared normal scores, to the scale's quiet scores.

        `times` is the number of independent windows in time, and `across` is the share of the
        stretches of fibre that count as independent.
        """
        record = self.records[scale]
        present = np.isfinite(deviations)
        effective_size = float(present.mean()) * times * max(1.0, across * deviations.shape[2])
        record.effective_size += effective_size
        standard = np.where(present, deviations, 0) / self.factor(scale)[:, None].astype(np.float32)
        rising = standard > 0
        # A peak is the highest within two windows and one stretch on either side.
        tops = rising & (standard == _highest_around(standard))
        skews = np.broadcast_to(self.skew(scale)[:, None], standard.shape)
        scores = unskew(standard[rising], skews[rising]) ** 2
        if len(scores):
            peaks = scores[tops[rising]]
            level = np.sqrt(scores).mean(keepdims=True)
            record.quiet.add(scores, peaks, effective_size * deviations.shape[1] / 2, level)


def _highest_around(values: Array) -> Array:
    """SciPy's `maximum_filter` with the size (5, 1, 3), which takes ten times as long."""
    across = values.copy()
    np.maximum(across[..., 1:], values[..., :-1], out=across[..., 1:])
    np.maximum(across[..., :-1], values[..., 1:], out=across[..., :-1])
    highest = across.copy()
    for shift in (1, 2):
        np.maximum(highest[shift:], across[:-shift], out=highest[shift:])
        np.maximum(highest[:-shift], across[shift:], out=highest[:-shift])
    return highest


def _running(values: Array) -> Array:
    """Cumulative sums along the first axis, after a first row of zeros."""
    totals = np.zeros((len(values) + 1, *values.shape[1:]), np.float32)
    for index, row in enumerate(values):  # faster than cumsum along a first axis
        np.add(totals[index], row, out=totals[index + 1])
    return totals


def _deviations(totals: list[Array], span: int, stride: int, before: Baseline | None) -> Array:
    """Each window's mean less a baseline, over the error that independent frames would give."""
    count, total, squares = (t[span::stride] - t[:-span:stride] for t in totals)
    with np.errstate(invalid="ignore", divide="ignore"):
        if before is None:  # the first chunk: the baseline is all of it but the window
            others = totals[0][-1] - count
            level = (totals[1][-1] - total) / others
            variance = (totals[2][-1] - squares - others * level**2) / (others - 1)
            whole = totals[2][-1] / (totals[0][-1] - 1)
            # Without the window the variance is a poorer estimate, which is not the noise's fault.
            noise = np.sqrt(np.where(variance < whole / 2, variance / whole, 1))
        else:
            others, level, noise = before.frames, before.level, np.ones(1)
        deviations = (total / count - level) / (noise * np.sqrt(1 / count + 1 / others))
    usable = (count >= span / 2) & (others > 1) & np.isfinite(deviations)
    return np.where(usable, deviations, np.nan).astype(np.float32)


def unskew(deviation: Array, skew: Array) -> Floats:
    """The normal deviate that is as rare as this skewed one (Wilson and Hilferty)."""
    root = np.cbrt(1 + skew * deviation / 2)
    return np.asarray(3 * deviation / (root**2 + root + 1) + skew / 6, np.float64)


def reskew(deviate: float, skew: Floats) -> Floats:
    """The inverse of `unskew`."""
    shifted = deviate - skew / 6
    root = 1 + skew * shifted / 6
    return np.asarray(shifted * (root**2 + root + 1) / 3)
