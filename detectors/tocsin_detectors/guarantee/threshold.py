"""The one place where quiet scores and a budget become a threshold and a guarantee."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from tocsin_detectors import formatting
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES, Disturbance, QuietScores
from tocsin_detectors.guarantee.tail import CONFIDENCE, Prior, Tail, fit_tail
from tocsin_detectors.guarantee.verdict import WEAKEST_FIRST, Verdict

LEAST_INDEPENDENT = 100  # held-out scores, below which no check means anything
MOST_DISTURBED = 0.25  # of a calibration
_CHECK_LEVEL = 1e-3
_WILDEST_SPREAD = 1.0
_FALLBACK_SPREAD = 0.3
_HEADROOM = 1.5


@dataclass(frozen=True, slots=True)
class Threshold:
    value: float
    verdict: Verdict
    tail: Tail
    chance: float  # that each trial is allowed
    level: float  # the mean quiet score, for each degree of freedom
    check: str  # what the tail check found
    shown_s: float  # the held-out data can show no fewer than one false alarm in this time
    quiet: QuietScores = field(compare=False, repr=False)
    advice: str = ""

    @property
    def nearness(self) -> float:
        """The largest held-out quiet score, over the threshold."""
        return float(BIN_SCORES[self.quiet.scores > 0].max(initial=0)) / self.value

    def for_dof(self, dof: float) -> float:
        """With some sensors left out. Fewer sensors average less of their wander away."""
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
    """`disturbances` were left out. `disturbed` is the share of the data that was not quiet.

    For scores that the model fits only roughly, the data may lower the threshold too, until
    the share `most_over` is over it. One endless alarm would count as few.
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
        common = BIN_SCORES[np.cumsum(quiet.scores[::-1])[::-1] > most_over * quiet.count].max()
        wanted = max(shown, min(value, float(common)) if most_over else value)
        tail, value = replace(tail, scale=tail.scale * wanted / value), wanted

    alarms = float(quiet.peaks[value <= BIN_SCORES].sum()) + len(disturbances)
    most_alarms = float(special.gammaincinv(alarms + 1, CONFIDENCE))
    held_out_s = quiet.count / trials_per_s
    if shown is not None:
        seen = f"{formatting.count(int(alarms), 'alarm')} in {formatting.duration(held_out_s)}"
        verdict, advice = Verdict("observed", f"{seen} of held-out data shows the budget"), ""
    else:
        verdict, advice = _extrapolated(quiet, failure, disturbances, disturbed)
    largest = BIN_SCORES[quiet.scores > 0].max(initial=0)
    passed = (
        f"passed on {quiet.independent:,.0f} independent held-out scores; "
        f"the largest was {100 * largest / value:.0f}% of the limit"
    )
    check = f"failed: {failure}" if failure else passed if quiet.count else "no data to hold out"
    shown_s = held_out_s / most_alarms
    return Threshold(value, verdict, tail, chance, fit.level, check, shown_s, quiet, advice)


def _least_shown(quiet: QuietScores, chance: float, known_alarms: int) -> float | None:
    """The lowest threshold at which the held-out peaks show the budget, if there is one."""
    alarms = np.cumsum(quiet.peaks[::-1])[::-1] + known_alarms
    counts, places = np.unique(alarms, return_index=True)
    within = special.gammaincinv(counts + 1, CONFIDENCE) <= quiet.count * chance
    if quiet.independent < LEAST_INDEPENDENT or not within.any():
        return None
    return float(BIN_SCORES[places[within].min()])


def _extrapolated(
    quiet: QuietScores, failure: str | None, disturbances: Sequence[Disturbance], disturbed: float
) -> tuple[Verdict, str]:
    interference = "look for interference or a loose contact, or calibrate again when it is quiet"
    if quiet.independent < LEAST_INDEPENDENT:
        reason = (
            f"too little data to check the tail: {quiet.independent:.0f} independent held-out "
            f"scores, of the {LEAST_INDEPENDENT} needed"
        )
        return Verdict("unsupported", reason), "calibrate on more quiet data"
    if disturbed > MOST_DISTURBED:
        reason = f"{100 * disturbed:.0f}% of the calibration was disturbed"
        return Verdict("unsupported", reason), "calibrate again while nobody is there"
    if failure:
        return Verdict("unsupported", f"the tail check failed: {failure}"), interference
    if spikes := sum(disturbance.brief for disturbance in disturbances):
        reason = f"{formatting.count(spikes, 'brief spike')} in the calibration would have alarmed"
        return Verdict("unsupported", reason), interference
    return Verdict("modelled", "extrapolated from a tail model that passed its held-out check"), ""


def _check(quiet: QuietScores, tail: Tail) -> str | None:
    """Are there more high peaks than the tail allows? Only the upper tail can break a budget."""
    above = np.cumsum(quiet.peaks[::-1])[::-1]
    bins = np.flatnonzero((quiet.peaks > 0) & (tail.threshold(0.01) < BIN_SCORES))[::-1]
    ranks = np.unique(np.geomspace(1, len(bins), 24).astype(int)) - 1 if len(bins) else []
    for index in bins[ranks]:
        # Twice the count: a misfit that small moves no threshold, however sure we are of it.
        allowed = 2 * quiet.count * tail.chance(BIN_SCORES[index])
        if special.pdtrc(above[index] - 1, allowed) < _CHECK_LEVEL:
            peaks = formatting.count(int(above[index]), "high peak")
            return f"{peaks} where the model expects {allowed / 2:.2g}"
    return None


def _best_effort(quiet: QuietScores, dof: float, prior: Prior, chance: float) -> Tail:
    """With no tail to extrapolate, go by the bulk, and clear the peaks if that costs little.

    The budget is lost either way, and a missed intruder is worse than a false alarm.
    """
    shares = np.array([0.5, 0.84])  # a deviation apart
    middle, upper = BIN_SCORES[np.cumsum(quiet.scores).searchsorted(shares * quiet.count)]
    plain_middle, plain_upper = special.chdtri(dof, 1 - shares)
    variance = math.log(upper / middle) ** 2 - math.log(plain_upper / plain_middle) ** 2
    spread = min(math.sqrt(max(variance, prior.variance)), _FALLBACK_SPREAD)
    bulk = Tail(dof, max(1.0, middle / plain_middle), spread)
    above = np.cumsum(quiet.peaks[::-1])[::-1]
    seen = BIN_SCORES[above > math.floor(quiet.count * chance / 2)].max(initial=0)
    rise = float(np.clip(_HEADROOM * seen / bulk.threshold(chance), 1, _HEADROOM))
    return replace(bulk, scale=bulk.scale * rise)


def explain(threshold: Threshold, budget: Budget) -> list[tuple[str, str]]:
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
