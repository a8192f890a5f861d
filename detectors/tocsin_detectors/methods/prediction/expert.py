"""An expert's rules. They speak of channels and their units, as nobody knows the components."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.methods.prediction.options import WORDS, Options, Term
from tocsin_detectors.methods.prediction.scaling import scaled

_EDGE = 0.25  # deviations outside a stated range, over which its membership falls to nothing


def _centre(model: Arrays, channel: int, word: str) -> tuple[float, float]:
    """And the distance to the next word's."""
    low, high = model["usual"][:, channel]
    width = (high - low) / (len(WORDS) - 1)
    return low + width * WORDS.index(word), max(width, 1e-9)


def _membership(model: Arrays, channel: int, term: Term, values: Floats) -> Floats:
    if isinstance(term, str):
        centre, edge = _centre(model, channel, term)
        low, high = -np.inf if term == WORDS[0] else centre, np.inf if term == WORDS[-1] else centre
    else:
        (low, high), edge = scaled(model, np.array(term), channel), _EDGE
    outside = np.maximum(low - values, values - high)
    return np.nan_to_num(np.clip(1 - outside / edge, 0, 1))


def opinion(options: Options, model: Arrays, latest: Floats) -> tuple[Floats, Floats]:
    """From `[row, channel]`, as `[row, target]`: the strongest firing, and the rules' centroid."""
    say, weight, total = np.zeros((3, len(latest), len(options.targets)))
    for rule in options.rules:
        firing = np.full(len(latest), rule.degree)
        for channel, term in rule.conditions:
            firing *= _membership(model, channel, term, latest[:, channel])
        if isinstance(rule.value, str):
            value = _centre(model, rule.target, rule.value)[0]
        else:
            value = float(scaled(model, np.array(rule.value), rule.target))
        column = options.targets.index(rule.target)
        say[:, column] = np.maximum(say[:, column], firing)
        weight[:, column] += firing
        total[:, column] += firing * value
    return say, total / np.where(weight > 0, weight, 1)


def overruled(learnt: Floats, say: Floats, centroid: Floats) -> Floats:
    """The expert wins a conflict as far as the rules fire, and wholly if there is no other."""
    learnt = np.where(np.isnan(learnt), centroid, learnt + say * (centroid - learnt))
    return np.where(say > 0, learnt, np.nan)
