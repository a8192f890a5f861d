"""A method's scores against their thresholds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, changed_rows, run_lengths
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.calibration.sharing import BudgetSplit, ScoreModel
from tocsin_detectors.decisions import Decisions, Finding
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries, Stretches
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.health.slow import never_changed, silent_after
from tocsin_detectors.protocols import PlotData, Remarks, Scored
from tocsin_detectors.series.floor import Floor
from tocsin_detectors.series.learn import MODEL, log_levels
from tocsin_detectors.series.method import Family, Method, Ranged, covers_of, family_columns
from tocsin_detectors.series.planting import heard
from tocsin_detectors.series.stream import Stream

# Held-out data may lower a threshold until this share of the quiet decisions is over it. Any
# lower, and one endless alarm would count as few. It was chosen after seeing SKAB and CalIt2.
_MOST_OVER = 0.02
_MOST_LISTED = 12  # channels in one line of an explanation


class _FamilyEntries:
    """Makes the audit's entries for one family of tests."""

    def __init__(self, family: Family, threshold: thresholds.Threshold, usual_log: float) -> None:
        self._family, self.limit = family, threshold.value
        self._stretches = Stretches(family.entry)
        # How far the mean logarithm lies under the mean's tells how related the scores are.
        trials = family.entry * len(family.covers)
        shortfall = max(math.log(threshold.level) - usual_log, family.span / (family.dof * trials))
        dof = (1 + math.sqrt(1 + 4 * shortfall / 3)) / (2 * shortfall)
        self.test = AuditedTest(threshold, dof, trials, steady=family.steady)
        self._usual_level = threshold.level * math.exp(-shortfall)

    def push(self, rows: Indices, scores: Floats) -> AuditEntries:
        ends, stretches = self._stretches.push(scores)
        if not len(ends):
            return AuditEntries(ends, np.zeros(0), np.zeros(0))
        peaks = np.fmax.reduce(stretches, axis=(1, 2)) / self.limit
        known = ~np.isnan(peaks)
        levels = np.exp(log_levels(stretches[known], self._family))
        if not self._family.steady:
            levels[:] = self._usual_level
        return AuditEntries(rows[ends[known]], levels, peaks[known])


