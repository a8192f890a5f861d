"""The compiled loop that scores a fibre's frames, until something needs Python."""

from typing import NamedTuple

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import FAULT_S
from tocsin_detectors.methods.aca.background import Background, follow, learn_cycle
from tocsin_detectors.methods.aca.channels import ChannelFlags, judge_channels
from tocsin_detectors.methods.aca.compiled import NAN, highest, singles, spread
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.decibels import convert
from tocsin_detectors.methods.aca.floor import rise_to_floor
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.pooling import Pooling, weigh
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.repeats import RepeatTest, add_block
from tocsin_detectors.methods.aca.scales import MAIN, spans_of
from tocsin_detectors.methods.aca.scan import LEAST_STUCK, Scanner, scan, take_means
from tocsin_detectors.methods.aca.state import State
from tocsin_detectors.methods.aca.strikes import StrikeCounter, count_strikes

# Why `run` has stopped, as bits. It stops for none of them once it has scored every frame.
OVER = 1  # the last frame is over a limit
STRUCK = 2  # some place has repeated strikes
JUDGE = 4  # a cycle has ended, and `Background.judge` is due
FLAGS = 8  # some channel's flags have changed
LEVEL = 16  # so has the whole fibre's quiet level

_TOLD_DB = 3.0  # a change in that level that is worth publishing


class Results(NamedTuple):
    """What `run` writes for each frame of a batch."""

    tops: Floats  # the top score over its limit
    usable: Mask  # [frame, channel], like the next
    profiles: Frame  # each one's score over its limit
    levels: Frame  # [frame, band, channel]: dB over the quiet level
    audit: Floats  # [frame, 2]: a cycle's level and peak, at its last frame; otherwise NaN

    @staticmethod
    def empty(frames: int, shape: tuple[int, int]) -> "Results":
        return Results(
            np.empty(frames),
            np.empty((frames, shape[1]), bool),
            np.empty((frames, shape[1]), np.float32),
            np.empty((frames, *shape), np.float32),
            np.full((frames, 2), np.nan),
        )


class Cycle(State):
    """The cycle so far. Baselines change only between cycles."""

    frames: Indices  # once it is complete, one more for each stage of its end that is done
    peak: Floats  # its top score over the budget's limit
    flagged: Mask  # the channels that have alarmed
    widespread: Mask  # whether the whole fibre has
    level: Floats  # for the audit: the mean square of the rises, when last there were any
    told_db: Floats  # the quiet level, as last published
    factors: Frame  # each band's deviation in the calibration
    near: Mask  # room to work in


class Watch(State):
    """The whole state of a calibrated fibre."""

    scanner: Scanner
    pooling: Pooling
    background: Background
    counter: StrikeCounter
    repeats: RepeatTest
    flags: ChannelFlags
    cycle: Cycle

    @staticmethod
    def of(
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        limits: ScaleLimits,
        options: Options,
    ) -> "Watch":
        model, spans, channels = calibration.arrays, spans_of(procedure), frames.shape[1]
        stuck_after = max(LEAST_STUCK, round(FAULT_S * frames.frame_hz))
        background = Background.of(calibration, frames, procedure, limits, options)
        return Watch(
            Scanner.of(model["level"], model["noise"], spans, stuck_after),
            Pooling.of(limits, spans, frames.shape, options.reach),
            background,
            StrikeCounter.of(frames, fades=calibration.facts["fades"]),
            RepeatTest.of(calibration, limits.budget.alarms_per_s, options),
            ChannelFlags.of(np.isfinite(model["level"]), procedure, limits, background),
            Cycle(
                frames=np.zeros(1, np.int64),
                peak=np.zeros(1),
                flagged=np.zeros(channels, bool),
                widespread=np.zeros(1, bool),
                level=np.array([limits.main.level], np.float64),
                told_db=np.zeros(1),
                factors=singles(limits.factors[MAIN]),
                near=np.zeros(channels, bool),
            ),
        )

    def gap(self) -> None:
        for part in (self.scanner, self.background.baselines, self.counter):
            part.gap()
        self.cycle.frames[0] = 0


