"""Each band's limit: the budget's threshold, or the floor that `must_catch` sets if that is lower.

Limits are swings at a band's output, in the sensor's own units.
"""

import math
from dataclasses import dataclass

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES, QuietScores
from tocsin_detectors.guarantee.sensitivity import Conflict
from tocsin_detectors.guarantee.tail import Prior, fit_tail
from tocsin_detectors.guarantee.threshold import Threshold, set_threshold
from tocsin_detectors.methods.fusion.background import KEPT_A_PERIOD, BandNoise
from tocsin_detectors.methods.fusion.bands import BANDS, PERIODS
from tocsin_detectors.methods.fusion.model import Model

BAND_SHARE = 0.1  # of the budget, for all the bands together
# A floor is this share of the signal that it must catch. The rest allows for a signal that lies
# between two bands or is brief, and for noise that happens to pull the other way.
FLOOR_SHARE = 0.5
_SWING_MARGIN = 2.0  # the derived floor is this many times the background's largest swing,
_LEAST_DEVIATIONS = 10.0  # and at least this many deviations, since a short calibration is tame
# The budget's threshold holds a margin for each doubt about the tail, and with one degree of
# freedom those margins are wide. A derived floor that is within this factor of it is no conflict.
_MARGINS = 2.0
_WORST_GAIN = 0.75  # of the best band, for a swing of a few cycles at any frequency that they cover
_MOST_WANDER = 0.5  # a wider spread of the window test comes from spikes, which few bands share
_WANDER_DOUBT = 0.05  # by how much a band's log-variance may plausibly exceed the window test's
_TOP_PEAKS = 20  # to which a power law is fitted, where no tail model holds
_MOST_ALARMS_PER_S = 0.2  # crossings that come faster than this join into one alarm


@dataclass(frozen=True, slots=True)
class Rails:
    """How far each sensor can swing from its level, which is infinite if its range is unknown."""

    down: Floats
    up: Floats

    def clip(self, amplitudes: Floats | float) -> Floats:
        """The swing that is left of each amplitude after clipping."""
        return np.asarray(np.minimum(amplitudes, self.down) + np.minimum(amplitudes, self.up)) / 2

    def unclip(self, swings: Floats) -> Floats:
        """The inverse of `clip`. Beyond the rails, it goes on as if there were only the nearer."""
        return np.asarray(np.maximum(swings, 2 * swings - np.minimum(self.down, self.up)))


@dataclass(frozen=True, slots=True)
class BandLimits:
    """The limits as `[band, sensor]`, and how they stand with the budget."""

    budgeted: Floats  # what the budget alone would ask for; infinite if the band was not learnt
    floors: Floats
    must_catch: Floats  # each sensor's
    conflict: Conflict | None

    @property
    def limits(self) -> Floats:
        return np.asarray(np.minimum(self.budgeted, self.floors))


def derived_floors(noise: BandNoise, model: Model) -> Floats:
    """A band that was not learnt goes by all of its sensor's noise, which is more than its own."""
    deviations = np.where(np.isnan(noise.deviations), model.noise, noise.deviations)
    floors = np.maximum(_SWING_MARGIN * noise.largest, _LEAST_DEVIATIONS * deviations)
    return np.where(model.counts > 0, floors, np.inf)


def set_band_limits(
    noise: BandNoise,
    model: Model,
    whole: Threshold | None,
    budget: Budget,
    blocks_per_s: float,
    rails: Rails,
    stated: float | None,
) -> BandLimits:
    """`whole` is the window test's threshold, and `stated` the user's `must_catch`."""
    derived = derived_floors(noise, model)
    floors = derived.copy()
    must_catch = derived.max(axis=0) / FLOOR_SHARE
    if stated is not None:
        floors[:], must_catch[:] = FLOOR_SHARE * rails.clip(stated), stated
    budgeted, rates = np.full_like(floors, np.inf), np.zeros(BANDS)
    for band in range(BANDS):
        if whole is None or not (learnt := np.isfinite(noise.deviations[band])).any():
            continue
        deviations = noise.deviations[band, learnt]
        test = _BandTest(noise.quiet[band], whole, budget, band, blocks_per_s, learnt)
        wanted = math.sqrt(test.least_score) * deviations
        if not test.threshold.verdict.supported:
            wanted = np.maximum(wanted, derived[band, learnt])
        budgeted[band, learnt] = wanted
        if stated is not None:
            # Where the budget's threshold still catches it plainly, both sides can be kept.
            plain = _plainly_caught(wanted, deviations) <= rails.clip(stated)[learnt]
            floors[band, learnt] = np.maximum(floors[band, learnt], plain * wanted)
        leeway = 1.0 if stated is not None or test.heavy else _MARGINS
        scores = (floors[band, learnt] / deviations) ** 2
        if (leeway**2 * scores < test.least_score * (1 - 1e-9)).any():
            rates[band] = max(test.alarms_per_s(scores), budget.alarms_per_s)
    conflict = None
    if rates.any():
        # One disturbance crosses several bands, so their rates do not add up.
        rate = min(float(rates.max()), _MOST_ALARMS_PER_S)
        conflict = Conflict(rate, _advice(noise, budgeted, blocks_per_s, stated, rails))
    return BandLimits(budgeted, floors, must_catch, conflict)


