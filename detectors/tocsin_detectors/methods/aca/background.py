"""All that a watching fibre knows of its background, brought up to date at the end of a cycle."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.methods.aca.baselines import Baselines
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.floor import Floor
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat
from tocsin_detectors.methods.aca.levels import Levels
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import MAIN
from tocsin_detectors.methods.aca.scan import LEAST_STUCK, Scanner


class Background:
    """The baselines, the quiet levels, and the floor that rests on both."""

    def __init__(
        self,
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        limits: ScaleLimits,
        options: Options,
    ) -> None:
        model, self._z = calibration.arrays, procedure.z
        self.decibels = Decibels(model, frames.scale)
        patience = round(options.mask_after_s * frames.frame_hz)
        self.baselines = Baselines(
            model["level_frames"], procedure, limits.factors[MAIN], patience, options.reach
        )
        # A calibration of format 1 did not learn a quiet level, so it counts as a short one.
        learnt = calibration.facts["frames"] // self._z if "quiet" in model else 0
        calibrated = np.isfinite(model["level"])
        self._uncalibrated = ~np.asarray(calibrated.all(axis=0))
        used, cycle_s = calibrated.any(axis=0) & frames.watched(), self._z / frames.frame_hz
        self.levels = Levels(self.decibels, used, learnt, cycle_s, options)
        self.floor = Floor(self.decibels, options.must_catch, limits.shift(procedure))
        self.follow()

    def end_cycle(
        self, scanner: Scanner, means: Frame, flagged: Mask, widespread: bool
    ) -> Mask | None:
        """Take in the cycle that has just ended. Returns the channels that it masks, if any.

        Nothing is learnt from a `widespread` disturbance, and nothing is masked for it.
        """
        varying = scanner.unchanged < max(self._z, LEAST_STUCK // 2)
        flat = scanner.unchanged >= min(self.levels.judged * self._z, scanner.stuck_after)
        dead = np.asarray((flat & (scanner.absent < self._z)).all(axis=0))
        self.levels.add(np.where(varying, means, np.float32("nan")), flagged | widespread, dead)
        steady = varying & (not widespread)
        masked = self.baselines.end_cycle(scanner.sums[0], scanner.counts[0], flagged, steady)
        if self.levels.lost.any():
            self.baselines.forget(self.levels.lost)
        self.follow()
        return masked

    def follow(self) -> None:
        """Bring all that rests on the baselines and the quiet levels up to date with them."""
        baselines, quiet, decibels = self.baselines, self.levels.quiet, self.decibels
        decibels.follow(baselines.level)
        self.floor.place(quiet.level, baselines.level, baselines.masked)
        if quiet.was_loud.any():
            usual = decibels.deviations(np.fmin(quiet.neighbours, 0))
            baselines.free_fall = np.where(quiet.was_loud, usual, 0)

    def flags(self) -> Masks:
        return {Flag.UNCALIBRATED: self._uncalibrated, **self.levels.flags()}

    def checkpoint(self) -> Arrays:
        return {**self.baselines.checkpoint(), **self.levels.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self.baselines.resume(checkpoint)
        self.levels.resume(checkpoint)
        self.follow()
