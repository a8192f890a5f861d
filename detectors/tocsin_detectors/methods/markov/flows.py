"""The semi-empirical model: a zone's change is a geometric inflow less a geometric outflow.

That difference is two-sided geometric. The inflow's mean is arrivals plus a share of each
neighbour's people, and the outflow's a share of the zone's own.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import accumulate, earlier

_ROUNDS = 30  # of expectation-maximisation; a fixed number bounds the time of a fit
_MOST_FITTED = 6000  # steps for each place; more are thinned, to bound the time of a fit
_LARGEST_CHANGE = 200.0  # people; larger values are clipped, so that a glitch cannot rule the fit
_CAUSES = 3  # the terms of a flow in `_causes`, besides the neighbours' counts
# The refitted model is the best of these: so many deviations more inflow, and more outflow.
_MORE = (0.3, 0.7, 1.5, 3.0, 8.0, 30.0)
_REFITS = np.array([*((m, 0) for m in _MORE), *((0, m) for m in _MORE), (1, 1), (4, 4)])
KINDS = ("convergence",) * len(_MORE) + ("divergence",) * len(_MORE) + ("turnover",) * 2


def log_chance(change: Floats, inflow: Floats, outflow: Floats) -> Floats:
    """The log probability of a net change, given the means of the two flows."""
    mean = np.where(change > 0, inflow, outflow)
    return np.asarray(np.abs(change) * np.log(mean / (1 + mean)) - np.log1p(inflow + outflow))


def fit(plan: Plan, steps: Steps, profiler: Profiler, model: Arrays) -> Arrays:
    """Learn each period's usual rises and falls, and the weights of each place's two flows."""
    changes = np.clip(steps.changes, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    profiles = {
        "rises": profiler.rates(np.maximum(changes, 0)),
        "falls": profiler.rates(np.maximum(-changes, 0)),
    }
    widest = _CAUSES + max(len(place.neighbours) for place in plan.places)
    weights = np.zeros((len(plan.places), 2, widest))
    least = np.ones(len(plan.places))
    for place, causes in enumerate(_causes(plan, steps, model | profiles)):
        known = np.flatnonzero(~np.isnan(changes[:, place]))
        known = known[:: 1 + len(known) // _MOST_FITTED]
        # Half a person in all the steps seen, so that no change is ever impossible.
        least[place] = 0.5 / (len(known) + 1)
        if len(known):
            chosen = [np.minimum([c[known] for c in each], _LARGEST_CHANGE) for each in causes]
            for way, found in enumerate(_most_likely(changes[known, place], chosen, least[place])):
                weights[place, way, : len(found)] = found
    return profiles | {"flow_weights": weights, "least_flow": least}


def expected(plan: Plan, steps: Steps, model: Arrays) -> tuple[Floats, Floats]:
    """The mean inflow and outflow of each step, given the counts before it."""
    flows = np.zeros((2, *steps.counts.shape)) + model["least_flow"]
    for place, causes in enumerate(_causes(plan, steps, model)):
        for way in range(2):
            for weight, cause in zip(model["flow_weights"][place, way], causes[way], strict=False):
                flows[way, :, place] += weight * cause
    return flows[0], flows[1]


def evidence(plan: Plan, steps: Steps, inflow: Floats, outflow: Floats) -> Floats:
    """Each refit's log-likelihood ratio to the learnt model, as `[step, place, refit]`.

    This is the paper's equation 14.
    """
    change, flows = steps.changes[..., None], (inflow[..., None], outflow[..., None])
    more_in, more_out = (
        flow + more * np.sqrt(flow * (1 + flow) + 0.01)
        for flow, more in zip(flows, _REFITS.T, strict=True)
    )
    ratios = log_chance(change, more_in, more_out) - log_chance(change, *flows)
    return accumulate(ratios, plan.window, cusum=plan.cusum)


def _causes(plan: Plan, steps: Steps, model: Arrays) -> list[tuple[list[Floats], list[Floats]]]:
    """For each place, what its inflow and its outflow are weighted sums of."""
    usual = model["usual"][steps.periods]
    before = earlier(steps.counts, 1)
    before = np.where(np.isnan(before), usual, before)  # so a dead neighbour blinds nobody
    rises, falls = model["rises"][steps.periods], model["falls"][steps.periods]
    shortfall, excess = np.maximum(usual - before, 0), np.maximum(before - usual, 0)
    always = np.ones(len(usual))
    return [
        (
            [always, rises[:, i], shortfall[:, i], *(before[:, j] for j in place.neighbours)],
            [falls[:, i] * (before[:, i] > 0), before[:, i], excess[:, i]],
        )
        for i, place in enumerate(plan.places)
    ]


def _most_likely(changes: Floats, causes: list[Floats], least: float) -> list[Floats]:
    """The most likely weights of the inflow's and the outflow's causes.

    They are found by expectation-maximisation, because a net change hides how many people came in
    while as many went out.
    """
    seen = (np.maximum(changes, 0), np.maximum(-changes, 0))
    weights = [
        flow.mean() / len(each) / (each.mean(axis=1) + 1e-9) * each.any(axis=1)
        for flow, each in zip(seen, causes, strict=True)
    ]
    for _ in range(_ROUNDS):
        means = [least + weight @ each for weight, each in zip(weights, causes, strict=True)]
        hidden = means[0] * means[1] / (1 + means[0] + means[1])
        for weight, each, mean, flow in zip(weights, causes, means, seen, strict=True):
            damping = 1 / (1 + mean)
            weight *= each @ ((flow + hidden) / mean * damping) / (each @ damping + 1e-12)
    return weights