class SeriesScorer:
    """Each family has an equal part of the budget. The test nearest to alarming decides."""

    def __init__(
        self,
        method: Method,
        calibration: Calibration,
        budget: Budget,
        rate_hz: float,
        must_catch: float | None = None,
    ) -> None:
        self._method, self._calibration = method, calibration
        self._budget, self._rate_hz = budget, rate_hz
        arrays, families = calibration.arrays, method.families
        self._model = {n.removeprefix(MODEL): a for n, a in arrays.items() if n.startswith(MODEL)}
        self._thresholds = self._set_thresholds()
        self._entries = [
            _FamilyEntries(family, threshold, total / max(1, count))
            for family, threshold, (total, count) in zip(
                families, self._thresholds, arrays["log_levels"], strict=True
            )
        ]
        self.tests = [each.test for each in self._entries]
        self._columns, self._covers = family_columns(method), covers_of(method)
        self._uncalibrated = arrays["seen"] == 0
        self.expected = self._covers.any(axis=0) & ~self._uncalibrated
        # A channel is lossy once no test has used it for this many rows.
        self._lossy_after = method.warm_up + silent_after(rate_hz)
        self._unused_for = np.zeros(method.channels, np.int64)  # decisions
        self._lossy, self._faulty = np.zeros((2, method.channels), bool)
        self._stream = Stream(method, self._model)
        if "jump_ranges" not in arrays:
            unknown = np.full(method.channels, np.nan)
            ranges = method.ranges(self._model) if isinstance(method, Ranged) else unknown
            arrays = arrays | {"jump_ranges": ranges}
        self._floor = Floor(arrays, self.expected, must_catch, budget, rate_hz)
        self.retune([Tuning(each) for each in self._thresholds])
        self.remarks = Remarks(0, self._flags())

    def retune(self, tunings: Sequence[Tuning]) -> None:
        for entries, tuning in zip(self._entries, tunings, strict=True):
            entries.limit = tuning.threshold.value
        self._limits = np.repeat(
            [each.limit for each in self._entries],
            [len(family.covers) for family in self._method.families],
        )
        self.threshold = tunings[0].threshold.value
        sizes = heard(self._method, self._calibration.arrays, self._limits)
        self.sensitivity = self._floor.set(sizes, max(each.floor_factor for each in tunings))

    def _flags(self) -> Masks:
        deaf, lossy = self._floor.deaf, self._lossy
        return {Flag.LOSSY: lossy, Flag.UNCALIBRATED: self._uncalibrated, Flag.DEAF: deaf}

    def _set_thresholds(self) -> list[thresholds.Threshold]:
        facts, families = self._calibration.facts, self._method.families
        split = BudgetSplit(self._calibration, self._budget, facts["left_out"] / facts["rows"])
        return split.equally(
            [
                ScoreModel(
                    f"quiet{index}",
                    family.dof,
                    len(family.covers) * self._rate_hz / self._method.step,
                    family.prior,
                    most_over=_MOST_OVER / len(families) / len(family.covers),
                )
                for index, family in enumerate(families)
            ]
        )

    def prime(self, values: Floats) -> None:
        for piece, due, _ in self._stream.push(values):
            self._floor.push(values[piece, : self._method.channels], due)

    def push(self, screened: Screened) -> Iterator[Scored]:
        named = self._uncalibrated.copy()
        for mask in screened.faults.values():
            named |= mask
        for piece, due, scores in self._stream.push(screened.values):
            readings = screened.values[piece, : self._method.channels]
            jumps = self._floor.push(readings, due, self._stream.excused())
            if len(due):
                yield self._decide(screened.rows[piece][due], due, scores, jumps, named)

    def gap(self) -> None:
        self.resume(self.checkpoint())
        self._floor.gap()
        self._unused_for *= self._faulty  # warming up again is no fault

    def checkpoint(self) -> Arrays:
        return self._stream.adapted()

    def resume(self, checkpoint: Arrays) -> None:
        self._stream = Stream(self._method, self._model | checkpoint)

    def _decide(
        self, rows: Indices, due: Indices, scores: Floats, jumps: Floats | None, named: Mask
    ) -> Scored:
        """`due` are the same `rows`, as the method's scorer counts them."""
        known = ~np.isnan(scores)
        used = known.astype(np.float32) @ self._covers.astype(np.float32) > 0
        unused_for = run_lengths(~used, self._unused_for)
        lossy = (unused_for * self._method.step > self._lossy_after) & self.expected
        faulty = lossy | named
        self._unused_for, self._faulty = unused_for[-1], faulty[-1]

        ratios = np.where(known, scores / self._limits, 0)
        each, top = np.arange(len(rows)), ratios.argmax(axis=1)
        limits, working = self._limits[top], np.count_nonzero(used & ~faulty, axis=1)
        findings = {
            int(rows[index]): self._findings(int(due[index]), ratios[index], float(limits[index]))
            for index in np.flatnonzero((ratios[each, top] > 1) & (working > 0))
        }
        everywhere, best = ((0, self._method.channels - 1),), np.nan_to_num(scores[each, top])
        for index, jumped in enumerate(() if jumps is None else jumps):
            if jumped.any() and (row := int(rows[index])) not in findings:
                findings[row] = (_forced(jumped, float(limits[index])),)
                best[index] = findings[row][0].score
        absorbed = dict.fromkeys(rows[self._stream.absorbed(due)].tolist(), everywhere)
        # A test may skip one decision, as after a single lost reading, without having failed.
        unusable = faulty | (unused_for > 1)
        decisions = Decisions(rows, best, limits, unusable, findings, absorbed)
        entries = [
            family.push(rows, scores[:, columns])
            for family, columns in zip(self._entries, self._columns, strict=True)
        ]
        return Scored(decisions, working, entries, self._remark(rows, lossy, due))

    def _findings(self, row: int, ratios: Floats, limit: float) -> tuple[Finding, ...]:
        found = self._stream.scorer.findings(row, ratios)
        return tuple(replace(each, score=each.score * limit) for each in found)

    def _remark(self, rows: Indices, lossy: Mask, due: Indices) -> list[Remarks]:
        doubts = self._stream.doubts(due)
        changed = changed_rows(lossy, self._lossy)
        changed += changed_rows(doubts, np.array(self.remarks.doubt or ""))
        if (self._floor.deaf != self.remarks.flags[Flag.DEAF]).any():
            changed.append(0)
        remarks = []
        for index in sorted(set(changed)):
            self._lossy = lossy[index].copy()
            self.remarks = Remarks(int(rows[index]), self._flags(), str(doubts[index]) or None)
            remarks.append(self.remarks)
        return remarks

    def plot_data(self) -> PlotData:
        names = (f"the score for {family.name}" for family in self._method.families)
        return PlotData(dict(zip(names, self._thresholds, strict=True)))

    def explain(self) -> list[tuple[str, str]]:
        families = self._method.families
        length = formatting.duration(self._calibration.facts["rows"] / self._rate_hz)
        channels = formatting.count(self._method.channels, "channel")
        lines = [("data", f"{length} from {np.count_nonzero(~self._uncalibrated)} of {channels}")]
        if constant := np.flatnonzero(never_changed(self._calibration.arrays)).tolist():
            listed = ", ".join(map(str, constant[:_MOST_LISTED]))
            lines.append(("constant", f"channels {listed} never changed; are they working?"))
        lines += self._method.explain(self._model)

        weakest = thresholds.weakest(self._thresholds)
        values = [formatting.number(each.value) for each in self._thresholds]
        if len(families) > 1:
            values = [f"{value} ({f.name})" for value, f in zip(values, families, strict=True)]
        lines.append(("threshold", f"{', '.join(values)}, for {self._budget}"))
        if len(families) > 1:
            lines.append(("weakest test", families[weakest].name))
        threshold, conflict = self._thresholds[weakest], self.sensitivity.conflict
        threshold = conflict.regrade(threshold) if conflict else threshold
        return lines + self.sensitivity.explain() + thresholds.explain(threshold, self._budget)


def _forced(ratios: Floats, limit: float) -> Finding:
    """The finding of jumps that reach `must_catch`, of which the method's tests say nothing."""
    jumped = np.flatnonzero(ratios)
    named = np.sort(jumped[np.argsort(-ratios[jumped], kind="stable")[:_MOST_LISTED]]).tolist()
    return Finding(
        (int(jumped[0]), int(jumped[-1])),
        min(float(ratios.max()), 1e100) * limit,
        shares={channel: float(ratios[channel] / ratios[jumped].sum()) for channel in named},
        skirt=(0, len(ratios) - 1),
        forced=True,
    )
