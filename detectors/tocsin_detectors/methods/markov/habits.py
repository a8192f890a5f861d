"""Anomalies with a long memory, which need more in the state than a count."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, column_means
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import EVIDENCE, accumulate, earlier

_GRAIN = 2.0**-24  # sums of its multiples are exact, however the stream is cut
# What a step shows at a door, compared with the last move there: nothing, a move the same way, a
# move back, or a move back that is clearly one crossing (see `_moves`).
_STILL, _ONWARD, _BACK, _PLAINLY_BACK = range(4)
# Only turning back is evidence. Where people always move, stillness would be too.
_MOST_EVIDENCE = np.array([0, 0, np.inf, np.inf], EVIDENCE)
_RECALL = 8  # steps for which the last move at a door is remembered; a power of two
_STATES = 8  # the four kinds of last move, times whether it was in the very last step
# The chance of each kind of move, as `[pace, move]`, for a loiterer who crosses in nearly every
# step, in half of them or in a quarter. Other people's moves blur a fifth of the crossings.
_LOITERING = np.array(
    [[1 - pace, 0.05 * pace, 0.15 * pace, 0.8 * pace] for pace in (0.95, 0.5, 0.25)]
)


def idleness(
    steps: Steps, inflow: Floats, outflow: Floats, model: Arrays, before: Floats
) -> Floats:
    """How unlikely it is that each count has stayed the same for so long, as minus a log chance.

    `before` is the last row of the previous result, so that a wait carries on from push to push.
    """
    still = (steps.changes == 0) & ~model["unsure"][steps.periods, None]
    surprise = np.log1p(inflow + outflow, out=np.zeros(still.shape), where=still)
    totals = before + np.cumsum(np.rint(surprise / _GRAIN) * _GRAIN, axis=0)
    # A missing reading may hide a change, so it ends the wait too.
    return np.asarray(totals - np.maximum.accumulate(np.where(steps.changes == 0, 0, totals)))


def loitering_window(plan: Plan) -> int:
    """The steps that the loitering test looks back over: enough for several slow crossings."""
    return max(32, 2 * plan.window)


def loitering_memory(plan: Plan) -> int:
    """The steps that a loitering score depends on: its window, and the moves recalled before it."""
    return loitering_window(plan) + 2 * _RECALL + 1


def fit(plan: Plan, steps: Steps, profiler: Profiler) -> Arrays:
    """Learn each door's chance of each move in each state, and how much busier each period is."""
    moves, states, known = _moves(plan, steps)
    # Every count starts at a half, so that a move that was never seen is not impossible.
    seen = np.full((moves.shape[1], _STATES, 4), 0.5)
    np.add.at(seen, (np.nonzero(known)[1], states[known > 0], moves[known > 0]), 1)
    moved = np.where(known, moves != _STILL, np.nan)
    bustle = np.maximum(profiler.means(moved) / (column_means(moved) + 1e-9), 1)
    return {"moves": seen / seen.sum(axis=2, keepdims=True), "bustle": bustle}


def loitering(plan: Plan, steps: Steps, model: Arrays) -> Floats:
    """The CUSUM of someone going to and fro, against the usual moves, as `[pace, step, door]`."""
    moves, states, known = _moves(plan, steps)
    usual = model["moves"].take((np.arange(moves.shape[1]) * _STATES + states) * 4 + moves)
    usual = np.where(moves == _STILL, usual, np.minimum(usual * model["bustle"][steps.periods], 1))
    ratios = np.log(_LOITERING).astype(EVIDENCE).take(moves, axis=1)
    ratios -= np.log(usual).astype(EVIDENCE)
    np.minimum(ratios, _MOST_EVIDENCE.take(moves), out=ratios)
    return accumulate(ratios * known, loitering_window(plan), cusum=True)


def _moves(plan: Plan, steps: Steps) -> tuple[Indices, Indices, NDArray[EVIDENCE]]:
    """Each step's move, the state before it, and whether it is known, all as `[step, door]`."""
    here, there = np.array(plan.doors()).T
    alone = here == there
    gained = steps.changes.take(here, axis=1)
    crossing = gained + steps.changes.take(there, axis=1) * np.where(alone, 1, -1)
    known = ~np.isnan(crossing)
    crossing = np.where(known, crossing, 0).astype(np.int32)
    last = _latest(crossing)
    # A crossing shows on both sides of a door. In a zone by itself, it undoes the last move.
    plain = (alone & (crossing == -last)) | (~alone & (np.abs(crossing) >= 2))
    back = np.sign(crossing) * last < 0
    moves = (crossing != 0).astype(np.int8) + back + (back & plain)  # each kind is one further
    states = 2 * _latest(moves) + (earlier(moves, 1, _STILL) != _STILL)
    return moves.astype(np.int64), states.astype(np.int64), known.astype(EVIDENCE)


def _latest(values: NDArray[Any]) -> NDArray[Any]:
    """For each step, the last value before it that was not 0, or 0 if none is recent."""
    latest, age = earlier(values, 1, 0), 1
    while age < _RECALL:
        latest, age = latest + (latest == 0) * earlier(latest, age, 0), 2 * age
    return latest
