"""Anomalies with a long memory, which need more in the state than a count."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps, mean_known
from tocsin_detectors.methods.markov.windows import accumulate, earlier

_GRAIN = 2.0**-24  # sums of its multiples are exact, however the stream is cut
_STILL, _ONWARD, _BACK, _PLAINLY_BACK = range(4)  # a step at a door, against the last move there
_RECALL = 8  # steps for which that move is remembered
_STATES = 8  # what the last move was, and whether it was in the last step
# A loiterer crosses in some share of the steps. Other people blur a few of the crossings.
_LOITERING = np.array(
    [[1 - pace, 0.05 * pace, 0.15 * pace, 0.8 * pace] for pace in (0.95, 0.5, 0.25)]
).T


def idleness(
    steps: Steps, inflow: Floats, outflow: Floats, model: Arrays, before: Floats
) -> Floats:
    """Minus the log chance of no change since the last one. `before` is this, a step earlier."""
    surprise = np.where(steps.changes == 0, np.log1p(inflow + outflow), 0)
    surprise[model["unsure"][steps.periods]] = 0
    totals = before + np.cumsum(np.rint(surprise / _GRAIN) * _GRAIN, axis=0)
    # A missing reading may hide a change, so it ends the wait too.
    return np.asarray(totals - np.maximum.accumulate(np.where(steps.changes == 0, 0, totals)))


def loitering_window(plan: Plan) -> int:
    return max(32, 2 * plan.window)


def loitering_memory(plan: Plan) -> int:
    return loitering_window(plan) + 2 * _RECALL + 1


def fit(plan: Plan, steps: Steps, profiler: Profiler) -> Arrays:
    moves, states, known = _moves(plan, steps)
    seen = np.full((moves.shape[1], _STATES, 4), 0.5)
    np.add.at(seen, (np.nonzero(known)[1], states[known > 0], moves[known > 0]), 1)
    moved = np.where(known, moves != _STILL, np.nan)
    bustle = np.maximum(profiler.means(moved) / (mean_known(moved) + 1e-9), 1)
    return {"moves": seen / seen.sum(axis=2, keepdims=True), "bustle": bustle}


def loitering(plan: Plan, steps: Steps, model: Arrays) -> Floats:
    """`[step, door, pace]`: the CUSUM of someone going to and fro, against the usual moves."""
    moves, states, known = _moves(plan, steps)
    usual = model["moves"][np.arange(moves.shape[1]), states, moves]
    usual = np.where(moves == _STILL, usual, np.minimum(usual * model["bustle"][steps.periods], 1))
    # Only turning back is evidence. Where people always move, stillness would be too.
    ratios = np.log(_LOITERING[moves] / usual[..., None])
    ratios = np.where(moves[..., None] < _BACK, np.minimum(ratios, 0), ratios)
    return accumulate(ratios * known[..., None], loitering_window(plan), cusum=True)


def _moves(plan: Plan, steps: Steps) -> tuple[Indices, Indices, Floats]:
    """`[step, door]`: the move, the state before it, and whether it is known."""
    here, there = np.array(plan.doors()).T
    gained = steps.changes[:, here]
    lost = np.where(here == there, gained, -steps.changes[:, there])
    crossing = np.nan_to_num(gained + lost)
    last = _latest(crossing)
    # A crossing shows on both sides of a door. In a zone by itself, it undoes the last move.
    plain = np.where(here == there, crossing == -last, np.abs(crossing) >= 2)
    back = np.where(plain, _PLAINLY_BACK, _BACK)
    moves = np.where(crossing == 0, _STILL, np.where(crossing * last < 0, back, _ONWARD))
    states = 2 * _latest(moves.astype(float)) + (earlier(crossing, 1, 0) != 0)
    return moves, states.astype(np.int64), 1.0 - np.isnan(gained + lost)


def _latest(values: Floats) -> Floats:
    """The last value before each that was not 0, if it is recent."""
    latest = np.zeros_like(values)
    for age in range(1, _RECALL + 1):
        latest = np.where(latest == 0, earlier(values, age, 0), latest)
    return latest
