"""Each band's limit: the budget's threshold, or the floor that `must_catch` sets if that is lower.

Limits are swings at a band's output, in the sensor's own units, as `[band, sensor]`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Floats
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Conflict
from tocsin_detectors.guarantee.threshold import Threshold
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.band_tail import BandTail
from tocsin_detectors.methods.fusion.bands import BANDS, PERIODS
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.rails import Rails

# A floor is this share of the signal that it must catch. The rest allows for a signal that lies
# between two bands or is brief, and for noise that happens to pull the other way.
FLOOR_SHARE = 0.5
# A derived floor is this many times the background's largest swing.
_SWING_MARGIN = 2.0
# It is also at least this many deviations, since a short calibration shows few large swings.
_LEAST_DEVIATIONS = 10.0
# The budget's threshold holds a margin for each doubt about the tail, and with one degree of
# freedom those margins are wide. A derived floor that is within this factor of it is no conflict.
_MARGINS = 2.0
# The best band passes at least this share of a brief swing, at any frequency that the bands cover.
_WORST_GAIN = 0.75
_UNGRADED = Verdict("modelled", "a conflict speaks for a band that cannot keep its budget")
_MOST_ALARMS_PER_S = 0.2  # crossings that come faster than this join into one alarm


class BandLimits:
    """The bands' limits, and how they stand with the budget. `retune` moves them.

    Attributes:
        limits: The swings that alarm.
        budgeted: What the budget alone would ask for; infinite where a band was not learnt.
        uncapped: What the limits would be if they could follow the background without end.
        levels: Each band's steady power, over the calibrated one.
        must_catch: For each sensor, the swing that alarms at any frequency.
        tails: Those of the bands that were learnt, by their numbers.
    """

    def __init__(
        self,
        noise: BandNoise,
        model: Model,
        whole: Threshold | None,
        budget: Budget,
        blocks_per_s: float,
        rails: Rails,
        stated: float | None,
    ) -> None:
        """`whole` is the window test's threshold, and `stated` the user's `must_catch`."""
        self._noise, self._rails, self._stated = noise, rails, stated
        self._budget, self._blocks_per_s = budget, blocks_per_s
        self._learnt = np.isfinite(noise.deviations)
        # A band that was not learnt goes by all its sensor's noise, which is more than its own.
        self._deviations = np.where(self._learnt, noise.deviations, model.noise)
        floors = np.maximum(_SWING_MARGIN * noise.largest, _LEAST_DEVIATIONS * self._deviations)
        self._derived = np.where(model.counts > 0, floors, np.inf)
        self._budgeted = np.full_like(floors, np.inf)
        self.tails: dict[int, BandTail] = {}
        for band, learnt in enumerate(self._learnt):
            if whole is None or not learnt.any():
                continue
            tail = BandTail(noise.quiet[band], whole, budget, band, blocks_per_s, learnt)
            wanted = math.sqrt(tail.least_score) * self._deviations[band]
            if not tail.threshold.verdict.supported:
                wanted = np.maximum(wanted, floors[band])
            self.tails[band], self._budgeted[band, learnt] = tail, wanted[learnt]
        self._nominal = self._budgeted if stated else np.minimum(self._budgeted, self._derived)
        self._follow(*np.ones((3, BANDS, 1)))

    def threshold(self, band: int) -> Threshold:
        """A learnt band's uncapped limit as a score, for the record that follows it."""
        learnt, fitted = self._learnt[band], self.tails[band].threshold
        value = np.median(self._nominal[band, learnt] / self._deviations[band, learnt]) ** 2
        return replace(fitted, value=float(value), verdict=_UNGRADED)

    def retune(self, window: Tuning, own: Sequence[Tuning]) -> None:
        """`own` has a tuning for each of `tails`. The other bands go by the window test's level."""
        tunings = [replace(window, factor=window.level)] * BANDS
        for band, tuning in zip(self.tails, own, strict=True):
            tunings[band] = tuning
        columns = np.array([(each.level, each.factor, each.floor_factor) for each in tunings])
        self._follow(*columns.T[..., None])

    def _follow(self, levels: Floats, factors: Floats, floor_factors: Floats) -> None:
        """Set the limits from each band's `Tuning`, whose fields are given as `[band, 1]`."""
        self.levels, self.budgeted = levels[:, 0], self._budgeted * np.sqrt(levels)
        self.uncapped = self._nominal * np.sqrt(factors)
        if self._stated:
            self.must_catch = np.full(self._derived.shape[1], self._stated)
            floors, plain = FLOOR_SHARE * self._rails.clip(self._stated), self._plain(levels)
            # Where the budget's threshold still catches it plainly, both sides can be kept.
            wanted, ceilings = self.uncapped, np.where(self.budgeted <= plain, plain, 0)
        else:
            floors = self._derived * floor_factors
            self.must_catch = floors.max(axis=0) / FLOOR_SHARE
            # Only a marked nuisance or a long record takes a limit past its own band's floor.
            wanted = self.uncapped * np.minimum(floor_factors / np.sqrt(levels), 1)
            ceilings = self._plain(levels)
        self.limits = np.minimum(wanted, np.maximum(floors, ceilings))
        self.conflict = self._conflict()

    def _plain(self, levels: Floats) -> Floats:
        """The highest limits that `must_catch` crosses even against two deviations of noise."""
        noise = 2 * self._deviations * np.sqrt(levels)
        return np.asarray(_WORST_GAIN * self._rails.clip(self.must_catch) - noise)

    def _conflict(self) -> Conflict | None:
        """The false alarms to expect, if some limit is lower than its band's budget asks."""
        rates = []
        for band, tail in self.tails.items():
            learnt, least = self._learnt[band], np.array(tail.least_score)
            deviations = self._deviations[band, learnt]
            if not (self._stated or tail.heavy):
                calibrated = (self._derived[band, learnt] / deviations) ** 2
                least = np.clip(calibrated, least / _MARGINS**2, least)
            scores = (self.limits[band, learnt] / deviations) ** 2 / self.levels[band]
            if (scores < least * (1 - 1e-9)).any():
                rates.append(max(tail.alarms_per_s(scores), self._budget.alarms_per_s))
        # One disturbance crosses several bands, so their rates do not add up.
        return Conflict(min(max(rates), _MOST_ALARMS_PER_S), self._advice()) if rates else None

    def _advice(self) -> str:
        """What would end a conflict. Interference is likeliest to be in the spikiest band."""
        noise = 2 * self._deviations * np.sqrt(self.levels)[:, None]
        needed = np.minimum((self.budgeted + noise) / _WORST_GAIN, self.budgeted / FLOOR_SHARE)
        enough = 1.01 * float(needed[self._learnt].max())
        heavy = any(tail.heavy for tail in self.tails.values())
        if not heavy and enough <= self._rails.clip(math.inf).min():
            size = formatting.number(enough)
            if self._stated:
                return f"raise must_catch to {size}, or loosen false_alarm"
            # A derived floor fails only by the margins for doubt, which more data narrows.
            return f"calibrate for longer, state a must_catch of {size}, or loosen false_alarm"
        spikes = np.fmax.reduce(self._noise.largest / self._noise.deviations, axis=1, initial=0)
        hertz = self._blocks_per_s / PERIODS[spikes.argmax()]
        return f"look for interference near {hertz:.2g} Hz, or loosen false_alarm"
