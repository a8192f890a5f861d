"""The paper's adaptation to noise, with limits on what it may absorb unannounced."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.methods.aca.compiled import ZERO, Array, fibre_median, singles, spread
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.state import State

_SAVED = ("level", "frames", "seen")  # the arrays of a checkpoint


class Baselines(State):
    """The adapting baseline of each band and channel, in frame deviations above the calibration.

    Every h frames of quiet cycles renew a baseline. It rises by at most delta at a time, so a quick
    ramp still alarms. A channel that alone falls quiet has more likely faded than gone calm, and
    would alarm on its return, so its baseline waits `patience` cycles before it follows.
    """

    h: int
    renewal: int  # the cycles that hold h frames
    patience: int
    reach: int
    delta: Frame  # for each band
    frames: Frame  # how many each baseline rests on
    level: Frame
    seen: Frame  # what the level would be without the limits
    # Down to this a baseline may fall at once, since it was learnt while something was there.
    free_fall: Frame
    sums: Frame  # of the quiet frames since the last renewal
    counts: Frame
    waiting: Frame  # the last cycle's sums and counts, stacked
    faded_for: Array
    near: Mask  # to a channel that was flagged in this cycle
    room: Frame

    @staticmethod
    def of(
        frames: Frame, procedure: Procedure, noise_bound: Floats, patience_frames: int, reach: int
    ) -> "Baselines":
        shape, channels = frames.shape, frames.shape[1]
        level, seen, free_fall, sums, counts = np.zeros((5, *shape), "f4")
        return Baselines(
            procedure.h,
            math.ceil(procedure.h / procedure.z),
            math.ceil(patience_frames / procedure.z),
            reach,
            singles(procedure.delta * noise_bound),
            singles(frames),
            *(level, seen, free_fall, sums, counts),
            waiting=np.zeros((2, *shape), np.float32),
            faded_for=np.zeros(shape, np.int32),
            near=np.zeros(channels, bool),
            room=np.zeros(channels, np.float32),
        )

    def forget(self, channels: Mask) -> None:
        """Drop what these channels have gathered, and any fall, since they are cut off."""
        self.sums[:, channels] = self.counts[:, channels] = 0
        for values in (self.level, self.seen):
            np.maximum(values, 0, out=values, where=channels)

    def gap(self) -> None:
        self.waiting.fill(0)

    def checkpoint(self) -> Arrays:
        return {name: getattr(self, name).copy() for name in _SAVED}

    def resume(self, checkpoint: Arrays) -> None:
        for name in _SAVED:
            np.copyto(getattr(self, name), checkpoint[name])


@step
def adapt(s: Baselines, sums: Floats, counts: Frame, flagged: Mask, steady: Mask) -> None:
    """Take in a cycle's sums. It learns from what is `steady`, and not near anything `flagged`."""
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
