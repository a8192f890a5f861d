"""A calibrated fibre: a decision at every frame, and adaptation at the end of every cycle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Change, Decisions, Finding
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries
from tocsin_detectors.health.flags import FAULT_S, Flag, Masks, raised, same
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.aca import explain
from tocsin_detectors.methods.aca.background import Background
from tocsin_detectors.methods.aca.channels import ChannelFlags
from tocsin_detectors.methods.aca.floor import Hearing
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat, batch_size
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.places import findings, raised_all_along, standing_out, widespread
from tocsin_detectors.methods.aca.pooling import Pooling
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.repeats import RepeatTest
from tocsin_detectors.methods.aca.scales import MAIN, spans_of
from tocsin_detectors.methods.aca.scan import LEAST_STUCK, Scanner
from tocsin_detectors.methods.aca.strikes import StrikeCounter, can_count
from tocsin_detectors.protocols import PlotData, Remarks, Scored
from tocsin_detectors.ranges import runs, widen

_TOLD_DB = 3.0  # a change in the whole fibre's quiet level that is worth publishing


class AcaScorer:
    """Baselines change only between cycles, so the frames within one are scored together."""

    def __init__(
        self,
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        limits: ScaleLimits,
        options: Options,
    ) -> None:
        self._calibration, self._format = calibration, frames
        self._procedure, self._limits, self._options = procedure, limits, options
        self.expected, self._batch = frames.watched(), batch_size(frames.shape)
        model, spans = calibration.arrays, spans_of(procedure)
        fault_frames = max(LEAST_STUCK, round(FAULT_S * frames.frame_hz))
        self._scanner = Scanner(model["level"], model["noise"], spans, fault_frames)
        self._pooling = Pooling(limits, spans, frames.shape, options.reach)
        self._background = background = Background(calibration, frames, procedure, limits, options)
        self._baselines, self._quiet = background.baselines, background.levels.quiet
        self._counter = StrikeCounter(frames) if can_count(frames) else None
        self._repeats = RepeatTest(calibration, limits.budget.alarms_per_s, options)
        self._struck: tuple[Finding, ...] = ()
        self._hearing = Hearing(
            calibration, frames, procedure, background.decibels, options.must_catch
        )
        calibrated = np.isfinite(model["level"])
        self._channel_flags = ChannelFlags(calibrated, procedure, limits, fault_frames)
        # Only rises are trials, and the added scales have as much of the budget again.
        trials = calibrated.size * procedure.z / 2 * min(2, len(limits.by_scale))
        # A calibration that had channels enough to check its tail needs no tightening, and one
        # record of the highest peak could not say which of its scales has room.
        least = math.inf if limits.main.verdict.supported else 0
        dof = limits.size_per_cycle / 2
        self.tests = [AuditedTest(limits.main, dof, trials, local=True, least_entries=least)]
        self._calibrated_limits = limits
        self._last_level = np.array([limits.main.level])
        self._begin()
        # In this cycle so far: its frames, its top score over the threshold, and where it alarmed.
        self._frames, self._peak = 0, 0.0
        self._flagged, self._widespread = np.zeros(frames.shape[1], bool), False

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
        if self._counter:
            self._counter.gap()
        self._frames = 0

    def retune(self, tunings: Sequence[Tuning]) -> None:
        gain = math.sqrt(tunings[0].factor)
        self._limits = self._calibrated_limits.retuned(gain, tunings[0].threshold)
        self._pooling.set_limits(self._limits)
        self._background.floor.shift = self._limits.shift(self._procedure)
        self._background.follow()
        self._state_hearing()

    def checkpoint(self) -> Arrays:
        return {**self._background.checkpoint(), **self._repeats.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        self._background.resume(checkpoint)
        self._repeats.resume(checkpoint)
        self._begin()

    def explain(self) -> list[tuple[str, str]]:
        return explain.explain(
            self._calibration, self._format, self._procedure, self._limits, self.sensitivity
        )

    def plot_data(self) -> PlotData:
        return explain.plot_data(self._calibration, self._format, self._limits)

    def _begin(self) -> None:
        """Set what follows from the calibration or a checkpoint, before any frame has come."""
        self._state_hearing()
        self._told_db = self._quiet.change_db
        self.remarks = Remarks(0, self._expected_only(self._background.flags()))

    def _state_hearing(self) -> None:
        self.threshold = self._limits.reported
        self.sensitivity = self._hearing.sensitivity(
            self._limits, self._baselines.level, self._quiet.level
        )
        self._repeats.promise(self.sensitivity.conflict is None)

    def _expected_only(self, flags: Masks) -> Masks:
        return raised({flag: mask & self.expected for flag, mask in flags.items()})

    def _scan(self, frames: Frame) -> tuple[Frame, Mask]:
        return self._scanner.push(frames, self._baselines.level, self._baselines.frames)

    def _decide(self, frames: Frame, rows: Indices, frozen: bool) -> Scored:
        """The frames lie within one cycle."""
        deviations, usable = self._scan(frames)
        if (lost := self._background.levels.lost).any():
            deviations[..., lost], usable[:, lost] = 0, False
        tops, by_budget = self._pooling.weigh_all(deviations, usable, self._baselines.masked)
        self._peak = max(self._peak, float(tops.max()))
        means, ratios = self._scanner.means[: len(rows)], by_budget
        if (by_floor := self._background.floor.ratios(means)) is not None:
            by_floor *= usable
            ratios = np.where(by_floor > 0, np.maximum(ratios, by_floor), ratios)
            tops = np.maximum(tops, ratios.max(axis=1))
        found = {}
        for i in np.flatnonzero(tops >= 1).tolist():
            floor = None if by_floor is None else by_floor[i]
            found[i] = self._findings(ratios[i], by_budget[i], floor, deviations[i], usable[i])
        # A frozen sender repeats one chance blip for ever, which would pass for regular strikes.
        masked = self._add_strikes(frames, usable & (not frozen), tops, found)
        # A loop is no evidence of quiet, but whatever it does show should still alarm.
        working = np.count_nonzero(usable, axis=1) * ((tops >= 1) | (not frozen))
        profiles, levels = np.where(usable, ratios, np.float32("nan")), self._levels(frames, usable)

        entries, remarks, changes, last = [], [], [], len(rows) - 1
        self._frames = (self._frames + len(rows)) % self._procedure.z
        if not self._frames:
            lasting = self._background.end_cycle(
                self._scanner, means[-1], self._flagged, self._widespread
            )
            if lasting is not None:
                masked[last] = masked.get(last, lasting) | lasting
                found[last] = _without(found.get(last, ()), lasting)
            entries = self._audit(rows[-1:], deviations[-1, 0])
            changes = self._changes(int(rows[-1]))
            remarks = self._remark(int(rows[-1]), always=bool(changes))
            self._peak, self._widespread = 0.0, False
            self._flagged.fill(False)
        limits = np.full(len(rows), self.threshold)
        decisions = Decisions(
            rows,
            tops * limits,
            limits,
            ~usable,
            {int(rows[i]): places for i, places in found.items() if places},
            {int(rows[i]): runs(mask, self._options.reach) for i, mask in masked.items()},
            profiles,
            levels,
        )
        return Scored(decisions, working, entries, remarks, changes=changes)

    def _findings(
        self,
        ratios: Frame,
        by_budget: Frame,
        by_floor: Frame | None,
        deviations: Frame,
        usable: Mask,
    ) -> tuple[Finding, ...]:
        """Those of one frame. When the whole fibre has risen, places must stand out from it."""
        reach = self._options.reach
        whole: tuple[Finding, ...] = ()
        if raised_all_along(ratios, self._format.spacing_m):
            local = self._pooling.local(deviations, usable, self._baselines.masked)
            if by_floor is not None:
                local = np.maximum(local, standing_out(by_floor))
            whole = widespread(ratios, widen(local >= 1, 2 * reach), self.threshold)
            # Until the rise itself alarms, whatever is over its limit is a place as usual.
            ratios = local if whole else np.where(ratios >= 1, ratios, local)
            self._widespread |= bool(whole)
        self._flagged |= ratios >= 1
        return tuple(
            each
            if by_budget[each.channels[0] : each.channels[1] + 1].max() >= 1 or by_floor is None
            else replace(each, forced=True)
            for each in (*whole, *findings(ratios, self.threshold, reach))
        )

    def _add_strikes(
        self, frames: Frame, usable: Mask, tops: Floats, found: dict[int, tuple[Finding, ...]]
    ) -> dict[int, Mask]:
        """Add repeated strikes to `tops` and `found`. Returns what they mask, by the frame."""
        counts = dict(self._counter.push(frames)) if self._counter else {}
        masked = {}
        for first, stop in pairwise(sorted({0, *counts, len(frames)})):
            if first in counts:
                if (lasting := self._repeats.add(counts[first], usable[first])) is not None:
                    masked[first] = lasting
                self._struck = self._repeats.findings(self.threshold)
            if self._struck:
                top = max(each.score for each in self._struck) / self.threshold
                tops[first:stop] = np.maximum(tops[first:stop], top)
                found |= {i: (*found.get(i, ()), *self._struck) for i in range(first, stop)}
        return masked

    def _levels(self, frames: Frame, usable: Mask) -> Frame | None:
        """The frames in dB over the quiet level, unless they are no energies."""
        decibels = self._background.decibels
        if not decibels.any_energies:
            return None
        levels = decibels.of(self._scanner.standardise(frames)) - self._quiet.level
        return levels if usable.all() else np.where(usable[:, None], levels, np.float32("nan"))

    def _changes(self, row: int) -> list[Change]:
        change = self._quiet.change_db
        if abs(change - self._told_db) < _TOLD_DB:
            return []
        self._told_db = change
        self._state_hearing()
        side = "over" if change > 0 else "under"
        return [
            Change(
                row, "level", f"the quiet level is {abs(change):.0f} dB {side} the calibrated one"
            )
        ]

    def _audit(self, rows: Indices, deviations: Frame) -> list[AuditEntries]:
        """The cycle's entry, with its level taken from the channels that are far from any alarm."""
        quiet = ~widen(self._flagged, 2 * self._options.reach) & ~self._baselines.masked
        standard = deviations / self._limits.factors[MAIN][:, None]
        squares = standard[(standard > 0) & quiet] ** 2
        if len(squares):
            self._last_level = squares.mean(keepdims=True)
        elif not self._flagged.any():  # an alarm that covers every channel still goes on record
            return []
        return [AuditEntries(rows, self._last_level, np.array([self._peak**2]))]

    def _remark(self, row: int, *, always: bool) -> list[Remarks]:
        masks = {
            **self._channel_flags.update(self._scanner, self._baselines),
            **self._background.flags(),
        }
        flags = self._expected_only(
            masks | {Flag.MASKED: self._baselines.masked | self._repeats.masked}
        )
        if same(flags, self.remarks.flags) and not always:
            return []
        drift = next((flag for flag in (Flag.LOUDER, Flag.QUIETER) if flag in flags), None)
        doubt = f"some channels have drifted far {drift} than at calibration" if drift else None
        self.remarks = Remarks(row, flags, doubt)
        return [self.remarks]


def _without(found: tuple[Finding, ...], masked: Mask) -> tuple[Finding, ...]:
    """Without the places whose channels have all just been masked."""
    return tuple(
        each for each in found if not masked[each.channels[0] : each.channels[1] + 1].all()
    )
