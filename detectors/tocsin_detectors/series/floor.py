"""The slower detectors' `must_catch`: a limit on each channel's jumps, whatever the budget."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, run_lengths, windows_of
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Conflict, Sensitivity
from tocsin_detectors.series.jumps import SIGNAL, SPAN, departures, held, jumps_per_row

_RANGES = 3.0  # a derived `must_catch` is this many times the range of all that was learnt
# The limit is never under this share of `must_catch`. If even that misses it, the channel is deaf.
_LEAST_SHARE = 0.25
# Where the method's own tests already find `must_catch`, the limit is at least this many times the
# background's largest jump.
_HEADROOM = 2.0
_ADVICE = "raise must_catch, or calibrate again when it is quiet"


class Floor:
    """Watches every row, and gives each decision the largest jump since the one before."""

    def __init__(
        self, arrays: Arrays, watched: Mask, stated: float | None, budget: Budget, rate_hz: float
    ) -> None:
        """`arrays` come from a `JumpLearner`, and need hold only `jump_ranges`.

        `stated` is the user's `must_catch`, if there is one.
        """
        self._arrays, self._watched, self._stated = arrays, watched, stated
        self._allowed, self._rate_hz = budget.alarms_per_s, rate_hz
        self._before = np.full((SPAN - 1, len(watched)), np.nan)
        self._pending = np.zeros(len(watched))  # the largest ratios since the last decision
        self._latched = np.zeros(len(watched), bool)  # it has jumped, and has not yet settled
        self._limits = np.full(len(watched), np.inf)
        self.deaf = np.zeros(len(watched), bool)

    def set(self, heard: Floats, factor: float) -> Sensitivity:
        """Set the limits, given the jumps that the method's own tests find.

        `factor` is by how much the steady background has grown since the calibration.
        """
        arrays, ranges = self._arrays, self._arrays["jump_ranges"]
        wanted = np.full(len(ranges), self._stated) if self._stated else _RANGES * ranges * factor
        wanted = np.where(self._watched, wanted, np.nan)
        # Without a measure of the background, it is taken to reach half of the range either way.
        wobbles = factor * np.nan_to_num(arrays.get("jump_wobbles", np.fmin(ranges, wanted) / 2))
        limits = np.maximum(wanted - wobbles, _LEAST_SHARE * wanted) * (1 - 1e-9)
        if "jump_peaks" in arrays:
            clear = np.maximum(limits, _HEADROOM * factor * arrays["jump_peaks"][0])
            limits = np.where(heard <= wanted, clear, limits)
        self._limits = np.nan_to_num(limits, nan=np.inf)
        sizes = np.minimum(heard, limits + wobbles)
        self.deaf = sizes > wanted
        rate = self._rate_hz * jumps_per_row(arrays, self._limits / factor)
        conflict = Conflict(rate, _ADVICE) if rate > self._allowed else None
        return Sensitivity(SIGNAL, "", sizes, wanted, "jump_wobbles" in arrays, conflict)

    def push(self, readings: Floats, due: Indices, excused: Mask | None = None) -> Floats | None:
        """`[decision, channel]`: the jumps over their limits. None if none comes near."""
        rows = np.concatenate([self._before, readings])
        self._before = rows[len(readings) :].copy()
        near = np.fmax.reduce(rows) - np.fmin.reduce(rows) >= self._limits
        self._latched &= near
        if not (near.any() or self._pending.any()):  # nearly always
            return None
        ratios = np.zeros((len(readings) + 1, len(near)))
        heeded = np.ones(readings.shape, bool) if excused is None or self._stated else ~excused
        ratios[:-1, near] = self._ratios(rows[:, near], near, heeded[:, near])
        ratios[0] = np.maximum(ratios[0], self._pending)
        largest = np.maximum.reduceat(ratios, np.append(0, due + 1))
        self._pending = largest[-1]
        return np.asarray(largest[:-1])

    def gap(self) -> None:
        self._before.fill(np.nan)
        self._latched.fill(False)

    def _ratios(self, rows: Floats, channels: Mask, heeded: Mask) -> Floats:
        """Each row's jump over its limit, or 0 if it is under it.

        A channel that has jumped stays at 1 until its readings keep within the limit of each other
        again. Without that deadband, one spell of wild readings would be a string of alarms.
        """
        limits = self._limits[channels]
        ratios = held(departures(rows)) / limits
        jumped = (ratios >= 1) & heeded
        windows = windows_of(rows, SPAN)
        wild = np.fmax.reduce(windows, axis=-1) - np.fmin.reduce(windows, axis=-1) >= limits
        # It is latched wherever its last jump is more recent than its last settled row.
        since_jump = run_lengths(~jumped, 1 - self._latched[channels])
        latched = since_jump < run_lengths(wild & heeded, np.ones(len(limits), np.int64))
        self._latched[channels] = latched[-1]
        return np.where(jumped, ratios, latched)
