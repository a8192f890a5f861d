"""Every column's limit: the budget's, moved by the record and by marks, within `must_catch`."""

from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, any_of
from tocsin_detectors.evidence import Columns, Guard
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Conflict
from tocsin_detectors.judge.marks import Mark

# Growth is bounded so that nobody can make a place deaf by adding noise to it slowly.
_MOST_GROWTH = 4.0  # a derived `must_catch` follows its place's level by at most 12 dB
# A limit is never under this share of `must_catch`. Noise that needs a lower one leaves it deaf.
_LEAST_SHARE = 0.25
_MOST_ALARMS_PER_S = 0.2  # crossings that come faster than this join into one alarm
_ROUNDING = 1e-9


@dataclass(frozen=True, slots=True)
class Tuning:
    """All that has been learnt since the calibration. Arrays are by column, and 0 means none."""

    factors: Floats  # by which the record of its test's peaks moves it
    levels: Floats  # the steady background, over the calibrated one
    quietest: Floats  # the lowest such level that is usual at some time of day
    habits: Floats  # a limit that clears what the method has found to recur
    marked: Floats  # one that clears the nuisances which are to be expected now
    accepted: Floats  # one that clears a lasting disturbance
    marks: list[tuple[Mark, Floats]]  # those nuisances and disturbances, each with its examples

    def differs_from(self, other: "Tuning") -> bool:
        arrays = ("factors", "levels", "quietest", "habits", "marked", "accepted")
        return [mark for mark, _ in self.marks] != [mark for mark, _ in other.marks] or any(
            any_of(getattr(self, name) != getattr(other, name)) for name in arrays
        )


class Limits:
    """The limits under one tuning, and how they stand with both sides of the promise.

    Attributes:
        values: Each column's limit.
        wanted: What that would be without `must_catch` and without anything accepted.
        unmarked: What it would be without marks and without anything accepted.
        raised: The higher of the tuning's `marked` and `accepted`.
        must_catch: For each channel, as an amplitude. NaN where none can be derived.
        guarded: The channels at which the guard alone makes sure of that.
        guard: The guard's limits as amplitudes, `[test, channel]`,
        dips: and what the present background may take off a signal there.
    """

    def __init__(self, base: Floats, columns: Columns, guard: Guard, tuning: Tuning) -> None:
        self.tuning, self.levels, self._guard = tuning, tuning.levels, guard
        self.raised = np.maximum(tuning.marked, tuning.accepted)
        own = ~columns.each("joint").astype(bool)
        learnt = np.maximum(base * tuning.factors * np.where(own, tuning.levels, 1), tuning.habits)
        self.wanted = np.maximum(learnt, own * tuning.marked)

        shape, self._place = guard.dips.shape, slice(columns.count - guard.dips.size, None)
        self._noise = np.sqrt(tuning.levels[self._place]).reshape(shape)
        derived = np.fmax.reduce(guard.derived * self._noise.clip(1, _MOST_GROWTH))
        asked = derived if guard.stated is None else np.full(shape[1], guard.stated)
        self.must_catch: Floats = asked
        # A stated size wins over the budget. A derived one lies over the background by its making,
        # so if the sensor's range cannot hold it, the place is deaf.
        size = asked if guard.stated is None else guard.clip(asked)
        self.dips = dips = guard.dips * self._noise
        ceilings = np.full(columns.count, np.inf)
        highest = np.maximum(guard.gain * size - dips, _LEAST_SHARE * size) * (1 - _ROUNDING)
        ceilings[self._place] = np.nan_to_num(highest, nan=np.inf, posinf=np.inf).ravel() ** 2

        self.unmarked = np.minimum(learnt, ceilings)
        self._promised = np.minimum(self.wanted, ceilings)
        self.values = np.maximum(self._promised, own * tuning.accepted)
        self.guard = np.sqrt(self.values[self._place]).reshape(shape)
        self.guarded: Mask = (self.guard + dips <= guard.gain * guard.clip(asked)).all(axis=0)

    def conflict(self, budget: Budget) -> Conflict | None:
        """The false alarms to expect, if `must_catch` holds some limit down within the noise."""
        guard = self._guard
        limits = np.sqrt(self._promised[self._place]).reshape(guard.dips.shape) / self._noise
        low = limits < guard.enough * (1 - _ROUNDING)
        rate = guard.crossings(np.where(low, limits, np.inf)) if low.any() else 0.0
        if rate <= budget.alarms_per_s:
            return None
        needed = ((guard.enough + guard.dips) * self._noise / guard.gain)[low].max()
        return Conflict(min(rate, _MOST_ALARMS_PER_S), guard.advice(1.01 * float(needed)))
