"""A calibrated fibre: a decision at every frame, and adaptation at the end of every cycle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Arrays, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Decisions, Finding
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries
from tocsin_detectors.health.flags import FAULT_S, Flag, raised, same
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.aca import explain
from tocsin_detectors.methods.aca.baselines import Baselines
from tocsin_detectors.methods.aca.channels import ChannelFlags
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.floor import Floor, Hearing
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat, batch_size
from tocsin_detectors.methods.aca.levels import Levels
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.places import findings
from tocsin_detectors.methods.aca.pooling import Pooling
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import MAIN, spans_of
from tocsin_detectors.methods.aca.scan import Scanner
from tocsin_detectors.protocols import PlotData, Remarks, Scored
from tocsin_detectors.ranges import runs, widen

_LEAST_STUCK = 50  # frames; a slow stream of small counts repeats itself by chance


class AcaScorer:
    """Baselines change only between cycles, so the frames within one are scored together."""

    def __init__(
        self,
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        limits: ScaleLimits,
        must_catch: float,
        mask_after_s: float,
        reach: int,
    ) -> None:
        self._calibration, self._format = calibration, frames
        self._procedure, self._limits, self._reach = procedure, limits, reach
        self._watched, self._batch = frames.watched(), batch_size(frames.shape)
        model, spans = calibration.arrays, spans_of(procedure)
        self._fault_frames = fault_frames = max(_LEAST_STUCK, round(FAULT_S * frames.frame_hz))
        self._scanner = Scanner(model["level"], model["noise"], spans, fault_frames)
        self._pooling = Pooling(limits, spans, frames.shape, reach)
        mask_after = round(mask_after_s * frames.frame_hz)
        self._baselines = Baselines(
            model["level_frames"], procedure, limits.factors[MAIN], mask_after, reach
        )
        calibrated = np.isfinite(model["level"])
        self._channel_flags = ChannelFlags(calibrated, procedure, limits, fault_frames)
        # Only rises are trials, and the added scales have as much of the budget again.
        trials = calibrated.size * procedure.z / 2 * min(2, len(limits.by_scale))
        self.tests = [AuditedTest(limits.main, limits.size_per_cycle / 2, trials, local=True)]
        self.threshold = limits.reported
        self._decibels = decibels = Decibels(model, frames.scale)
        self.expected = self._watched
        # A calibration of format 1 did not learn a quiet level, so it counts as a short one.
        learnt = calibration.facts["frames"] // procedure.z if "quiet" in model else 0
        used, cycle_s = calibrated.any(axis=0) & self._watched, procedure.z / frames.frame_hz
        self._levels = Levels(decibels, used, learnt, cycle_s, reach)
        self._floor = Floor(decibels, must_catch, limits.shift(procedure))
        self._hearing = Hearing(calibration, frames, procedure, decibels, must_catch)
        self._begin()
        # In this cycle so far: its frames, its top score over the threshold, and where it alarmed.
        self._frames, self._peak = 0, 0.0
        self._flagged = np.zeros(frames.shape[1], bool)

    def prime(self, values: Frame) -> None:
        values = values[~np.isnan(values).all(axis=(1, 2))][-self._procedure.z :]
        for first in range(0, len(values), self._batch):
            self._scan(values[first : first + self._batch])

    def push(self, screened: Screened) -> Iterator[Scored]:
        frozen, start = Flag.REPEATING in screened.faults, 0
        while start < len(screened.rows):
            part = slice(start, start + min(self._batch, self._procedure.z - self._frames))
            yield self._decide(screened.values[part], screened.rows[part], frozen)
            start = part.stop

    def gap(self) -> None:
        self._scanner.gap()
        self._baselines.gap()
        self._frames = 0

    def checkpoint(self) -> Arrays:
        return {**self._baselines.checkpoint(), **self._levels.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self._baselines.resume(checkpoint)
        self._levels.resume(checkpoint)
        self._begin()

    def explain(self) -> list[tuple[str, str]]:
        return explain.explain(
            self._calibration, self._format, self._procedure, self._limits, self.sensitivity
        )

    def plot_data(self) -> PlotData:
        return explain.plot_data(self._calibration, self._format, self._limits)

    def _begin(self) -> None:
        """Set what follows from the calibration or a checkpoint, before any frame has come."""
        self._follow()
        quiet, uncalibrated = self._levels.quiet, np.isnan(self._calibration.arrays["level"])
        self.sensitivity = self._hearing.sensitivity(
            self._limits, self._baselines.level, quiet.level
        )
        flags = {Flag.UNCALIBRATED: uncalibrated.any(axis=0), Flag.LOUD: quiet.loud}
        self.remarks = Remarks(
            0, raised({flag: mask & self._watched for flag, mask in flags.items()})
        )

    def _follow(self) -> None:
        """Bring all that rests on the baselines and the quiet levels up to date with them."""
        baselines, quiet, decibels = self._baselines, self._levels.quiet, self._decibels
        decibels.follow(baselines.level)
        self._floor.place(quiet.level, baselines.level, baselines.masked)
        if quiet.was_loud.any():
            usual = decibels.deviations(np.fmin(quiet.neighbours, 0))
            baselines.free_fall = np.where(quiet.was_loud, usual, 0)

    def _scan(self, frames: Frame) -> tuple[Frame, Mask]:
        return self._scanner.push(frames, self._baselines.level, self._baselines.frames)

    def _decide(self, frames: Frame, rows: Indices, frozen: bool) -> Scored:
        """The frames lie within one cycle."""
        deviations, usable = self._scan(frames)
        if (lost := self._levels.lost).any():
            deviations[..., lost], usable[:, lost] = 0, False
        tops, ratios = np.empty(len(rows)), np.empty(usable.shape, np.float32)
        done = 0
        while done < len(rows):
            some, each = self._pooling.weigh(
                deviations[done:], usable[done:], self._baselines.masked
            )
            tops[done : done + len(some)], ratios[done : done + len(some)] = some, each
            done += len(some)
        by_budget = ratios
        if (by_floor := self._floor.ratios(self._scanner.means[: len(rows)])) is not None:
            ratios = np.where(usable & (by_floor > 0), np.maximum(ratios, by_floor), ratios)
            tops = np.maximum(tops, ratios.max(axis=1))
        over = tops >= 1
        if over.any():
            self._flagged |= (ratios[over] >= 1).any(axis=0)
        self._peak = max(self._peak, float(tops.max()))
        # A loop is no evidence of quiet, but whatever it does show should still alarm.
        working = np.count_nonzero(usable, axis=1) * (over | (not frozen))
        profiles = np.where(usable, ratios, np.float32("nan"))

        entries, remarks, absorbed = [], [], {}
        self._frames = (self._frames + len(rows)) % self._procedure.z
        if not self._frames:
            if (masked := self._adapt(self._scanner.means[len(rows) - 1])) is not None:
                absorbed[int(rows[-1])] = runs(masked, self._reach)
                ratios[-1] *= ~masked
            entries, remarks = (
                self._audit(rows[-1:], deviations[-1, 0]),
                self._remark(int(rows[-1])),
            )
            self._peak = 0.0
            self._flagged.fill(False)
        found = {
            int(rows[index]): places
            for index in np.flatnonzero(over)
            if (places := self._findings(ratios[index], by_budget[index]))
        }
        limits = np.full(len(rows), self.threshold)
        decisions = Decisions(rows, tops * limits, limits, ~usable, found, absorbed, profiles)
        return Scored(decisions, working, entries, remarks)

    def _findings(self, ratios: Frame, by_budget: Frame) -> tuple[Finding, ...]:
        found = findings(ratios, self.threshold, self._reach)
        return tuple(
            each
            if by_budget[each.channels[0] : each.channels[1] + 1].max() >= 1
            else replace(each, forced=True)
            for each in found
        )

    def _adapt(self, means: Frame) -> Mask | None:
        """Take in the cycle that has just ended. Returns the channels that it masks, if any."""
        scanner, levels, baselines, z = (
            self._scanner,
            self._levels,
            self._baselines,
            self._procedure.z,
        )
        varying = scanner.unchanged < max(z, _LEAST_STUCK // 2)
        flat = scanner.unchanged >= min(levels.judged * z, self._fault_frames)
        dead = np.asarray((flat & (scanner.absent < z)).all(axis=0))
        levels.add(np.where(varying, means, np.float32("nan")), self._flagged, dead)
        masked = baselines.end_cycle(scanner.sums[0], scanner.counts[0], self._flagged, varying)
        if levels.lost.any():
            baselines.forget(levels.lost)
        self._follow()
        return masked

    def _audit(self, rows: Indices, deviations: Frame) -> list[AuditEntries]:
        """The cycle's entry, with its level taken from the channels that are far from any alarm."""
        quiet = ~widen(self._flagged, 2 * self._reach) & ~self._baselines.masked
        standard = deviations / self._limits.factors[MAIN][:, None]
        squares = standard[(standard > 0) & quiet] ** 2
        if not len(squares):
            return []
        return [AuditEntries(rows, squares.mean(keepdims=True), np.array([self._peak**2]))]

    def _remark(self, row: int) -> list[Remarks]:
        masks = {
            **self._channel_flags.update(self._scanner, self._baselines),
            **self._levels.flags(),
        }
        flags = raised({flag: mask & self._watched for flag, mask in masks.items()})
        if same(flags, self.remarks.flags):
            return []
        drift = next((flag for flag in (Flag.LOUDER, Flag.QUIETER) if flag in flags), None)
        doubt = f"some channels have drifted far {drift} than at calibration" if drift else None
        self.remarks = Remarks(row, flags, doubt)
        return [self.remarks]
