"""All that a watching fibre knows of its background, brought up to date at the end of a cycle."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.methods.aca.baselines import Baselines, adapt
from tocsin_detectors.methods.aca.compiled import NAN, ZERO
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.decibels import Decibels, to_deviations
from tocsin_detectors.methods.aca.floor import Floor, place_floor
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat
from tocsin_detectors.methods.aca.levels import Levels, add_cycle
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import MAIN
from tocsin_detectors.methods.aca.scan import LEAST_STUCK, Scanner, take_means
from tocsin_detectors.methods.aca.state import State


class Background(State):
    """The baselines, the quiet levels, and the floor that rests on both."""

    decibels: Decibels
    baselines: Baselines
    levels: Levels
    floor: Floor
    steady: Mask  # [band, channel]: may be learnt from, in the last cycle
    highest: Frame  # each one's highest cycle, since Python last looked
    passed_over: Mask  # for each channel: its limits pass over an accepted disturbance

    @staticmethod
    def of(
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        limits: ScaleLimits,
        options: Options,
    ) -> "Background":
        model, z = calibration.arrays, procedure.z
        decibels = Decibels.learnt(model, frames.scale)
        patience = round(options.fade_s * frames.frame_hz)
        learnt, fades = calibration.facts["quiet_frames"] // z, calibration.facts["fades"]
        used = np.isfinite(model["level"]).any(axis=0) & frames.watched()
        return Background(
            decibels,
            Baselines.of(
                model["level_frames"], procedure, limits.factors[MAIN], patience, options.reach
            ),
            Levels.of(decibels, used, learnt, z / frames.frame_hz, options, fades=fades),
            Floor.of(frames.shape),
            steady=np.zeros(frames.shape, bool),
            highest=np.full(frames.shape, NAN),
            passed_over=np.zeros(frames.shape[1], bool),
        )

    def judge(self) -> None:
        """The rare part of `learn_cycle`: look for a cut, or for its repair."""
        self.levels.judge_cut()
        if (lost := self.levels.cuts.lost).any():
            self.baselines.forget(lost)

    def checkpoint(self) -> Arrays:
        return {**self.baselines.checkpoint(), **self.levels.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self.baselines.resume(checkpoint)
        self.levels.resume(checkpoint)


@step
def learn_cycle(g: Background, scanner: Scanner, flagged: Mask, widespread: bool) -> bool:
    """Take in the cycle that has just ended. Returns whether `judge` is due, before `follow`.

    Nothing is learnt from a `widespread` disturbance, nor from one that has been accepted.
    """
    take_means(scanner)
    z, means, dead = scanner.spans[0], scanner.means, g.levels.cuts.dead
    varying, flat = max(z, LEAST_STUCK // 2), min(g.levels.judged * z, scanner.stuck_after)
    for b in range(len(means)):
        for c in range(len(flagged)):
            unchanged = scanner.unchanged[b, c]
            means[b, c] = means[b, c] if unchanged < varying else NAN
            g.highest[b, c] = np.fmax(g.highest[b, c], means[b, c])
            flagged[c] |= g.passed_over[c]
            g.steady[b, c] = unchanged < varying and not widespread
            dead[c] = (b == 0 or dead[c]) and unchanged >= flat and scanner.absent[b, c] < z
    adapt(g.baselines, scanner.sums[0], scanner.counts[0], flagged, g.steady)
    return add_cycle(g.levels, g.decibels, means, flagged, widespread)


@kernel
def follow(g: Background) -> None:
    """Bring all that rests on the baselines and the quiet levels up to date with them."""
    baselines, quiet, d = g.baselines, g.levels.quiet, g.decibels
    for b in range(len(d.origin)):
        for c in range(len(quiet.was_loud)):
            if d.signed[b, c]:
                d.origin[b, c] = baselines.level[b, c]
            if quiet.was_loud[c]:
                usual = np.fmin(quiet.neighbours[b, c], ZERO)
                baselines.free_fall[b, c] = to_deviations(
                    usual, d.origin[b, c], d.slope[b, c], d.linear
                )
    place_floor(g.floor, d, quiet.level, baselines.level)
