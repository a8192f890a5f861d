"""The statistics that show a channel to have strayed.

A predictor follows a lasting fault within a few samples, and its error dies away. So beside that
error and its mean (`bias`) and size (`noise`), a channel is held against two predictions that never
look at its own past: the calibration's mean (`level`), and its companions' values (`balance`).

Each was switched off in turn on the scoreboard's choosing part. Without `noise` 9 events were lost,
and without `balance` 10. Without `level` or the longer span, faults were in alarm for less of their
time. `bias` gained nothing there, and stays because site files can name it.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.methods.prediction import expert
from tocsin_detectors.methods.prediction.forecast import predict
from tocsin_detectors.methods.prediction.null import LEAST_VALUES
from tocsin_detectors.methods.prediction.options import Options
from tocsin_detectors.methods.prediction.windows import Window, dot, middle_mean
from tocsin_detectors.series.jumps import SPAN

ERRORS = ("ruled", "predicted", "previous", "mean")  # the first that is known is the one used
LONG = 4  # windows in the longer span, which finds a fainter fault but later
_MOST_LEFT = 0.5  # a balance is used only if it leaves less than this share of the variance


def fit_balance(model: Arrays, values: Floats) -> Floats:
    """Regress each target on its companions' values at the same moment.

    The result is `[target, slot]`: an offset, and then each companion's slope. It is NaN for a
    target of which they explain little.
    """
    balance = np.full(model["sources"].shape, np.nan)
    for column, sources in enumerate(model["sources"]):
        rows = values[:, sources[: len(set(sources))]]
        rows = rows[~np.isnan(rows).any(axis=1)]
        if rows.shape[1] > 1 and len(rows) >= LEAST_VALUES * rows.shape[1]:
            design = np.column_stack([np.ones(len(rows)), rows[:, 1:]])
            weights = np.linalg.lstsq(design, rows[:, 0], rcond=1e-6)[0]
            if np.var(rows[:, 0] - design @ weights) < _MOST_LEFT * np.var(rows[:, 0]):
                balance[column] = np.pad(weights, (0, len(sources) - len(weights)))
    return balance


class Residuals:
    """Computes the prediction errors and the lasting statistics through one unbroken stretch."""

    def __init__(self, options: Options, model: Arrays) -> None:
        self._options, self._model = options, model
        self._lags = Window(options.lags + 1, options.horizon)
        self._strengths = Window(options.lags + 1, options.horizon)
        self.foretold: Mask | None = None  # `[row, target]`: a rule has fired within `SPAN` rows
        self._lately = Window(SPAN)
        self._short, self._long = Window(options.window), Window(LONG, options.window)

    def push(self, values: Floats) -> tuple[Floats, Floats]:
        """Take scaled rows, and return their errors and their lasting statistics.

        The first is `[row, kind, target]`, with the kinds in `ERRORS`. The second is `[row, short
        or long span, lasting test, target]`.
        """
        options, model = self._options, self._model
        past, now = self._lags.push(values)[..., 1:], values[:, options.targets]
        predicted = predict(options, model, past)
        error, step = now - predicted, now - past[:, options.targets, 0]
        ruled, level, balance = np.full_like(now, np.nan), now, self._imbalance(values)
        if options.rules:
            strength, centroid = expert.opinion(options, model, past[..., 0])
            ruled, level = (
                now - expert.overruled(predicted, strength, centroid),
                now - strength * centroid,
            )
            # What was learnt may not hold while a rule fires, nor while such a row is among the
            # lags.
            fired = (self._strengths.push(strength) > 0).any(axis=-1)
            self.foretold = np.asarray((self._lately.push(strength) > 0).any(axis=-1))
            error, step, balance = (np.where(fired, np.nan, x) for x in (error, step, balance))
        errors = np.stack([ruled, error, step, level], axis=1)
        if not options.lasting:
            return errors, np.zeros((len(now), 2, 0, now.shape[1]))
        series = {"bias": error, "noise": np.abs(error), "level": level, "balance": balance}
        chosen = np.stack([series[name] for name in options.lasting], axis=1)
        short = middle_mean(self._short.push(chosen))
        lasting = np.stack([short, middle_mean(self._long.push(short))], axis=1)
        lasting.transpose(0, 3, 1, 2)[np.isnan(now)] = np.nan
        return errors, lasting

    def _imbalance(self, values: Floats) -> Floats:
        """How far each target is from what its companions imply, as `[row, target]`."""
        sources, weights = self._model["sources"], self._model["balance"]
        terms = np.where(sources == sources[:, :1], 0, values[:, sources])
        return np.asarray(values[:, sources[:, 0]] - weights[:, 0] - dot(terms, weights))
