"""All that a watching fibre knows of its background, brought up to date at the end of a cycle."""

from typing import NamedTuple

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.methods.aca.baselines import Baselines, adapt
from tocsin_detectors.methods.aca.compiled import NAN, ZERO, kernel, step
from tocsin_detectors.methods.aca.decibels import Decibels, to_deviations
from tocsin_detectors.methods.aca.floor import Floor, place_floor
from tocsin_detectors.methods.aca.frames import FrameFormat
from tocsin_detectors.methods.aca.levels import Levels, add_cycle
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import MAIN
from tocsin_detectors.methods.aca.scan import LEAST_STUCK, Scanner, take_means


class Background(NamedTuple):
    """The baselines, the quiet levels, and the floor that rests on both."""

    decibels: Decibels
    baselines: Baselines
    levels: Levels
    floor: Floor
    steady: Mask  # [band, channel]: may be learnt from, in the last cycle
    suspected: Mask  # whether that cycle may show a cut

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
        patience = round(options.mask_after_s * frames.frame_hz)
        # A calibration of format 1 did not learn a quiet level, so it counts as a short one.
        learnt = calibration.facts["frames"] // z if "quiet" in model else 0
        used = np.isfinite(model["level"]).any(axis=0) & frames.watched()
        return Background(
            decibels,
            Baselines.of(
                model["level_frames"], procedure, limits.factors[MAIN], patience, options.reach
            ),
            Levels.of(decibels, used, learnt, z / frames.frame_hz, options),
            Floor.of(frames.shape, options.must_catch, limits.shift(procedure)),
            steady=np.zeros(frames.shape, bool),
            suspected=np.zeros(1, bool),
        )

    def judge(self, flagged: Mask) -> Mask | None:
        """The rare part of `learn_cycle`. Returns the channels that it masks, if any."""
        if self.suspected[0]:
            self.levels.judge_cut()
        masked = self.baselines.mask_lasting(flagged)
        if (lost := self.levels.cuts.lost).any():
            self.baselines.forget(lost)
        return masked

    def checkpoint(self) -> Arrays:
        return {**self.baselines.checkpoint(), **self.levels.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self.baselines.resume(checkpoint)
        self.levels.resume(checkpoint)


@step
def learn_cycle(g: Background, scanner: Scanner, flagged: Mask, widespread: bool) -> bool:
    """Take in the cycle that has just ended. Returns whether `judge` is due, before `follow`.

    Nothing is learnt from a `widespread` disturbance, and nothing is masked for it.
    """
    take_means(scanner)
    z, means, dead = scanner.spans[0], scanner.means, g.levels.cuts.dead
    varying, flat = max(z, LEAST_STUCK // 2), min(g.levels.judged * z, scanner.stuck_after)
    for b in range(len(means)):
        for c in range(len(flagged)):
            unchanged = scanner.unchanged[b, c]
            means[b, c] = means[b, c] if unchanged < varying else NAN
            g.steady[b, c] = unchanged < varying and not widespread
            dead[c] = (b == 0 or dead[c]) and unchanged >= flat and scanner.absent[b, c] < z
    g.suspected[0] = add_cycle(g.levels, g.decibels, means, flagged, widespread)
    lasting = adapt(g.baselines, scanner.sums[0], scanner.counts[0], flagged, g.steady)
    return lasting or g.suspected[0]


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
    place_floor(g.floor, d, quiet.level, baselines.level, baselines.masked)
