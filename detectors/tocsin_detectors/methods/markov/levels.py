"""The i.i.d. tests on a model of the count itself: negative binomial, with a mean for each period.

The universal test tries every other mean. A known anomaly is one given alternative.
"""

from itertools import product

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import EVIDENCE, accumulate

# The alternative means. Crowding adds this many standard deviations to the usual mean, and
# emptiness multiplies it by these factors. A finer grid would match a change better, but cost time.
_MORE = np.array([0.5, 1, 1.5, 2.2, 3.2, 5, 8, 20])
_FEWER = np.array([0.8, 0.55, 0.3, 0.1, 0.01])
CROWDING, EMPTINESS = ("crowding",) * len(_MORE), ("emptiness",) * len(_FEWER)
# The variance is the mean, plus a multiple of it because people come in parties, plus a multiple
# of its square because days differ. These are the multiples that are tried. The term for parties
# was added after seeing results on CalIt2.
_PARTIES, _DAYS = np.array(
    list(product((0, 0.25, 0.5, 1, 2, 4, 8), (0.001, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 5, 20)))
).T
_POISSON = np.array(1000.0)  # a shape so large that the negative binomial is all but Poisson
_MOST_FITTED = 3000  # steps; more are thinned, to bound the time of the search over the multiples
_STRAY = 1e-3  # the chance, in a known anomaly, of a count that its distribution rules out


def log_chance(count: Floats, mean: Floats, shape: Floats) -> Floats:
    """The log probability of a count, under the negative binomial of this mean and shape."""
    slope, offset = _line(mean, shape)
    ways = special.gammaln(count + shape) - special.gammaln(shape) - special.gammaln(count + 1)
    return np.asarray(ways + (count * slope + offset))


def _line(mean: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The part of `log_chance` that depends on the mean, as a slope and offset in the count."""
    return np.log(mean / (mean + shape)), -shape * np.log1p(mean / shape)


def fit(steps: Steps, profiler: Profiler) -> Arrays:
    """Learn each period's mean and shape."""
    least = 0.5 / (np.count_nonzero(~np.isnan(steps.counts), axis=0) + 1)
    usual = profiler.rates(steps.counts) + least
    some = slice(None, None, 1 + len(steps.counts) // _MOST_FITTED)
    places = zip(steps.counts[some].T, usual[steps.periods[some]].T, strict=True)
    parties, days = np.transpose([_scatter(*each) for each in places])
    return {"usual": usual, "shape": 1 / (parties / usual + days)}


def _scatter(counts: Floats, means: Floats) -> tuple[float, float]:
    """The multiples from `_PARTIES` and `_DAYS` under which the counts are most likely."""
    # Each count is packed with its mean as a complex number, so that repeats are scored only once.
    pairs = (counts + 1j * means.round(6))[~np.isnan(counts)]
    pairs, repeats = np.unique(pairs[:, None], return_counts=True)
    count, mean = pairs.real[:, None], pairs.imag[:, None] + 1e-6
    best = (repeats @ log_chance(count, mean, 1 / (_PARTIES / mean + _DAYS))).argmax()
    return _PARTIES[best], _DAYS[best]


def evidence(plan: Plan, steps: Steps, model: Arrays, *, fewer: bool) -> Floats:
    """The log-likelihood ratio of each higher mean, or with `fewer` of each lower one.

    The result is `[alternative, step, place]`.
    """
    # Whatever does not depend on the count is worked out only once for each period.
    periods, each = np.unique(steps.periods, return_inverse=True)
    mean, shape, unsure = (model[name][periods] for name in ("usual", "shape", "unsure"))
    if fewer:
        others = mean * _FEWER[:, None, None]
    else:
        others = mean + _MORE[:, None, None] * np.maximum(np.sqrt(mean + mean**2 / shape), 0.25)
    slopes, offsets = np.array(_line(others, shape)) - np.array(_line(mean, shape))[:, None]
    if fewer:
        slopes[:, unsure] = offsets[:, unsure] = 0
    ratios = slopes.take(each, axis=1)
    ratios *= steps.counts
    ratios += offsets.take(each, axis=1)
    return accumulate(ratios.astype(EVIDENCE), plan.window, cusum=plan.cusum)


def known_evidence(plan: Plan, steps: Steps, model: Arrays) -> Floats:
    """Each known anomaly's log-likelihood ratio (equation 2), as `[1, step, anomaly]`."""
    ratios = np.zeros((1, len(steps.counts), len(plan.known)))
    for index, known in enumerate(plan.known):
        place = known.place
        count, shape = steps.counts[:, place], model["shape"][steps.periods, place]
        mean = model["usual"][steps.periods, place]
        usual = log_chance(count, mean, shape)
        if known.distribution:
            chances = np.append(known.distribution, 0) / sum(known.distribution)
            people = np.clip(np.nan_to_num(steps.readings[:, place]), 0, len(chances) - 1)
            with np.errstate(divide="ignore"):
                given = np.log(chances)[np.rint(people).astype(int)]
            odd = np.maximum(given, usual + np.log(_STRAY))
        elif known.extra:  # they are Poisson, so they add as much to the variance as to the mean
            more = mean + known.extra / model["unit"][place]
            odd = log_chance(count, more, np.minimum(shape * (more / mean) ** 2, _POISSON))
        else:
            mean = (known.occupancy - model["origin"][place]) / model["unit"][place]
            odd = log_chance(count, np.maximum(mean, 0.01), _POISSON)
        ratios[0, :, index] = odd - usual
    return accumulate(ratios, plan.window, cusum=plan.cusum)
