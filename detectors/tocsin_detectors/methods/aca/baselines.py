"""The paper's adaptation to noise, with limits on what it may absorb unannounced."""

import math
from typing import NamedTuple

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.methods.aca.compiled import ZERO, Array, fibre_median, singles, spread, step
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.ranges import widen

_SAVED = ("level", "frames", "seen", "before_mask", "masked")  # the arrays of a checkpoint


class Baselines(NamedTuple):
    """The adapting baseline of each band and channel, in frame deviations above the calibration.

    Every h frames of quiet cycles renew a baseline. It rises by at most delta at a time, so a quick
    ramp still alarms. A channel that alone falls quiet has more likely faded than gone calm, and
    would alarm on its return, so its baseline waits `patience` cycles before it follows.

    A channel that has alarmed for `patience` cycles is masked: its baseline jumps to its present
    level, and it is reported as masked until it is back near the old one.
    """

    h: int
    renewal: int  # the cycles that hold h frames
    patience: int
    reach: int
    delta: Frame  # for each band
    frames: Frame  # how many each baseline rests on
    level: Frame
    seen: Frame  # what the level would be without the limits
    before_mask: Frame
    # Down to this a baseline may fall at once, since it was learnt while something was there.
    free_fall: Frame
    recent: Frame  # the mean of the last cycles, alarms included
    sums: Frame  # of the quiet frames since the last renewal
    counts: Frame
    waiting: Frame  # the last cycle's sums and counts, stacked
    faded_for: Array
    masked: Mask  # for each channel, like the rest
    alarmed_for: Indices
    calm_for: Indices
    near: Mask  # to a channel that was flagged in this cycle
    room: Frame

    @staticmethod
    def of(
        frames: Frame, procedure: Procedure, noise_bound: Floats, patience_frames: int, reach: int
    ) -> "Baselines":
        shape, channels = frames.shape, frames.shape[1]
        level, seen, before_mask, free_fall, recent, sums, counts = np.zeros((7, *shape), "f4")
        return Baselines(
            procedure.h,
            math.ceil(procedure.h / procedure.z),
            math.ceil(patience_frames / procedure.z),
            reach,
            singles(procedure.delta * noise_bound),
            singles(frames),
            *(level, seen, before_mask, free_fall, recent, sums, counts),
            waiting=np.zeros((2, *shape), np.float32),
            faded_for=np.zeros(shape, np.int32),
            masked=np.zeros(channels, bool),
            alarmed_for=np.zeros(channels, np.int64),
            calm_for=np.zeros(channels, np.int64),
            near=np.zeros(channels, bool),
            room=np.zeros(channels, np.float32),
        )

    def forget(self, channels: Mask) -> None:
        """Drop what these channels have gathered, and any fall, since they are cut off."""
        self._restart(channels)
        for values in (self.level, self.seen):
            np.maximum(values, 0, out=values, where=channels)

    def gap(self) -> None:
        self.waiting.fill(0)

    def mask_lasting(self, flagged: Mask) -> Mask | None:
        """Mask the channels that have alarmed for too long, with their raised neighbours."""
        lasting = flagged & (self.alarmed_for > self.patience)
        if not lasting.any():
            return None
        old = self.alarmed_for > self.patience / 2
        while ((grown := widen(lasting, self.reach) & old) & ~lasting).any():
            lasting = grown
        raised = (self.recent > self.level + self.delta[:, None]).any(axis=0)
        absorbed: Mask = lasting | (widen(lasting, self.reach) & (raised | (self.alarmed_for > 0)))
        np.copyto(self.before_mask, np.maximum(self.level, 0), where=absorbed & ~self.masked)
        for values in (self.level, self.seen):
            np.copyto(values, np.maximum(self.recent, self.level), where=absorbed)
        self._restart(absorbed)
        self.masked[absorbed] = True
        return absorbed

    def checkpoint(self) -> Arrays:
        return {name: getattr(self, name).copy() for name in _SAVED}

    def resume(self, checkpoint: Arrays) -> None:
        for name in _SAVED:
            np.copyto(getattr(self, name), checkpoint[name])

    def _restart(self, channels: Mask) -> None:
        self.sums[:, channels] = self.counts[:, channels] = self.alarmed_for[channels] = 0


@step
def adapt(s: Baselines, sums: Floats, counts: Frame, flagged: Mask, steady: Mask) -> bool:
    """Take in a cycle's sums. Returns whether `mask_lasting` has anything to do.

    Only the `steady` bands and channels may be learnt from, and only `flagged` ones masked.
    """
    spread(flagged, s.reach, s.near)
    due = False
    for b in range(len(sums)):
        for c in range(len(flagged)):
            # A cycle counts once the next is quiet too, since an event's start is flagged late.
            if not s.near[c]:
                s.sums[b, c] += s.waiting[0, b, c]
                s.counts[b, c] += s.waiting[1, b, c]
            quiet = steady[b, c] and not s.near[c]
            s.waiting[0, b, c], s.waiting[1, b, c] = sums[b, c] * quiet, counts[b, c] * quiet
            due |= s.counts[b, c] >= s.h
    if due:
        _renew(s)
    return _time_alarms(s, sums, counts, flagged)


@step
def _renew(s: Baselines) -> None:
    """Move each baseline that has gathered h quiet frames towards their mean, within limits."""
    for b in range(len(s.level)):
        level, seen, counts, faded_for = s.level[b], s.seen[b], s.counts[b], s.faded_for[b]
        for c in range(len(level)):
            if counts[c] >= s.h:
                seen[c], s.frames[b, c] = s.sums[b, c] / counts[c], counts[c]
        # A baseline may fall at once as far as the whole fibre has.
        fall = np.fmin(fibre_median(seen, s.room), ZERO)
        for c in range(len(level)):
            due, floor = counts[c] >= s.h, np.fmin(fall, s.free_fall[b, c]) - s.delta[b] / 2
            faded_for[c] = faded_for[c] + s.renewal * due if seen[c] < floor else 0
            if due:
                lowest = floor if faded_for[c] < s.patience else -np.inf
                level[c] = min(max(seen[c], lowest), max(level[c] + s.delta[b], ZERO))
                s.sums[b, c] = counts[c] = 0
    for c in range(len(s.masked)):
        raised = False
        for b in range(len(s.level) * s.masked[c]):
            raised |= s.seen[b, c] > s.before_mask[b, c] + s.delta[b]
        s.masked[c] = raised


@step
def _time_alarms(s: Baselines, sums: Floats, counts: Frame, flagged: Mask) -> bool:
    """Follow for how long, and how high, each channel has alarmed. A short pause ends nothing."""
    lasting = False
    for c in range(len(flagged)):
        s.calm_for[c] = 0 if flagged[c] else s.calm_for[c] + 1
        going = flagged[c] or (s.alarmed_for[c] > 0 and s.calm_for[c] <= s.renewal)
        s.alarmed_for[c] = s.alarmed_for[c] + 1 if going else 0
        # The first cycle of an alarm is only partly raised, so the second replaces it.
        cycles = min(max(s.alarmed_for[c] - 1, 1), s.renewal) if going else s.renewal
        for b in range(len(sums)):
            if counts[b, c] > 0:
                s.recent[b, c] += (sums[b, c] / counts[b, c] - s.recent[b, c]) / cycles
        lasting |= flagged[c] and s.alarmed_for[c] > s.patience
    return lasting
