"""The semi-empirical model: a zone's change is a geometric inflow less a geometric outflow.

That difference is two-sided geometric. The inflow's mean is arrivals plus a share of each
neighbour's people, and the outflow's a share of the zone's own.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import EVIDENCE, accumulate, earlier

_ROUNDS = 30  # of expectation-maximisation; a fixed number bounds the time of a fit
_MOST_FITTED = 6000  # steps for each place; more are thinned, to bound the time of a fit
_LARGEST_CHANGE = 200.0  # people; larger values are clipped, so that a glitch cannot rule the fit
_CAUSES = 3  # the terms of a flow in `_causes`, besides the neighbours' counts
# The refitted model is the best of these: so many deviations more inflow, and more outflow.
_MORE = (0.3, 0.7, 1.5, 3.0, 8.0, 30.0)
_BOTH = (1.0, 4.0)  # or so many more of both
_DEVIATIONS = np.array([0, *_MORE, *_BOTH], EVIDENCE)[:, None, None]
KINDS = ("convergence",) * len(_MORE) + ("divergence",) * len(_MORE) + ("turnover",) * len(_BOTH)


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
    own, before = _causes(steps, model | profiles)
    for place, each_place in enumerate(plan.places):
        causes = [[cause[:, place] for cause in way] for way in own]
        causes[0] += [before[:, neighbour] for neighbour in each_place.neighbours]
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
    weights = model["flow_weights"]
    flows = np.zeros((2, *steps.counts.shape)) + model["least_flow"]
    own, before = _causes(steps, model)
    for way, causes in enumerate(own):
        for term, cause in enumerate(causes):
            flows[way] += weights[:, way, term] * cause
    for door in range(weights.shape[2] - _CAUSES):
        # A place that has no such door has a weight of 0 for it.
        others = [p.neighbours[door] if door < len(p.neighbours) else 0 for p in plan.places]
        flows[0] += weights[:, 0, _CAUSES + door] * before[:, others]
    return flows[0], flows[1]


def evidence(plan: Plan, steps: Steps, inflow: Floats, outflow: Floats) -> Floats:
    """Each refit's log-likelihood ratio to the learnt model, as `[refit, step, place]`.

    This is the paper's equation 14. The log chance of a change is its size times the log of
    `mean / (1 + mean)`, for the flow that goes its way, less the log of one plus both flows.
    """
    changes, inflow, outflow = np.array([steps.changes, inflow, outflow], EVIDENCE)
    wider_in, wider_out = (np.sqrt(flow * (1 + flow) + 0.01) for flow in (inflow, outflow))
    rose = (changes > 0).astype(EVIDENCE)
    fell, total = 1 - rose, 1 + inflow + outflow
    means = _DEVIATIONS * (rose * wider_in + fell * wider_out) + (rose * inflow + fell * outflow)
    logs = np.log(means / (1 + means))
    gains, single, both = logs[1:] - logs[0], slice(len(_MORE)), slice(len(_MORE), None)
    ways = (single, rose, wider_in), (single, fell, wider_out), (both, 1, wider_in + wider_out)
    ratios = [
        gains[refits] * (np.abs(changes) * raised)
        - np.log(1 + _DEVIATIONS[1:][refits] * (wider / total))
        for refits, raised, wider in ways
    ]
    return accumulate(np.concatenate(ratios), plan.window, cusum=plan.cusum)


def _causes(steps: Steps, model: Arrays) -> tuple[list[list[Floats]], Floats]:
    """What each place's inflow and outflow are weighted sums of, each as `[step, place]`.

    With them come the counts before each step. Those of its neighbours add to a place's inflow.
    """
    usual = model["usual"][steps.periods]
    before = earlier(steps.counts, 1)
    before = np.where(np.isnan(before), usual, before)  # so a dead neighbour blinds nobody
    rises, falls = model["rises"][steps.periods], model["falls"][steps.periods]
    shortfall, excess = np.maximum(usual - before, 0), np.maximum(before - usual, 0)
    return [[np.ones_like(usual), rises, shortfall], [falls * (before > 0), before, excess]], before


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
