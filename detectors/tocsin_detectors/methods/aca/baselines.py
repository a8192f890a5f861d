"""The paper's adaptation to noise, with limits on what it may absorb unannounced."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.ranges import widen

_SAVED = ("level", "frames", "seen", "before_mask", "masked")  # the arrays of a checkpoint


class Baselines:
    """The adapting baseline of each band and channel, in frame deviations above the calibration.

    Every h frames of quiet cycles renew a baseline. It rises by at most delta at a time, so a quick
    ramp still alarms. A channel that alone falls quiet has more likely faded than gone calm, and
    would alarm on its return, so its baseline waits `patience` frames before it follows.

    A channel that has alarmed for `patience` frames is masked: its baseline jumps to its present
    level, and it is reported as masked until it is back near the old one.
    """

    def __init__(
        self, frames: Frame, procedure: Procedure, noise_bound: Floats, patience: int, reach: int
    ) -> None:
        shape = frames.shape
        self._procedure, self._reach = procedure, reach
        self._delta = (procedure.delta * noise_bound[:, None]).astype(np.float32)
        self._patience = math.ceil(patience / procedure.z)  # in cycles, like all ages here
        self.level = np.zeros(shape, np.float32)
        self.frames = frames.copy()  # how many each baseline rests on
        self.seen: Frame = np.zeros(shape, np.float32)  # what the level would be without the limits
        self.before_mask = np.zeros(shape, np.float32)
        self.masked = np.zeros(shape[1], bool)
        # Down to this a baseline may fall at once, since it was learnt while something was there.
        self.free_fall = np.zeros(shape, np.float32)
        self._sum, self._count, self._recent = np.zeros((3, *shape), np.float32)
        self._faded_for = np.zeros(shape, np.int32)
        self._alarmed_for = np.zeros(shape[1], int)
        self._calm_for = np.zeros(shape[1], int)
        self._waiting: tuple[Frame, Frame] | None = None

    def end_cycle(self, sums: Floats, counts: Frame, flagged: Mask, steady: Mask) -> Mask | None:
        """Take in a cycle's sums. Returns the channels that have just been masked, if any.

        Only the `steady` bands and channels may be learnt from, and only `flagged` ones masked.
        """
        # A cycle counts once the next is quiet too, since an event's start is flagged late.
        near = widen(flagged, self._reach)
        if self._waiting is not None:
            self._sum += self._waiting[0] * ~near
            self._count += self._waiting[1] * ~near
        quiet = ~near & steady
        self._waiting = (sums.astype(np.float32) * quiet, counts * quiet)
        self._renew()
        return self._mask_lasting(sums, counts, flagged)

    def forget(self, channels: Mask) -> None:
        """Drop what these channels have gathered, and any fall, since they are cut off."""
        self._sum[:, channels] = self._count[:, channels] = self._alarmed_for[channels] = 0
        for values in (self.level, self.seen):
            np.maximum(values, 0, out=values, where=channels)

    def gap(self) -> None:
        self._waiting = None

    def _renew(self) -> None:
        """Move each baseline that has gathered h quiet frames towards their mean, within limits."""
        due = self._count >= self._procedure.h
        if not due.any():
            return
        np.divide(self._sum, self._count, out=self.seen, where=due)
        np.copyto(self.frames, self._count, where=due)
        self._sum[due] = self._count[due] = 0

        # A baseline may fall at once as far as the whole fibre has. About a thousand channels are
        # enough for that median.
        sample = self.seen[:, :: max(1, len(self.masked) // 1024)]
        fall = np.minimum(np.median(sample, axis=1, keepdims=True), 0)
        floor = np.fmin(fall, self.free_fall) - self._delta / 2
        cycles = math.ceil(self._procedure.h / self._procedure.z)
        self._faded_for = np.where(self.seen < floor, self._faded_for + cycles * due, 0)
        lowest = np.where(self._faded_for < self._patience, floor, -np.inf)
        highest = np.maximum(self.level + self._delta, 0)
        np.copyto(self.level, np.clip(self.seen, lowest, highest), where=due)
        self.masked &= ~(self.seen <= self.before_mask + self._delta).all(axis=0)

    def _mask_lasting(self, sums: Floats, counts: Frame, flagged: Mask) -> Mask | None:
        """Mask the channels that have alarmed for too long, with their raised neighbours."""
        self._calm_for = np.where(flagged, 0, self._calm_for + 1)
        pause = math.ceil(self._procedure.h / self._procedure.z)
        going = flagged | ((self._alarmed_for > 0) & (self._calm_for <= pause))
        self._alarmed_for = np.where(going, self._alarmed_for + 1, 0)
        # The first cycle of an alarm is only partly raised, so the second replaces it.
        weight = np.where(going, 1 / np.clip(self._alarmed_for - 1, 1, pause), 1 / pause)
        means = np.divide(sums, counts, out=self._recent.astype(np.float64), where=counts > 0)
        self._recent += weight * (means - self._recent)

        lasting = flagged & (self._alarmed_for > self._patience)
        if not lasting.any():
            return None
        old = self._alarmed_for > self._patience / 2
        while ((grown := widen(lasting, self._reach) & old) & ~lasting).any():
            lasting = grown
        raised = (self._recent > self.level + self._delta).any(axis=0)
        absorbed: Mask = lasting | (widen(lasting, self._reach) & (raised | going))
        np.copyto(self.before_mask, np.maximum(self.level, 0), where=absorbed & ~self.masked)
        for values in (self.level, self.seen):
            np.copyto(values, np.maximum(self._recent, self.level), where=absorbed)
        self._sum[:, absorbed] = self._count[:, absorbed] = self._alarmed_for[absorbed] = 0
        self.masked |= absorbed
        return absorbed

    def checkpoint(self) -> Arrays:
        return {name: getattr(self, name).copy() for name in _SAVED}

    def resume(self, checkpoint: Arrays) -> None:
        for name in _SAVED:
            np.copyto(getattr(self, name), checkpoint[name])