def _plainly_caught(limits: Floats, deviations: Floats) -> Floats:
    """The swing that crosses each limit even against two deviations of noise."""
    return np.asarray(np.minimum((limits + 2 * deviations) / _WORST_GAIN, limits / FLOOR_SHARE))


def _advice(
    noise: BandNoise, budgeted: Floats, blocks_per_s: float, stated: float | None, rails: Rails
) -> str:
    """What would end a conflict. The spikiest band is where interference is likeliest to be."""
    allow = "state a false_alarm budget that allows this rate"
    enough = 1.01 * float(np.nanmax(_plainly_caught(budgeted, noise.deviations)))
    if stated is not None and enough <= rails.clip(math.inf).min():
        return f"raise must_catch to {formatting.number(enough)}, or {allow}"
    spikiest = np.fmax.reduce(noise.largest / noise.deviations, axis=1, initial=0).argmax()
    return f"look for interference near {blocks_per_s / PERIODS[spikiest]:.2g} Hz, or {allow}"


class _BandTest:
    """One band's quiet scores, pooled over its sensors, against its share of the budget."""

    def __init__(
        self,
        quiet: QuietScores,
        whole: Threshold,
        budget: Budget,
        band: int,
        blocks_per_s: float,
        learnt: Mask,
    ) -> None:
        share, sensors = budget.share(BAND_SHARE / BANDS), int(learnt.sum())
        self._trials_per_s = sensors * blocks_per_s
        self._seen_s = quiet.count * PERIODS[band] / KEPT_A_PERIOD / self._trials_per_s
        # The window test has far more degrees of freedom, so it knows best how the noise wanders.
        # Its spread is taken without a margin, since the band's own fit adds one.
        wander = fit_tail(whole.quiet, whole.tail.dof, Prior()).measured_spread
        prior = Prior(variance=min(wander, _MOST_WANDER) ** 2, doubt=_WANDER_DOUBT)
        self.threshold = set_threshold(quiet, 1, share, self._trials_per_s, prior)
        self._above = np.cumsum(quiet.peaks[::-1])[::-1]
        count = int(min(_TOP_PEAKS, math.ceil(self._above[0] / 4)))
        top = BIN_SCORES[np.searchsorted(-self._above, -np.arange(1, count + 1), "right") - 1]
        # This is Hill's estimate of the exponent, for peaks whose rate falls as a power of score.
        self._knee, self._knee_rate = float(top[-1]), count / self._seen_s
        self._exponent = 1 / max(float(np.log(top / top[-1]).mean()), 0.01)
        self.heavy = self.threshold.check.startswith("failed")
        # No held-out peak is over it, so the bands take nothing from a budget that was observed.
        self.least_score = max(self.threshold.value, 1.01 * float(top[0]))
        if self.heavy:
            rise = (self._knee_rate / share.alarms_per_s) ** min(1 / self._exponent, 10)
            self.least_score = max(self.least_score, self._knee * rise)

    def alarms_per_s(self, scores: Floats) -> float:
        """The crossings to expect, where each sensor's limit is at one of these scores."""
        seen = self._above[np.minimum(BIN_SCORES.searchsorted(scores), len(BIN_SCORES) - 1)]
        beyond = self._knee_rate * (self._knee / np.maximum(scores, self._knee)) ** self._exponent
        if not self.heavy:
            chances = [self.threshold.tail.chance(score) for score in scores]
            beyond = np.minimum(beyond, self._trials_per_s * np.array(chances))
        return float(np.where(scores < self._knee, seen / self._seen_s, beyond).mean())
