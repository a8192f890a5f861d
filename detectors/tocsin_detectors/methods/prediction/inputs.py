"""A predictor's inputs: principal components of the lags of its target and its companions.

A target's companions are the other channels that help to predict it.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, column_means
from tocsin_detectors.methods.prediction.options import Options
from tocsin_detectors.methods.prediction.windows import Window, dot, middle_mean
from tocsin_detectors.series.wandering import effective_size, wanders

_COMPANIONS = 3  # the most for one target; more would dilute its few components
_SURE = 4.5  # standard errors for a correlation to count; high, as many pairs and lags are tried
_RIDGE = 1e-4  # keeps the regression solvable when lags are nearly identical


def _standard(columns: Floats) -> Floats:
    """Each column with a mean of 0 and a variance of 1, and with 0 for what is missing."""
    centred = columns - column_means(columns)
    return np.nan_to_num(centred / np.sqrt(np.maximum(column_means(centred**2), 1e-18)))


def choose_sources(options: Options, values: Floats) -> Arrays:
    """Choose each target's companions, and note which channels wander.

    `sources` is `[target, slot]`: the target, its companions, and the target again as filler.
    """
    targets = np.array(options.targets)
    if options.inputs is None:
        strength = _relatedness(options, values)
    else:
        given = np.isin(np.arange(values.shape[1]), options.inputs) & ~np.isnan(values).all(axis=0)
        strength = np.tile(given.astype(float), (len(targets), 1))
    strength[np.arange(len(targets)), targets] = 0
    slots = _COMPANIONS if options.inputs is None else len(options.inputs)
    slots = min(slots, int(np.count_nonzero(strength, axis=1).max()))
    best = np.argsort(-strength, axis=1, kind="stable")[:, :slots]
    companions = np.where(np.take_along_axis(strength, best, axis=1) > 0, best, targets[:, None])
    return {
        "sources": np.column_stack([targets, companions]),
        "wanders": wanders(values) & (options.lags > 1),
    }


def _relatedness(options: Options, values: Floats) -> Floats:
    """The strongest correlation at any lag as `[target, channel]`, or 0 if it may be chance.

    It compares changes rather than values, since any two drifts are correlated.
    """

    def changes(series: Floats) -> Floats:
        means = middle_mean(Window(options.window).push(series))
        return _standard(np.diff(Window(2, options.window).push(means))[..., 0])

    targets, plain = list(options.targets), changes(values)
    strength = np.zeros((len(targets), values.shape[1]))
    for others in (plain, changes(np.abs(values))):  # the second finds U-shaped relations
        for lag in range(0, min(options.past + 1, len(values)), options.horizon):
            correlations = plain[lag:, targets].T @ others[: len(values) - lag] / len(values)
            strength = np.maximum(strength, np.abs(correlations))
    independent = np.minimum(effective_size(plain), len(values) / options.window)
    # Fisher's transform of a correlation has a standard error of 1 / √(n − 3).
    error = 1 / np.sqrt(np.maximum(np.maximum.outer(independent[targets], independent) - 3, 1))
    return np.where(strength > np.tanh(_SURE * error), strength, 0)


def lagged(model: Arrays, past: Floats) -> Floats:
    """Gather each target's inputs, turning `[row, channel, lag]` into `[row, target, input]`.

    A wandering channel will leave the range that was learnt, so only its movements are used.
    """
    # Time is the last axis in memory, since arithmetic along a short one is slow.
    inputs = past.transpose(1, 2, 0).take(model["sources"], axis=0)
    loose = model["wanders"][model["sources"]]
    inputs[loose] -= inputs[loose, :1]
    return inputs.reshape(len(inputs), -1, len(past)).transpose(2, 0, 1)


def fit_components(options: Options, inputs: Floats, wanted: Floats, real: int) -> Arrays:
    """Fit one target's principal components to complete rows of its inputs.

    Inputs past the first `real` are filler. Each input is first weighted by its bearing on what is
    wanted. Without that, a few components would describe whatever varies most, however useless.
    """
    middle = inputs.mean(axis=0)
    centred = (inputs - middle)[:, :real]
    sizes = np.maximum(centred.std(axis=0), 1e-9)
    columns, wanted = centred / sizes, (wanted - wanted.mean()) / max(float(wanted.std()), 1e-9)
    covariance = columns.T @ columns / len(columns)
    slopes = np.linalg.solve(covariance + _RIDGE * np.eye(real), wanted @ columns / len(columns))
    bends = wanted @ np.abs(columns) / len(columns)
    # `bends` credits a U-shaped relation, which has no slope. The 0.01 keeps every input in play.
    weights = np.abs(slopes) + 2 * np.abs(bends) + 0.01
    variances, directions = np.linalg.eigh(covariance * np.outer(weights, weights))
    kept = np.flatnonzero(variances > max(1e-12, 1e-9 * variances[-1]))[::-1][: options.components]
    basis = np.zeros((options.components, len(middle)))
    basis[: len(kept), :real] = (directions[:, kept] / np.sqrt(variances[kept])).T * weights / sizes
    return {"middle": middle, "basis": basis}


def components(model: Arrays, inputs: Floats) -> Floats:
    """The inputs' principal components, which were uncorrelated and of variance 1 when fitted.

    One missing input makes all of them missing.
    """
    centred, basis = (each.swapaxes(0, -2) for each in (inputs - model["middle"], model["basis"]))
    return dot(centred, basis[..., None, :]).T  # which keeps time last in memory
