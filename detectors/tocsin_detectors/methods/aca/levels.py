"""A fibre's levels in decibels, judged once a cycle: quiet, loud, faded or cut off."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.methods.aca.cuts import CutFinder
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.quiet import QuietLevels

_JUDGED_S = 4.0  # a cut or a fade must last this long, and two cycles


class Levels:
    """Keeps the last few cycles. The quiet level learns from each only as it leaves them.

    By then a cut has been found, so that the noise beyond it is never taken for quiet.
    """

    def __init__(
        self, decibels: Decibels, used: Mask, learnt: int, cycle_s: float, options: Options
    ) -> None:
        self._decibels = decibels
        self.quiet = QuietLevels(decibels, learnt, cycle_s, options)
        self.cuts = CutFinder(used)
        self.judged = max(2, math.ceil(_JUDGED_S / cycle_s))
        # Before the judged cycles come the one in which a cut may have happened, and a whole one.
        self._cycles = np.zeros((self.judged + 2, *decibels.absolute.shape), np.float32)
        self._flagged = np.ones((self.judged + 2, len(used)), bool)
        self._count = 0
        self._sound_for = np.zeros(len(used), int)  # cycles since each channel was last cut off
        self.lost = self.cuts.lost
        self._faded = np.zeros(len(used), bool)

    def add(self, means: Frame, flagged: Mask, dead: Mask) -> None:
        """Take in a cycle's means, in frame deviations."""
        cycles, quiet = self._cycles, self.quiet
        if (trusted := self._sound_for >= len(cycles)).any():
            quiet.add(np.where(trusted, cycles[0], np.float32("nan")), self._flagged[0])
        cycles[:-1], cycles[-1] = cycles[1:], self._decibels.of(means)
        self._flagged[:-1], self._flagged[-1] = self._flagged[1:], flagged
        self._count += 1
        self._sound_for = (self._sound_for + 1) * ~self.lost
        if self._count < self.judged:
            return
        self._faded = quiet.faded(cycles[2:].max(axis=0))
        energies = self._decibels.energies.all(axis=0)
        over = np.where(energies, (cycles - quiet.level).mean(axis=1), np.float32("nan"))
        absolute = (self._decibels.absolute + quiet.level).mean(axis=0)
        missing = np.asarray(np.isnan(cycles[2:]).all(axis=1).any(axis=0))
        self.cuts.update(over[0], over[2:], absolute, dead, missing)
        self.lost = self.cuts.lost
        self._sound_for *= ~self.lost

    def flags(self) -> Masks:
        return {Flag.CUT: self.lost, Flag.DEAF: self._faded, Flag.LOUD: self.quiet.loud}

    def checkpoint(self) -> Arrays:
        return {**self.quiet.checkpoint(), **self.cuts.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self.quiet.resume(checkpoint)
        self.cuts.resume(checkpoint)
        self.lost = self.cuts.lost
