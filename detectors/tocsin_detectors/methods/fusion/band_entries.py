"""What each band tells the record of its background, by which its limit goes on learning."""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.guarantee.audit import NO_ENTRIES, AuditedTest, AuditEntries
from tocsin_detectors.guarantee.stretches import Stretches
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.bands import PERIODS
from tocsin_detectors.methods.fusion.floors import BandLimits

_SQUARES_A_PERIOD = 2.5  # independent ones, in a band that is two octaves wide
_BY_CHANCE = 0.1  # the share of entries in which steady noise makes one sensor stand out


class BandEntries:
    """Makes an entry for each learnt band, once in each window or in each of its own periods."""

    def __init__(
        self, limits: BandLimits, noise: BandNoise, blocks_per_decision: float, span: int
    ) -> None:
        """`span` is the number of decisions in a window."""
        self._limits, self._deviations = limits, noise.deviations
        self._stretches: list[Stretches] = []
        self._standing_out: list[float] = []
        self.tests: list[AuditedTest] = []
        self._waiting: list[tuple[Indices, Floats, Floats]] = []
        self._lacking = 0  # decisions, until some band's stretch ends
        for band in limits.tails:
            length = max(span, math.ceil(PERIODS[band] / blocks_per_decision))
            blocks, sensors = length * blocks_per_decision, np.isfinite(noise.deviations[band])
            dof = min(length, _SQUARES_A_PERIOD * blocks / PERIODS[band])
            self._stretches.append(Stretches(length))
            self._standing_out.append(special.chdtri(dof, _BY_CHANCE / sensors.sum()) / dof)
            # The sensors may share their noise, so together they count for only one. A limit is
            # often a floor that is under the budget's threshold, so no record may tighten it.
            trials = float(blocks * sensors.sum())
            threshold = limits.threshold(band)
            self.tests.append(
                AuditedTest(threshold, dof, trials, least_entries=math.inf, graded=False)
            )

    def push(self, rows: Indices, largest: Floats, latest: Floats) -> list[AuditEntries]:
        """Takes each decision's swings, as `SwingStream.at` gives them."""
        self._waiting.append((rows, largest / self._limits.uncapped, latest))
        self._lacking -= len(rows)
        if self._lacking > 0:  # as for most pushes of a live stream, which bring one decision
            return [NO_ENTRIES] * len(self._stretches)
        waiting, self._waiting = self._waiting, []
        entries = self._entries(*map(np.concatenate, zip(*waiting, strict=True)))
        self._lacking = min((each.lacking for each in self._stretches), default=0)
        return entries

    def _entries(self, rows: Indices, ratios: Floats, latest: Floats) -> list[AuditEntries]:
        squares = (latest / self._deviations) ** 2
        # As `[band, decision, which of the two, sensor]`.
        both = np.array([squares, ratios]).transpose(2, 1, 0, 3)
        entries = []
        for band, stretches, standing_out in zip(
            self._limits.tails, self._stretches, self._standing_out, strict=True
        ):
            ends, stretch = stretches.push(both[band])
            if not len(ends):
                entries.append(NO_ENTRIES)
                continue
            powers = stretch[:, :, 0].mean(axis=1)  # NaN for a sensor that had a gap
            sensors = np.isfinite(powers).sum(axis=1)
            powers = np.fmax(powers, 0)
            # One sensor that is far louder than the rest would be lost in their mean.
            mean, loudest = powers.sum(axis=1) / np.maximum(sensors, 1), powers.max(axis=1)
            levels, known = np.maximum(mean, loudest / standing_out), sensors > 0
            peaks = stretch[:, :, 1].max(axis=(1, 2)) ** 2
            entries.append(AuditEntries(rows[ends][known], levels[known], peaks[known]))
        return entries
