"""The window test's covariance, once sensors have grown louder or nuisances have been marked.

Raising the test's one threshold would dull every sensor to every kind of signal. So the covariance
is widened instead, at those sensors alone. Interference mostly keeps to a few directions among the
components, such as one tone or one pattern across the sensors, and then only those are muted.
"""

import math
from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.judge.limits import Limits
from tocsin_detectors.judge.marks import HEADROOM, passing
from tocsin_detectors.methods.fusion.model import Model, whitener

_MOST_SHAPES = 1 / 3  # of the components; a nuisance that needs more has no shape
_CLEARLY = 1.25  # times the largest variance that noise alone would show in some direction
# A shape is muted by adding this many times its variance, though at most 1e8 times the noise's.
_DISCOUNT, _LONGEST = 1e4, 100.0


def at_levels(model: Model, levels: Floats) -> Model:
    """With each sensor's power multiplied. Two sensors share no more than the quieter has."""
    each = levels[model.owners]
    covariance = model.covariance * np.minimum.outer(each, each)
    return replace(model, covariance=covariance, noise=model.noise * np.sqrt(levels))


def past_marks(model: Model, limits: Limits) -> Model:
    """The model under which the marked nuisances stay under the limit of the window test."""
    sensors = len(model.counts)
    limit, factors = float(limits.values[:sensors].min()), np.ones(sensors)
    marked = []
    for mark, examples in limits.tuning.marks:
        peaks = passing([mark], len(limits.values))[:sensors]
        if len(examples) and peaks.any():
            marked.append((examples, _sensors_of(examples, model)))
        else:  # its examples have been forgotten, and only its peaks are known
            factors = np.maximum(factors, 2 * peaks / limit * (peaks >= HEADROOM * limit))
    if not marked:
        return model if (factors == 1).all() else _widened(model, factors)
    every = np.vstack([examples for examples, _ in marked])
    shapes = _shapes(every, model)
    shapes *= np.any([there for _, there in marked], axis=0)[model.owners, None]
    muted = replace(model, covariance=model.covariance + _DISCOUNT * shapes @ shapes.T)
    # Shapes from few examples fit the next less well than those, so a share of it gets past them.
    doubt, metrics = (
        shapes.shape[1] / len(every),
        [m.metric(model.counts > 0) for m in (muted, model)],
    )
    dof = model.dofs[0]
    for examples, there in marked:
        left, whole = (metric.distances(examples)[:, 0].max() for metric in metrics)
        excess = HEADROOM * max(left - dof, 0) + doubt**2 * whole
        factors[there] = np.maximum(factors[there], excess / max(limit - dof, 1))
    return replace(
        muted, covariance=muted.covariance + _widened(model, factors).covariance - model.covariance
    )


def _widened(model: Model, factors: Floats) -> Model:
    return replace(model, covariance=at_levels(model, factors).covariance)


def _sensors_of(examples: Floats, model: Model) -> Mask:
    """Those that had twice their usual power in these examples, or much of the loudest's excess."""
    squares = ((examples @ model.separate_whitener()) ** 2).mean(axis=0)
    excess = np.bincount(model.owners, squares, len(model.counts)) - model.counts
    return np.asarray((excess > model.counts) | (excess >= excess.max() / 4))


def _shapes(examples: Floats, model: Model) -> Floats:
    """`[component, shape]`: the directions in which the examples stand out from their own noise."""
    count, size = examples.shape
    to_white = whitener(model.covariance)
    _, singular, directions = np.linalg.svd(examples @ to_white, full_matrices=False)
    variances = singular**2 / count
    # This is the edge of the Marchenko-Pastur law. To take a little noise for a shape costs little.
    edge = (1 + math.sqrt(size / count)) ** 2
    kept = 0
    while kept < min(_MOST_SHAPES * size, count - 1):
        rest = variances[kept + 1 :].sum() / (size - kept - 1) * count / (count - kept - 1)
        if variances[kept] < _CLEARLY * edge * max(rest, 1):
            break
        kept += 1
    lengths = np.minimum(np.sqrt(variances[:kept]), _LONGEST)
    return np.asarray(np.linalg.solve(to_white.T, directions[:kept].T * lengths))
