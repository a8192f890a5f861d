"""The one place where quiet scores and a budget become a threshold and a guarantee."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from tocsin_detectors import formatting
from tocsin_detectors.arrays import sums_from_top
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES, Disturbance, QuietScores
from tocsin_detectors.guarantee.tail import CONFIDENCE, Prior, Tail, fit_tail
from tocsin_detectors.guarantee.verdict import WEAKEST_FIRST, Verdict

LEAST_INDEPENDENT = 100  # held-out scores, below which no check means anything
MOST_DISTURBED = 0.25  # the share of a calibration past which it cannot count as quiet
# The significance level of the tail check; low, so that a good fit seldom fails.
_CHECK_LEVEL = 1e-3
# At this spread the noise power routinely changes by a factor of e, which is no steady background.
_WILDEST_SPREAD = 1.0
# When the tail check fails, these cap the spread, and the factor by which the threshold may rise to
# clear the peaks. Larger values would trade sensitivity for fewer false alarms.
_FALLBACK_SPREAD = 0.3
_HEADROOM = 1.5


@dataclass(frozen=True, slots=True)
class Threshold:
    """One test's threshold, with the grade of its guarantee and the evidence for that grade."""

    value: float
    verdict: Verdict
    tail: Tail
    chance: float  # the chance of a false alarm that each trial is allowed
    level: float  # the mean quiet score, for each degree of freedom
    check: str  # what the tail check found
    shown_s: float  # the held-out data can show no fewer than one false alarm in this time
    quiet: QuietScores = field(compare=False, repr=False)
    advice: str = ""  # what the user can do about a poor grade

    def scaled(self, factor: float) -> "Threshold":
        """The same, for scores that are so many times as high."""
        tail = replace(self.tail, scale=self.tail.scale * factor)
        return replace(self, value=self.value * factor, tail=tail)

    @property
    def nearness(self) -> float:
        """The largest held-out quiet score, divided by the threshold."""
        return self.quiet.largest / self.value

    def for_dof(self, dof: float) -> float:
        """The threshold for a score with fewer degrees of freedom, when sensors are left out.

        The spread is widened, because fewer sensors average out less of their wandering noise.
        """
        spread = self.tail.spread * math.sqrt(self.tail.dof / dof)
        limit = max(self.tail.spread, _WILDEST_SPREAD)
        return Tail(dof, self.tail.scale, min(spread, limit)).threshold(self.chance)


def weakest(thresholds: Sequence[Threshold], verdicts: Sequence[Verdict] = ()) -> int:
    """Which test has the lowest grade and, among those, came nearest to a false alarm.

    `verdicts` take the place of the thresholds' own, once an audit has had its say.
    """
    grades = [
        WEAKEST_FIRST.index(each.grade) for each in verdicts or [t.verdict for t in thresholds]
    ]
    return min(range(len(thresholds)), key=lambda i: (grades[i], -thresholds[i].nearness))


def set_threshold(
    quiet: QuietScores,
    dof: float,
    budget: Budget,
    trials_per_s: float,
    prior: Prior = Prior(),  # noqa: B008 (it is frozen)
    disturbances: Sequence[Disturbance] = (),
    disturbed: float = 0.0,
    *,
    most_over: float = 0.0,
) -> Threshold:
    """Set the threshold that keeps the budget, and grade how well the data supports it.

    `disturbances` are the stretches that were left out of `quiet`, and `disturbed` is the share of
    the data that was not quiet.

    Data that is long enough to show the budget normally only raises the threshold. For scores that
    the model fits roughly, a positive `most_over` lets it lower the threshold too, but not so far
    that more than that share of the quiet scores is over it. Without that bound one endless alarm
    would count as few alarms, and so seem to keep the budget.
    """
    chance = budget.tail(trials_per_s)
    fit = fit_tail(quiet, dof, prior)
    tail = fit.tail
    failure = _check(quiet, tail)
    if fit.measured_spread > _WILDEST_SPREAD and quiet.independent >= LEAST_INDEPENDENT:
        failure = "the quiet scores vary too wildly for any steady background"
    if failure:
        tail = _best_effort(quiet, dof, prior, chance)
    value = tail.threshold(chance)
    # Where there is data enough to show the budget, the threshold goes where it does show it.
    shown = _least_shown(quiet, chance, len(disturbances)) if disturbed <= MOST_DISTURBED else None
    if shown is not None:
        common = BIN_SCORES[sums_from_top(quiet.scores) > most_over * quiet.count].max()
        wanted = max(shown, min(value, float(common)) if most_over else value)
        tail, value = replace(tail, scale=tail.scale * wanted / value), wanted

    alarms = float(quiet.peaks[value <= BIN_SCORES].sum()) + len(disturbances)
    # This is the upper confidence limit on the mean of a Poisson count.
    most_alarms = float(special.gammaincinv(alarms + 1, CONFIDENCE))
    held_out_s = quiet.count / trials_per_s
    if shown is not None:
        seen = f"{formatting.count(int(alarms), 'alarm')} in {formatting.duration(held_out_s)}"
        verdict, advice = Verdict("observed", f"{seen} of held-out data shows the budget"), ""
    else:
        verdict, advice = _extrapolated(quiet, failure, disturbances, disturbed)
    passed = (
        f"passed on {quiet.independent:,.0f} independent held-out scores; "
        f"the largest was {100 * quiet.largest / value:.0f}% of the limit"
    )
    check = f"failed: {failure}" if failure else passed if quiet.count else "no data to hold out"
    shown_s = held_out_s / most_alarms
    return Threshold(value, verdict, tail, chance, fit.level, check, shown_s, quiet, advice)


