"""An expert's fuzzy rules, from the site file.

They are stated in channels and their own units, since no user knows the principal components.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.prediction.options import WORDS, Options, Term
from tocsin_detectors.methods.prediction.scaling import scaled

_EDGE = 0.25  # deviations outside a stated range, over which its membership falls to nothing


def _centre(model: Arrays, channel: int, word: str) -> tuple[float, float]:
    """The scaled value that a word such as "high" stands for, and the distance to the next
    word's.
    """
    low, high = model["usual"][:, channel]
    width = (high - low) / (len(WORDS) - 1)
    return low + width * WORDS.index(word), max(width, 1e-9)


def _membership(model: Arrays, channel: int, term: Term, values: Floats) -> Floats:
    """How well each value meets a condition, from 0 to 1. A missing value does not meet it."""
    if isinstance(term, str):
        centre, edge = _centre(model, channel, term)
        low, high = -np.inf if term == WORDS[0] else centre, np.inf if term == WORDS[-1] else centre
    else:
        (low, high), edge = scaled(model, np.array(term), channel), _EDGE
    outside = np.maximum(low - values, values - high)
    return np.nan_to_num(np.clip(1 - outside / edge, 0, 1))


def opinion(options: Options, model: Arrays, latest: Floats) -> tuple[Floats, Floats]:
    """Apply the rules to the latest values, which are `[row, channel]`.

    Returns two `[row, target]` arrays: how strongly the strongest rule fires, from 0 to 1, and the
    centroid of the outcomes of all that fire.
    """
    strength, weight, total = np.zeros((3, len(latest), len(options.targets)))
    for rule in options.rules:
        firing = np.full(len(latest), rule.degree)
        for channel, term in rule.conditions:
            firing *= _membership(model, channel, term, latest[:, channel])
        if isinstance(rule.value, str):
            value = _centre(model, rule.target, rule.value)[0]
        else:
            value = float(scaled(model, np.array(rule.value), rule.target))
        column = options.targets.index(rule.target)
        strength[:, column] = np.maximum(strength[:, column], firing)
        weight[:, column] += firing
        total[:, column] += firing * value
    return strength, total / np.where(weight > 0, weight, 1)


def overruled(learnt: Floats, strength: Floats, centroid: Floats) -> Floats:
    """Move the learnt prediction towards the rules' centroid, as far as the rules fire.

    Where there is no learnt prediction the centroid is used whole. Where no rule fires it is NaN.
    """
    learnt = np.where(np.isnan(learnt), centroid, learnt + strength * (centroid - learnt))
    return np.where(strength > 0, learnt, np.nan)
