"""The linear predictor, trained by Widrow and Hoff's least-mean-square rule."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.prediction.options import Options
from tocsin_detectors.methods.prediction.windows import dot

# The rows are dealt into at most this many blocks, and gone through this many times. More of either
# comes nearer to the least-squares weights, and takes longer.
_BLOCKS, _PASSES = 8, 4


def blank(options: Options) -> Arrays:
    """Placeholder arrays for a target that uses another predictor, so that all can be stacked."""
    return {"lms_weights": np.zeros(options.components)}


def fit(options: Options, inputs: Floats, wanted: Floats) -> Arrays:
    """The inputs are white, so steps of 1 / n reach the least-squares weights in a few passes."""
    weights, blocks = np.zeros(inputs.shape[1]), min(_BLOCKS, 1 + len(inputs) // 100)
    for step in range(_PASSES * blocks):
        block = slice(step % blocks, None, blocks)
        errors = wanted[block] - inputs[block] @ weights
        weights += errors @ inputs[block] / len(errors) / (step + 1)
    return {"lms_weights": weights}


def predict(options: Options, model: Arrays, inputs: Floats) -> Floats:
    return dot(inputs, model["lms_weights"])
