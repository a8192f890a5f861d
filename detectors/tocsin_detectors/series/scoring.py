"""A method's scores against their thresholds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, changed_rows, run_lengths
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Change, Decisions, Finding
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.health.slow import never_changed, silent_after
from tocsin_detectors.protocols import PlotData, Remarks, Scored
from tocsin_detectors.series.entries import FamilyEntries
from tocsin_detectors.series.findings import forced, unusual
from tocsin_detectors.series.floor import Floor
from tocsin_detectors.series.habits import SHARE, Habits
from tocsin_detectors.series.learn import MODEL
from tocsin_detectors.series.method import Method, Ranged, Seasonal, covers_of, family_columns
from tocsin_detectors.series.patterns import PREFIX
from tocsin_detectors.series.planting import heard
from tocsin_detectors.series.stream import Stream
from tocsin_detectors.series.thresholds import days_short_s, set_thresholds

_MOST_LISTED = 12  # channels in one line of an explanation


class SeriesScorer:
    """Each family has an equal part of the budget. The test nearest to alarming decides."""

    def __init__(
        self,
        method: Method,
        calibration: Calibration,
        budget: Budget,
        rate_hz: float,
        must_catch: float | None = None,
        habits: Sequence[str] | None = None,
    ) -> None:
        """`habits` is as `SeriesDetector` takes it."""
        self._names = habits
        self._method, self._calibration = method, calibration
        self._budget, self._rate_hz = budget, rate_hz
        arrays, families = calibration.arrays, method.families
        self._model = {n.removeprefix(MODEL): a for n, a in arrays.items() if n.startswith(MODEL)}
        has_habits = isinstance(method, Seasonal) and method.has_habits(self._model)
        short_s = days_short_s(calibration, rate_hz) if has_habits else 0.0
        own_budget = budget.share(1 - SHARE) if habits else budget
        self._thresholds = set_thresholds(method, calibration, own_budget, rate_hz, short_s)
        self._entries = [
            FamilyEntries(family, threshold, total / max(1, count), short_s * rate_hz / method.step)
            for family, threshold, (total, count) in zip(
                families, self._thresholds, arrays["log_levels"], strict=True
            )
        ]
        self.tests = [each.test for each in self._entries]
        self._columns, self._covers = family_columns(method), covers_of(method)
        self._coverage = self._covers.astype(np.float32)  # a product of floats is the quickest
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
        self._habits = (
            Habits(self._covers, self.expected, budget, rate_hz, arrays) if habits else None
        )
        self.retune([Tuning(each) for each in self._thresholds])
        self.remarks = Remarks(0, self._flags(), self._habits.doubt if self._habits else None)
        self._resized = False  # the sensitivity has changed since the last remarks

    def retune(self, tunings: Sequence[Tuning]) -> None:
        self._tuned = np.repeat(
            [each.threshold.value for each in tunings],
            [len(family.covers) for family in self._method.families],
        )
        self._floor_factor = max(each.floor_factor for each in tunings)
        self.threshold = tunings[0].threshold.value
        self._set_limits()

    def _set_limits(self) -> None:
        self._limits = np.maximum(self._tuned, self._habits.least_limits if self._habits else 0)
        sizes = heard(self._method, self._calibration.arrays, self._limits)
        self.sensitivity = self._floor.set(sizes, self._floor_factor)

    def _flags(self) -> Masks:
        deaf, lossy = self._floor.deaf, self._lossy
        return {Flag.LOSSY: lossy, Flag.UNCALIBRATED: self._uncalibrated, Flag.DEAF: deaf}

    def prime(self, values: Floats) -> None:
        for piece, due, _ in self._stream.push(values[:, :-1] if self._habits else values):
            self._floor.push(values[piece, : self._method.channels], due)

    def push(self, screened: Screened) -> Iterator[Scored]:
        named = self._uncalibrated.copy()
        for mask in screened.faults.values():
            named |= mask
        if self._habits is None:
            yield from self._score(screened.values, screened.rows, named)
            return
        values, clock_s = screened.values[:, :-1], screened.values[:, -1]
        for part in self._habits.patterns.cut(clock_s):
            rows = screened.rows[part]
            changes = self._begin_run(self._habits, clock_s[part.start], int(rows[0]))
            for scored in self._score(values[part], rows, named, clock_s[part]):
                yield self._with_changes(scored, changes) if changes else scored
                changes = []

    def gap(self) -> None:
        self._stream = Stream(self._method, self._model | self._stream.adapted())
        self._floor.gap()
        if self._habits:
            self._habits.patterns.gap()
        self._unused_for *= self._faulty  # warming up again is no fault

    def checkpoint(self) -> Arrays:
        return self._stream.adapted() | (self._habits.arrays() if self._habits else {})

    def resume(self, checkpoint: Arrays) -> None:
        own = {name: each for name, each in checkpoint.items() if not name.startswith(PREFIX)}
        self._stream = Stream(self._method, self._model | own)
        if self._habits:
            self._habits.resume(checkpoint)
            self._set_limits()
            self._resized = True

    def _begin_run(self, habits: Habits, clock_s: float, row: int) -> list[Change]:
        """If a block ends here, move the limits, and say which channels' swings are now normal."""
        if not habits.patterns.begin(clock_s):
            return []
        risen = habits.end_block(self._tuned)
        if (np.maximum(self._tuned, habits.least_limits) != self._limits).any():
            self._set_limits()
            self._resized = True
        names = ", ".join((self._names or ())[channel] for channel in risen)
        text = f"a larger swing of {names} has recurred or lasted, and is now taken for normal"
        return [Change(row, "recurring", text)] if risen else []

    def _with_changes(self, scored: Scored, changes: list[Change]) -> Scored:
        """Attach the changes. An alarm that they end then counts as absorbed, and not as quiet."""
        absorbed = {**scored.decisions.absorbed, changes[0].row: ((0, self._method.channels - 1),)}
        decisions = replace(scored.decisions, absorbed=absorbed)
        return replace(scored, decisions=decisions, changes=changes)

    def _score(
        self, values: Floats, rows: Indices, named: Mask, clock_s: Floats | None = None
    ) -> Iterator[Scored]:
        """Run the method's tests, the patterns and the floor. `named` channels are flagged."""
        for piece, due, scores in self._stream.push(values):
            readings, excused = values[piece, : self._method.channels], self._stream.excused()
            others: dict[int, Finding] = {}  # by decision, with its ratio as its score
            if self._habits and clock_s is not None:
                self._habits.scores.add(scores)
                given = readings if excused is None else np.where(excused, np.nan, readings)
                ratios, slots = self._habits.patterns.push(given, clock_s[piece])
                for index in np.flatnonzero(ratios.max(axis=(1, 2))[slots[due]] >= 1).tolist():
                    others[index] = unusual(ratios[slots[due[index]]])
            if (jumps := self._floor.push(readings, due, excused)) is not None:
                others = {
                    i: forced(jumps[i]) for i in np.flatnonzero(jumps.any(1)).tolist()
                } | others
            if len(due):
                yield self._decide(rows[piece][due], due, scores, others, named)

    def _decide(
        self, rows: Indices, due: Indices, scores: Floats, others: dict[int, Finding], named: Mask
    ) -> Scored:
        """`due` are the same `rows`, as the method's scorer counts them.

        The `others` stand in at the decisions at which the method itself has no finding.
        """
        known = ~np.isnan(scores)
        # Which tests have a score seldom changes, so channels are looked up once for each run.
        firsts = np.array([0, *changed_rows(known, known[0])])
        used = known[firsts].astype(np.float32) @ self._coverage > 0
        used = used[firsts.searchsorted(np.arange(len(rows)), "right") - 1]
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
        best = np.nan_to_num(scores[each, top])
        for index, other in others.items():
            if (row := int(rows[index])) not in findings:
                best[index] = other.score * limits[index]
                findings[row] = (replace(other, score=float(best[index])),)
        everywhere = ((0, self._method.channels - 1),)
        absorbed = dict.fromkeys(rows[self._stream.absorbed(due)].tolist(), everywhere)
        # A test may skip one decision, as after a single lost reading, without having failed.
        unusable = faulty | (unused_for > 1)
        decisions = Decisions(rows, best, limits, unusable, findings, absorbed)
        entries = [
            family.push(rows, scores[:, columns], self._limits[columns])
            for family, columns in zip(self._entries, self._columns, strict=True)
        ]
        return Scored(decisions, working, entries, self._remark(rows, lossy, due))

    def _findings(self, row: int, ratios: Floats, limit: float) -> tuple[Finding, ...]:
        found = self._stream.scorer.findings(row, ratios)
        return tuple(replace(each, score=each.score * limit) for each in found)

    def _remark(self, rows: Indices, lossy: Mask, due: Indices) -> list[Remarks]:
        """New remarks, for each decision at which a flag, a doubt or the sensitivity changed."""
        doubts = self._stream.doubts(due)
        if self._habits and self._habits.doubt:
            doubts = np.where(doubts == "", self._habits.doubt, doubts)
        changed = changed_rows(lossy, self._lossy)
        changed += changed_rows(doubts, np.array(self.remarks.doubt or ""))
        if self._resized or (self._floor.deaf != self.remarks.flags[Flag.DEAF]).any():
            changed.append(0)
        self._resized = False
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
