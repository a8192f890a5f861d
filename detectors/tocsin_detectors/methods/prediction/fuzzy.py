"""Wang and Mendel's fuzzy rules, learnt in one pass.

Each axis has evenly spaced triangular regions, whose memberships add up to 1. The rules are a
table with a cell for each choice of regions: the centre of the region that follows, or NaN.
"""

from itertools import product

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.prediction.options import Options


def blank(options: Options) -> Arrays:
    """Placeholder arrays for a target that uses another predictor, so that all can be stacked."""
    return {
        "fuzzy_low": np.zeros(options.components),
        "fuzzy_width": np.ones(options.components),
        "fuzzy_rules": np.full(options.regions**options.components, np.nan),
    }


def fit(options: Options, inputs: Floats, wanted: Floats) -> Arrays:
    """Each sample proposes the rule of its nearest regions, and the strongest wins a conflict."""
    samples = np.column_stack([inputs, wanted])
    low = samples.min(axis=0)
    width = np.maximum(np.ptp(samples, axis=0), 1e-9) / (options.regions - 1)
    places = (samples - low) / width
    nearest = np.rint(places).astype(np.intp)
    strongest_first = np.argsort(-(1 - np.abs(places - nearest)).prod(axis=1), kind="stable")
    nearest = nearest[strongest_first]
    cells = nearest[:, :-1] @ options.regions ** np.arange(options.components)
    cells, winners = np.unique(cells, return_index=True)
    rules = blank(options)["fuzzy_rules"]
    rules[cells] = low[-1] + width[-1] * nearest[winners, -1]
    return {"fuzzy_low": low[:-1], "fuzzy_width": width[:-1], "fuzzy_rules": rules}


def predict(options: Options, model: Arrays, inputs: Floats) -> Floats:
    """From `[row, target, axis]`: the centroid of the rules that fire, or NaN if none does."""
    places = (inputs - model["fuzzy_low"]) / model["fuzzy_width"]
    places = np.clip(np.nan_to_num(places, nan=-1), -1, options.regions)
    below = np.clip(np.floor(places), 0, options.regions - 2).astype(np.intp)
    memberships = [np.maximum(0, 1 - np.abs(places - below - side)) for side in (0, 1)]
    strides = options.regions ** np.arange(options.components)
    first_cells, targets = below @ strides, np.arange(inputs.shape[1])
    total, weight = np.zeros((2, *inputs.shape[:2]))
    for corner in product((0, 1), repeat=options.components):
        centres = model["fuzzy_rules"][targets, first_cells + strides @ corner]
        firing = np.where(np.isnan(centres), 0.0, 1.0)
        for axis, side in enumerate(corner):
            firing *= memberships[side][..., axis]
        total += np.where(firing > 0, firing * centres, 0)
        weight += firing
    return np.asarray(total / np.where(weight > 0, weight, np.nan))
