"""Readings as counts of people, whatever the sensors measure."""

from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.methods.markov.windows import earlier

# Whole numbers with a standard deviation up to this are taken to be counts of people already.
_WIDEST = 30.0
# Other readings are rounded to this many units in a deviation. Finer units would keep more detail,
# but make each change look like many people moving.
_UNITS_IN_DEVIATION = 4.0
_DEVIATIONS_ABOVE_NOBODY = 5.0  # how far below the mean a count of 0 is put
_MOST = 1e6  # counts are clipped here, so that an absurd reading cannot overflow a likelihood


@dataclass(frozen=True, slots=True)
class Steps:
    """A run of readings, and the counts and changes that they stand for.

    The arrays are `[step, place]`, with NaN for what is missing.
    """

    readings: Floats
    counts: Floats  # whole, and at least 0
    changes: Floats  # since the step before
    periods: Indices  # `[step]`

    @staticmethod
    def of(readings: Floats, periods: Indices, model: Arrays) -> "Steps":
        counts = np.clip(np.rint((readings - model["origin"]) / model["unit"]), -_MOST, _MOST)
        return Steps(readings, np.maximum(counts, 0), counts - earlier(counts, 1), periods)

    def last(self, count: int) -> "Steps":
        part = slice(-count, None)
        return Steps(self.readings[part], self.counts[part], self.changes[part], self.periods[part])


def fit_units(readings: Floats) -> Arrays:
    """Counts stay as they are. Anything else is shifted and scaled until it is like them."""
    origins, units = np.full((2, readings.shape[1]), np.nan)
    for place, column in enumerate(readings.T):
        values = column[~np.isnan(column)]
        if len(values) < 2:
            continue
        values = np.clip(values, *np.quantile(values, [0.005, 0.995], method="nearest"))
        mean, deviation = values.mean(), values.std()
        whole = deviation <= _WIDEST and (values == np.rint(values)).all()
        unit = 1.0 if whole else max(deviation / _UNITS_IN_DEVIATION, 1e-6 * abs(mean), 1e-100)
        origin = unit * np.floor((mean - _DEVIATIONS_ABOVE_NOBODY * max(deviation, unit)) / unit)
        origins[place], units[place] = max(origin, 0) if values.min() >= 0 else origin, unit
    return {"origin": origins, "unit": units}
