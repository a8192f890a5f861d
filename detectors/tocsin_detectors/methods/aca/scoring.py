"""A calibrated fibre: a decision at every frame, and adaptation at the end of every cycle."""

from collections.abc import Iterator

import numpy as np

from tocsin_detectors.arrays import Arrays, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Decisions
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries
from tocsin_detectors.health.flags import FAULT_S, Flag, raised, same
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.aca import explain
from tocsin_detectors.methods.aca.baselines import Baselines
from tocsin_detectors.methods.aca.channels import ChannelFlags
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat, batch_size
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
        mask_after_s: float,
        reach: int,
    ) -> None:
        self._calibration, self._format = calibration, frames
        self._procedure, self._limits, self._reach = procedure, limits, reach
        self._watched, self._batch = frames.watched(), batch_size(frames.shape)
        model, spans = calibration.arrays, spans_of(procedure)
        fault_frames = max(_LEAST_STUCK, round(FAULT_S * frames.frame_hz))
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
        self.sensitivity, self.expected = None, self._watched
        uncalibrated = ~calibrated.all(axis=0) & self._watched
        self.remarks = Remarks(0, raised({Flag.UNCALIBRATED: uncalibrated}))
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
        return self._baselines.checkpoint()

    def resume(self, checkpoint: Arrays) -> None:
        self._baselines.resume(checkpoint)

    def explain(self) -> list[tuple[str, str]]:
        return explain.explain(self._calibration, self._format, self._procedure, self._limits)

    def plot_data(self) -> PlotData:
        return explain.plot_data(self._calibration, self._format, self._limits)

    def _scan(self, frames: Frame) -> tuple[Frame, Mask]:
        return self._scanner.push(frames, self._baselines.level, self._baselines.frames)

    def _decide(self, frames: Frame, rows: Indices, frozen: bool) -> Scored:
        """The frames lie within one cycle."""
        deviations, usable = self._scan(frames)
        tops, ratios = np.empty(len(rows)), np.empty(usable.shape, np.float32)
        done = 0
        while done < len(rows):
            some, each = self._pooling.weigh(
                deviations[done:], usable[done:], self._baselines.masked
            )
            tops[done : done + len(some)], ratios[done : done + len(some)] = some, each
            done += len(some)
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
            if (masked := self._adapt()) is not None:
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
            if (places := findings(ratios[index], self.threshold, self._reach))
        }
        limits = np.full(len(rows), self.threshold)
        decisions = Decisions(rows, tops * limits, limits, ~usable, found, absorbed, profiles)
        return Scored(decisions, working, entries, remarks)

    def _adapt(self) -> Mask | None:
        """Returns the channels that have just been masked, if any."""
        scanner = self._scanner
        varying = scanner.unchanged < max(self._procedure.z, _LEAST_STUCK // 2)
        return self._baselines.end_cycle(scanner.sums[0], scanner.counts[0], self._flagged, varying)

    def _audit(self, rows: Indices, deviations: Frame) -> list[AuditEntries]:
        """The cycle's entry, with its level taken from the channels that are far from any alarm."""
        quiet = ~widen(self._flagged, 2 * self._reach) & ~self._baselines.masked
        standard = deviations / self._limits.factors[MAIN][:, None]
        squares = standard[(standard > 0) & quiet] ** 2
        if not len(squares):
            return []
        return [AuditEntries(rows, squares.mean(keepdims=True), np.array([self._peak**2]))]

    def _remark(self, row: int) -> list[Remarks]:
        masks = self._channel_flags.update(self._scanner, self._baselines)
        flags = raised({flag: mask & self._watched for flag, mask in masks.items()})
        if same(flags, self.remarks.flags):
            return []
        drift = next((flag for flag in (Flag.LOUDER, Flag.QUIETER) if flag in flags), None)
        doubt = f"some channels have drifted far {drift} than at calibration" if drift else None
        self.remarks = Remarks(row, flags, doubt)
        return [self.remarks]
