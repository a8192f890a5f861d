"""The i.i.d. tests on a model of the count itself: negative binomial, with a mean for each period.

The universal test tries every other mean. A known anomaly is one given alternative.
"""

import numpy as np
from scipy import special

from tocsin_detectors.base import Arrays, Floats
from tocsin_detectors.markov.periods import Profiler
from tocsin_detectors.markov.plan import Plan
from tocsin_detectors.markov.steps import Steps, mean_known
from tocsin_detectors.markov.windows import accumulate

_MORE = np.array([0.5, 1, 1.5, 2.2, 3.2, 5, 8, 20])  # deviations
_FEWER = np.array([0.8, 0.55, 0.3, 0.1, 0.01])  # times the mean
KINDS = ("crowding",) * len(_MORE) + ("emptiness",) * len(_FEWER)
_SHAPES = np.geomspace(0.05, 1000, 18)  # from very lumpy to Poisson
_MOST_FITTED = 2000  # steps
_OUTLYING = 4.0  # deviations
_LEAST_INFLATION = 0.5
_STRAY = 1e-3  # the chance, in a known anomaly, of a count that its distribution rules out


def log_chance(count: Floats, mean: Floats, shape: Floats) -> Floats:
    ways = special.gammaln(count + shape) - special.gammaln(shape) - special.gammaln(count + 1)
    return np.asarray(ways + _kernel(count, mean, shape))


def _kernel(count: Floats, mean: Floats, shape: Floats) -> Floats:
    return np.asarray(count * np.log(mean / (mean + shape)) - shape * np.log1p(mean / shape))


def _deviation(mean: Floats, shape: Floats) -> Floats:
    return np.asarray(np.sqrt(mean + mean**2 / shape))


def fit(plan: Plan, steps: Steps, profiler: Profiler) -> Arrays:
    least = 0.5 / (np.count_nonzero(~np.isnan(steps.counts), axis=0) + 1)
    some = slice(None, None, 1 + len(steps.counts) // _MOST_FITTED)
    counts = steps.counts
    for _ in range(2):  # the second time, a crowd in the calibration counts for less
        usual = profiler.means(counts) + least
        mean = usual[steps.periods]
        chances = log_chance(counts[some, :, None], mean[some, :, None], _SHAPES)
        shape = _SHAPES[np.nansum(chances, axis=0).argmax(axis=1)]
        counts = np.minimum(steps.counts, np.ceil(mean + _OUTLYING * _deviation(mean, shape)))
    # People stay, so a window holds fewer independent counts than steps. Its mean tells how many.
    residuals = np.clip((steps.counts - mean) / _deviation(mean, shape), -_OUTLYING, _OUTLYING)
    sums = accumulate(residuals, plan.window, cusum=False)
    inflation = mean_known(np.where(np.isnan(residuals), np.nan, sums**2)) / plan.window
    return {"usual": usual, "shape": shape, "inflation": np.maximum(inflation, _LEAST_INFLATION)}


def evidence(plan: Plan, steps: Steps, model: Arrays) -> Floats:
    """`[step, place, other mean]`."""
    count, shape = steps.counts[..., None], model["shape"][:, None]
    mean = model["usual"][steps.periods][..., None]
    more = mean + _MORE * np.maximum(_deviation(mean, shape), 0.25)
    others = np.concatenate([more, mean * _FEWER], axis=2)
    ratios = _kernel(count, others, shape) - _kernel(count, mean, shape)
    ratios[model["unsure"][steps.periods], :, len(_MORE) :] = 0
    return accumulate(ratios / model["inflation"][:, None], plan.window, cusum=plan.cusum)


def known_evidence(plan: Plan, steps: Steps, model: Arrays) -> Floats:
    """`[step, known anomaly, 1]`. Equation 2."""
    ratios = np.zeros((len(steps.counts), len(plan.known), 1))
    for index, known in enumerate(plan.known):
        place = known.place
        count, shape = steps.counts[:, place], model["shape"][place]
        usual = log_chance(count, model["usual"][steps.periods, place], shape)
        if known.distribution:
            chances = np.append(known.distribution, 0) / sum(known.distribution)
            people = np.clip(np.nan_to_num(steps.readings[:, place]), 0, len(chances) - 1)
            with np.errstate(divide="ignore"):
                given = np.log(chances)[np.rint(people).astype(int)]
            odd = np.maximum(given, usual + np.log(_STRAY))
        else:
            mean = (known.occupancy - model["origin"][place]) / model["unit"][place]
            odd = log_chance(count, np.maximum(mean, 0.01), _SHAPES[-1])
        ratios[:, index, 0] = (odd - usual) / model["inflation"][place]
    return accumulate(ratios, plan.window, cusum=plan.cusum)
