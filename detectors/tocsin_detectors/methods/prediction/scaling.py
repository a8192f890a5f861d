"""From the sensors' units to deviations from the calibration's mean."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.prediction.null import mean

_FENCE = 3.0  # times the usual range, beyond it: such a value must not shape the model
_LARGEST = 1e12


def _quantiles(rows: Floats, shares: list[float]) -> Floats:
    """Of each column's known values, or NaN."""
    last = np.maximum(0, (~np.isnan(rows)).sum(axis=0) - 1)
    places = np.rint(np.outer(shares, last)).astype(np.intp)
    return np.take_along_axis(np.sort(rows, axis=0), places, axis=0)


def fit_scaling(rows: Floats, log: bool) -> Arrays:
    scaling = {}
    if log:  # it turns linear among the smallest values, so that zero has a place
        smallest = _quantiles(np.where(rows == 0, np.nan, np.abs(rows)), [0.05])[0]
        scaling["knee"] = np.maximum(np.nan_to_num(smallest, nan=1.0), 1e-100)
        rows = np.arcsinh(rows / scaling["knee"])
    low, high = _quantiles(rows, [0.01, 0.99])
    margin = np.where(high > low, _FENCE * (high - low), np.inf)
    rows = np.where((rows < low - margin) | (rows > high + margin), np.nan, rows)
    centre = mean(rows)
    unit, size = np.sqrt(mean((rows - centre) ** 2)), np.abs(centre)
    unit = np.where(unit > 1e-13 * size, unit, np.where(size > 1e-100, 1e-3 * size, 1e-3))
    usual = (np.array([low, high]) - centre) / unit
    return scaling | {"centre": centre, "unit": unit, "usual": usual, "margin": margin / unit}


def scaled(model: Arrays, values: Floats, channels: int | slice = slice(None)) -> Floats:
    if "knee" in model:
        values = np.arcsinh(values / model["knee"][channels])
    deviations = (values - model["centre"][channels]) / model["unit"][channels]
    return np.asarray(np.clip(deviations, -_LARGEST, _LARGEST))


def tamed(model: Arrays, rows: Floats) -> Floats:
    """Scaled, and without the wild values."""
    values, (low, high) = scaled(model, rows), model["usual"]
    wild = (values < low - model["margin"]) | (values > high + model["margin"])
    return np.where(wild, np.nan, values)
