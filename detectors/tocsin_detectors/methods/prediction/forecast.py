"""Training the predictors, comparing them, and running them.

`values` are `[row, channel]`, scaled, and `past` is `[row, channel, lag]`: the newest lag is one
horizon before the row. A learnt predictor supplies what a share of the previous value leaves
unexplained, so that none has to rebuild that value from a few components.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, column_means
from tocsin_detectors.methods.prediction import expert, fuzzy, lms, network
from tocsin_detectors.methods.prediction.inputs import components, fit_components, lagged
from tocsin_detectors.methods.prediction.null import LEAST_VALUES
from tocsin_detectors.methods.prediction.options import PREDICTORS, Options

_LEARNT = {"lms": lms, "network": network, "fuzzy": fuzzy}
_TRAINING = 0.7  # the share of the rows that trains in a comparison; the later ones are held out


def train(
    options: Options, model: Arrays, values: Floats, past: Floats, choice: NDArray[np.intp]
) -> Arrays:
    """Train each target's chosen predictor, and return arrays whose first axis is the target.

    `choice` holds indices into `PREDICTORS`. A target with too few complete rows falls back on its
    previous value.
    """
    inputs, fitted = lagged(model, past), []
    blank = {"middle": np.zeros(inputs.shape[2]), "carry": np.ones(()), "output": np.zeros(2)}
    blank["basis"] = np.zeros((options.components, inputs.shape[2]))
    for index in set(choice.tolist()) - {0}:
        blank |= _LEARNT[PREDICTORS[index]].blank(options)
    for column, target in enumerate(options.targets):
        complete = ~np.isnan(inputs[:, column].sum(axis=1) + values[:, target])
        if not choice[column] or complete.sum() < LEAST_VALUES:
            fitted.append(blank | {"choice": np.zeros((), np.intp)})
            continue
        seen, now, last = (
            inputs[complete, column],
            values[complete, target],
            past[complete, target, 0],
        )
        # This is the share of the previous value that is carried forward. It is fitted by least
        # squares, except for a wandering channel, which has no mean to return to.
        carry = 1.0 if model["wanders"][target] else now @ last / max(last @ last, 1e-9)
        wanted = now - carry * last
        output = np.array([wanted.mean(), max(wanted.std(), 1e-9)])
        own = fit_components(
            options, seen, wanted, len(set(model["sources"][column])) * options.lags
        )
        own |= _LEARNT[PREDICTORS[choice[column]]].fit(
            options, components(own, seen), (wanted - output[0]) / output[1]
        )
        fitted.append(
            blank | own | {"carry": np.array(carry), "output": output, "choice": choice[column]}
        )
    return {name: np.array([each[name] for each in fitted]) for name in fitted[0]}


def predict(options: Options, model: Arrays, past: Floats) -> Floats:
    """The learnt predictions as `[row, target]`: NaN if an input is missing or no rule fires."""
    predicted = past[:, options.targets, 0] * model["carry"]
    if model["choice"].any():
        inputs = components(model, lagged(model, past))
        for name, predictor in _LEARNT.items():
            if (chosen := model["choice"] == PREDICTORS.index(name)).any():
                own = {key: array[chosen] for key, array in model.items() if key.startswith(name)}
                centre, size = model["output"][chosen].T
                predicted[:, chosen] += centre + size * predictor.predict(
                    options, own, inputs[:, chosen]
                )
    return np.asarray(predicted)


def forecast(options: Options, model: Arrays, past: Floats) -> Floats:
    """Like `predict`, but with the expert's rules, and the previous value in place of NaN."""
    learnt = predict(options, model, past)
    ruled = expert.overruled(learnt, *expert.opinion(options, model, past[..., 0]))
    learnt = np.where(np.isnan(learnt), past[:, options.targets, 0], learnt)
    return np.where(np.isnan(ruled), learnt, ruled)


def quality(actual: Floats, predicted: Floats) -> Floats:
    """The paper's normalised error and correlation, for each column. NaN if nothing varies."""
    unknown = np.isnan(actual + predicted)
    actual, predicted = (np.where(unknown, np.nan, each) for each in (actual, predicted))
    error = column_means((actual - predicted) ** 2)
    actual, predicted = actual - column_means(actual), predicted - column_means(predicted)
    variance = column_means(actual**2)
    variance[variance < 1e-18] = np.nan
    both = np.sqrt(variance * np.maximum(column_means(predicted**2), 1e-18))
    return np.array([error / variance, column_means(actual * predicted) / both])


def compare(
    options: Options, model: Arrays, values: Floats, past: Floats, names: Sequence[str]
) -> Floats:
    """`[predictor, error or correlation, target]` on held-out rows. NaN for one not tried."""
    table = np.full((len(PREDICTORS), 2, len(options.targets)), np.nan)
    split = options.past + int(_TRAINING * (len(values) - options.past))
    for index in map(PREDICTORS.index, names):
        choice = np.full(len(options.targets), index)
        trained = model | train(options, model, values[:split], past[:split], choice)
        predicted = forecast(options, trained, past[split:])
        table[index] = quality(values[split:, options.targets], predicted)
    return table