@kernel
def run(
    w: Watch, frames: Frame, t: int, frozen: bool, scoring: bool, out: Results
) -> tuple[int, int]:
    """Go on from frame `t`. Returns how many frames are done, and why it has stopped.

    Without `scoring` the frames only fill the running means.
    """
    scanner, g, counter, repeats, cycle = w.scanner, w.background, w.counter, w.repeats, w.cycle
    z, baselines = scanner.spans[0], g.baselines
    while True:
        why = 0
        if cycle.frames[0] == z:
            cycle.frames[0] += 1
            if learn_cycle(g, scanner, cycle.flagged, cycle.widespread[0]):
                return t, JUDGE
        if cycle.frames[0] > z:
            follow(g)
            _close(cycle, scanner.deviations[0], baselines.reach, out.audit[t - 1])
            why += FLAGS * judge_channels(w.flags, scanner, g)
            why += LEVEL * (abs(g.levels.quiet.change_db[0] - cycle.told_db[0]) >= _TOLD_DB)
        if why or t == len(frames):
            return t, why
        usable = out.usable[t]
        scan(scanner, frames[t], baselines.level, baselines.frames, usable)
        if scoring:
            out.tops[t] = _score(w, usable, out.profiles[t], out.levels[t])
            cycle.frames[0] += 1
            if counter.block and count_strikes(counter, frames[t]):
                add_block(repeats, counter.counts, usable, frozen)
            why += OVER * (out.tops[t] >= 1) + STRUCK * repeats.active[0]
        t += 1
        if why:
            return t, why


@step
def _score(w: Watch, usable: Mask, profile: Frame, levels: Frame) -> float:
    """Write the newest frame's profile and levels. Returns its top score over its limit."""
    scanner, g, channels = w.scanner, w.background, len(usable)
    cuts, ratios, by_floor = g.levels.cuts, w.pooling.ratios, g.floor.ratios
    for c in range(cuts.cut[0], channels):
        usable[c] &= not cuts.lost[c]
        for s in range(len(scanner.spans)):
            for b in range(len(levels)):
                scanner.deviations[s, b, c] *= not cuts.lost[c]
    top = weigh(w.pooling, scanner.deviations, usable)
    w.cycle.peak[0] = max(w.cycle.peak[0], top)
    for c in range(channels):
        profile[c] = ratios[c] if usable[c] else NAN
    if g.floor.needed[0]:
        take_means(scanner)
        rise_to_floor(g.floor, scanner.means, usable)
        for c in range(channels):
            profile[c] = max(ratios[c], by_floor[c]) if by_floor[c] > 0 else profile[c]
        highest_rise = highest(by_floor, channels)
        top = max(top, highest_rise) if highest_rise else top
    convert(g.decibels, scanner.newest, levels)
    for b in range(len(levels)):
        band, quiet = levels[b], g.levels.quiet.level[b]
        for c in range(channels):
            band[c] = band[c] - quiet[c] if usable[c] else NAN
    return top


@step
def _close(cycle: Cycle, deviations: Frame, reach: int, entry: Floats) -> None:
    """Write the cycle's entry for the audit, and begin the next.

    Its level is taken from the channels that are far from any alarm.
    """
    spread(cycle.flagged, 2 * reach, cycle.near)
    total, count, alarmed = 0.0, 0, False
    for b in range(len(deviations)):
        for c in range(len(cycle.near)):
            taken = (deviations[b, c] > 0) & (not cycle.near[c])
            total += taken * (deviations[b, c] / cycle.factors[b]) ** 2
            count += taken
    for c in range(len(cycle.near)):
        alarmed, cycle.flagged[c] = alarmed or cycle.flagged[c], False
    if count:
        cycle.level[0] = total / count
    if count or alarmed:  # an alarm that covers every channel still goes on record
        entry[0], entry[1] = cycle.level[0], cycle.peak[0] ** 2
    cycle.frames[0], cycle.peak[0], cycle.widespread[0] = 0, 0.0, False