def _least_shown(quiet: QuietScores, chance: float, known_alarms: int) -> float | None:
    """The lowest threshold at which the held-out peaks show the budget, if there is one."""
    alarms = sums_from_top(quiet.peaks) + known_alarms
    counts, places = np.unique(alarms, return_index=True)
    within = special.gammaincinv(counts + 1, CONFIDENCE) <= quiet.count * chance
    if quiet.independent < LEAST_INDEPENDENT or not within.any():
        return None
    return float(BIN_SCORES[places[within].min()])


def _extrapolated(
    quiet: QuietScores, failure: str | None, disturbances: Sequence[Disturbance], disturbed: float
) -> tuple[Verdict, str]:
    """The verdict and advice for a budget that the held-out data cannot show directly."""
    interference = "look for interference or a loose contact, or calibrate again when it is quiet"
    if quiet.independent < LEAST_INDEPENDENT:
        reason = (
            f"too little data to know the noise ({quiet.independent:.0f} independent held-out "
            f"scores, of the {LEAST_INDEPENDENT} needed)"
        )
        return Verdict("unsupported", reason), "calibrate on more quiet data"
    if disturbed > MOST_DISTURBED:
        reason = f"{100 * disturbed:.0f}% of the calibration was disturbed"
        return Verdict("unsupported", reason), "calibrate again while nobody is there"
    if failure:
        reason = f"the noise is spiky or unsteady (the tail check failed: {failure})"
        return Verdict("unsupported", reason), interference
    if spikes := sum(disturbance.brief for disturbance in disturbances):
        spiked = formatting.count(spikes, "brief spike")
        reason = f"{spiked} or faint rise{'s' * (spikes > 1)} in the calibration may be its noise"
        return Verdict("unsupported", reason), interference
    return Verdict("modelled", "extrapolated from a tail model that passed its held-out check"), ""


def _check(quiet: QuietScores, tail: Tail) -> str | None:
    """Say what is wrong if there are more high peaks than the tail allows, or return None.

    Only the upper tail can break a budget, so only peaks in the model's top 1% are tested. Up to 24
    heights are tried, most of them among the highest peaks.
    """
    above = sums_from_top(quiet.peaks)
    bins = np.flatnonzero((quiet.peaks > 0) & (tail.threshold(0.01) < BIN_SCORES))[::-1]
    ranks = np.unique(np.geomspace(1, len(bins), 24).astype(int)) - 1 if len(bins) else []
    for index in bins[ranks]:
        # Twice the expected count is allowed, because so small a misfit hardly moves a threshold,
        # however significant a long calibration makes it.
        allowed = 2 * quiet.count * tail.chance(BIN_SCORES[index])
        if special.pdtrc(above[index] - 1, allowed) < _CHECK_LEVEL:
            peaks = formatting.count(int(above[index]), "high peak")
            return f"{peaks} where the model expects {allowed / 2:.2g}"
    return None


def _best_effort(quiet: QuietScores, dof: float, prior: Prior, chance: float) -> Tail:
    """With no tail to extrapolate, go by the bulk, and clear the peaks if that costs little.

    The budget is lost either way, and a missed intruder is worse than a false alarm.
    """
    shares = np.array([0.5, 0.84])  # the median, and one standard deviation above it
    middle, upper = BIN_SCORES[np.cumsum(quiet.scores).searchsorted(shares * quiet.count)]
    plain_middle, plain_upper = special.chdtri(dof, 1 - shares)
    variance = math.log(upper / middle) ** 2 - math.log(plain_upper / plain_middle) ** 2
    spread = min(math.sqrt(max(variance, prior.variance)), _FALLBACK_SPREAD)
    bulk = Tail(dof, max(1.0, middle / plain_middle), spread)
    above = sums_from_top(quiet.peaks)
    seen = BIN_SCORES[above > math.floor(quiet.count * chance / 2)].max(initial=0)
    rise = float(np.clip(_HEADROOM * seen / bulk.threshold(chance), 1, _HEADROOM))
    return replace(bulk, scale=bulk.scale * rise)


def explain(threshold: Threshold, budget: Budget) -> list[tuple[str, str]]:
    """The labelled lines about this threshold that `tocsin calibrate` prints."""
    lines = [("tail check", threshold.check)]
    if threshold.shown_s:
        shown = (
            f"at most one false alarm in {formatting.duration(threshold.shown_s)}; "
            f"the budget asks for one in {formatting.duration(1 / budget.alarms_per_s)}"
        )
        lines.append(("shown directly", shown))
    lines.append(("guarantee", f"{threshold.verdict.grade}: {threshold.verdict.reason}"))
    if threshold.advice:
        lines.append(("next", threshold.advice))
    return lines
