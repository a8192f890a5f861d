"""A fibre's levels in decibels, judged once a cycle: quiet, loud, faded or cut off."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Indices, Mask
from tocsin_detectors.methods.aca.compiled import NAN, ZERO
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.cuts import CutFinder, suspect
from tocsin_detectors.methods.aca.decibels import Decibels, convert
from tocsin_detectors.methods.aca.fading import LONGEST_S
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.quiet import QuietLevels, follow_quiet, has_faded
from tocsin_detectors.methods.aca.state import State

_JUDGED_S = 4.0  # a cut or a deafness must last this long, and two cycles
_STILL_DB = 3.0  # where channels fade, one that swings by more than this still has its light


class Levels(State):
    """Keeps the last few cycles. The quiet level learns from each only as it leaves them.

    By then a cut has been found, so that the noise beyond it is never taken for quiet.
    """

    quiet: QuietLevels
    cuts: CutFinder
    judged: int  # cycles
    most_swing: float  # in dB, of a deaf channel
    cycles: Frame  # oldest first: a whole one, one in which a cut may have happened, the judged
    flagged: Mask  # [cycle, channel]
    added: Indices  # cycles so far
    sound_for: Indices  # cycles since each channel was last cut off
    trusted: Mask
    faded: Mask

    @staticmethod
    def of(
        decibels: Decibels,
        used: Mask,
        learnt: int,
        cycle_s: float,
        options: Options,
        *,
        fades: bool,
    ) -> "Levels":
        judged = max(2, math.ceil((LONGEST_S if fades else _JUDGED_S) / cycle_s))
        return Levels(
            QuietLevels.of(decibels, learnt, cycle_s, options, fades=fades),
            CutFinder.of(used, judged + 2),
            judged,
            _STILL_DB if fades else math.inf,
            cycles=np.zeros((judged + 2, *decibels.absolute.shape), np.float32),
            flagged=np.ones((judged + 2, len(used)), bool),
            added=np.zeros(1, np.int64),
            sound_for=np.zeros(len(used), np.int64),
            trusted=np.zeros(len(used), bool),
            faded=np.zeros(len(used), bool),
        )

    def judge_cut(self) -> None:
        absolute = (self.quiet.absolute + self.quiet.level).mean(axis=0)
        self.cuts.update(absolute, np.asarray(np.isnan(self.cycles[2:]).all(axis=1).any(axis=0)))
        self.sound_for[self.cuts.lost] = 0

    def checkpoint(self) -> Arrays:
        return {**self.quiet.checkpoint(), **self.cuts.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self.quiet.resume(checkpoint)
        self.cuts.resume(checkpoint)


@step
def add_cycle(s: Levels, decibels: Decibels, means: Frame, flagged: Mask, widespread: bool) -> bool:
    """Take in a cycle's means, in frame deviations. Returns whether `judge_cut` is due."""
    cycles, (kept, bands, channels) = s.cycles, s.cycles.shape
    any_trusted = False
    for c in range(channels):
        s.trusted[c] = s.sound_for[c] >= kept
        any_trusted |= s.trusted[c]
        s.sound_for[c] = 0 if s.cuts.lost[c] else s.sound_for[c] + 1
    if any_trusted:
        follow_quiet(s.quiet, cycles[0], s.trusted, s.flagged[0])
    for i in range(kept - 1):
        for c in range(channels):
            s.flagged[i, c] = s.flagged[i + 1, c]
        for b in range(bands):
            older, newer = cycles[i, b], cycles[i + 1, b]
            for c in range(channels):
                older[c] = newer[c]
    convert(decibels, means, cycles[kept - 1])
    for c in range(channels):
        s.flagged[kept - 1, c] = flagged[c] or widespread
    s.added[0] += 1
    if s.added[0] < s.judged:
        return False
    _find_faded(s)
    return s.cuts.enough and _compare_with_quiet(s, decibels.energies)


@step
def _find_faded(s: Levels) -> None:
    cycles, (kept, bands, channels) = s.cycles, s.cycles.shape
    for c in range(channels):
        low = swings = False
        for b in range(bands):
            loudest = least = cycles[2, b, c]
            for i in range(3, kept):
                loudest = np.maximum(loudest, cycles[i, b, c])
                least = np.minimum(least, cycles[i, b, c])
            low |= has_faded(s.quiet, b, c, loudest)
            swings |= loudest - least > s.most_swing
        s.faded[c] = low and not swings


@step
def _compare_with_quiet(s: Levels, energies: Mask) -> bool:
    """Give the cut finder each cycle's rise, over all bands. Returns whether it suspects a cut."""
    cycles, (kept, bands, channels) = s.cycles, s.cycles.shape
    for i in range(kept):
        for b in range(bands):
            over, cycle, quiet = s.cuts.over[i], cycles[i, b], s.quiet.level[b]
            for c in range(channels):
                rise = (cycle[c] - quiet[c]) / np.float32(bands) if energies[b, c] else NAN
                over[c] = (over[c] if b else ZERO) + rise
    return suspect(s.cuts)
