"""A method's scores as evidence, beside the channels' patterns and their jumps."""

from collections.abc import Iterator, Sequence

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, changed_rows, run_lengths
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Change, Finding, Remarks
from tocsin_detectors.evidence import Columns, Evidence, Guard, Test
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.health.slow import never_changed, silent_after
from tocsin_detectors.judge.limits import Limits
from tocsin_detectors.protocols import PlotData
from tocsin_detectors.series import findings
from tocsin_detectors.series.families import as_test
from tocsin_detectors.series.habits import SHARE, Habits
from tocsin_detectors.series.jumps import SIGNAL, Jumps, guard_of, widened
from tocsin_detectors.series.learn import MODEL
from tocsin_detectors.series.method import Method, Seasonal, covers_of
from tocsin_detectors.series.planting import smallest_found
from tocsin_detectors.series.slots import STATISTICS
from tocsin_detectors.series.stream import Stream
from tocsin_detectors.series.thresholds import days_short_s, set_thresholds

_MOST_LISTED = 12  # channels in one line


class SeriesScorer:
    """Its tests are the method's families, then any patterns up and down, and last the jumps."""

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
        arrays, families, channels = calibration.arrays, method.families, method.channels
        self._model = {n.removeprefix(MODEL): a for n, a in arrays.items() if n.startswith(MODEL)}
        has_habits = isinstance(method, Seasonal) and method.has_habits(self._model)
        short_s = days_short_s(calibration, rate_hz) if has_habits else 0.0
        own_budget = budget.share(1 - SHARE) if habits else budget
        self._thresholds = set_thresholds(method, calibration, own_budget, rate_hz, short_s)
        self.tests = [
            as_test(family, threshold, total / max(1, count), short_s * rate_hz / method.step)
            for family, threshold, (total, count) in zip(
                families, self._thresholds, arrays["log_levels"], strict=True
            )
        ]
        patterns = STATISTICS * (2 if habits else 0)
        self.tests += [Test(np.zeros(channels), name=f"{each} pattern") for each in patterns]
        self.tests.append(Test(np.full(channels, np.inf), name="jump"))
        # With habits, the method hears a constant's first moves and then learns that it makes them.
        self._guard = guard_of(arrays, must_catch, rate_hz, never_changed(arrays) & (not habits))
        self._covers = covers = covers_of(method)
        self._coverage = covers.astype(np.float32)  # a product of floats is the quickest
        self.expected = np.asarray(covers.any(axis=0))
        self._uncalibrated = arrays["seen"] == 0
        self._used = self.expected & ~self._uncalibrated
        # A channel is lossy once no test has used it for this many rows.
        self._lossy_after = method.warm_up + silent_after(rate_hz)
        self._unused_for = np.zeros(channels, np.int64)  # decisions
        self._lossy, self._faulty = np.zeros((2, channels), bool)
        self._stream, self._jumps = Stream(method, self._model), Jumps(arrays)
        self._habits = Habits(covers, rate_hz) if habits else None
        if self._habits:
            self._habits.resume(arrays, budget, self._used)
        self.remarks = Remarks(0, self._flags(), self._habits.doubt if self._habits else None)
        self._due = np.zeros(0, np.int64)  # the last evidence's rows, as the method counts them
        self._limits, self._scored = np.zeros(len(covers)), np.zeros((0, len(covers)), bool)

    @property
    def guard(self) -> Guard:
        return widened(self._guard, self._habits.ranges) if self._habits else self._guard

    @property
    def habits(self) -> Floats | None:
        return self._habits.limits if self._habits else None

    def adopt(self, limits: Limits) -> float:
        self._limits = limits.values[: len(self._covers)]
        self._jumps.adopt(limits)
        return float(self._limits[: len(self.tests[0].limits)].min())

    def hearing(self, limits: Limits) -> Sensitivity:
        arrays, sure = self._calibration.arrays, limits.guard[0] + limits.dips[0]
        sizes = np.minimum(smallest_found(self._method, arrays, self._limits), sure)
        must_catch = np.where(self._used, limits.must_catch, np.nan)
        sizes[np.isnan(must_catch)] = np.nan
        return Sensitivity(SIGNAL, "", sizes, must_catch, bool(len(arrays["jump_shares"])))

    def prime(self, values: Floats) -> None:
        for piece, due, _ in self._stream.push(values[:, :-1] if self._habits else values):
            readings = values[piece, : self._method.channels]
            self._jumps.push(readings, due, excused=np.ones(readings.shape, bool))

    def push(self, screened: Screened) -> Iterator[Evidence]:
        named = self._uncalibrated.copy()
        for mask in screened.faults.values():
            named |= mask
        if Flag.SILENT in screened.faults:
            self._jumps.forget(screened.faults[Flag.SILENT])
        if self._habits is None:
            yield from self._score(screened.values, screened.rows, named)
            return
        values, clock_s = screened.values[:, :-1], screened.values[:, -1]
        for part in self._habits.cut(clock_s):
            rows = screened.rows[part]
            changes = self._begin_run(self._habits, clock_s[part.start], int(rows[0]))
            yield from self._score(values[part], rows, named, clock_s[part], changes)

    def findings(self, index: int, ratios: Floats, columns: Columns) -> tuple[Finding, ...]:
        """The method's own come first. The other tests add the channels that those do not name."""
        # A test that is held on without a score just now has nothing to describe.
        tests, own = len(self._covers), np.zeros_like(ratios)
        own[:tests] = ratios[:tests] * self._scored[index]
        found: tuple[Finding, ...] = ()
        if own.max() > 1:
            described = self._stream.scorer.findings(int(self._due[index]), own[:tests])
            found = tuple(findings.placed(each, own, columns) for each in described)
        others = ratios[tests:].reshape(-1, self._method.channels).copy()
        held = (ratios - own) * (np.arange(len(ratios)) < tests)
        others[-1] = np.maximum(others[-1], columns.by_channel(held))
        if self._habits:
            either_way = np.maximum(*np.split(others[:-1], 2))
            found += findings.of_channels(findings.unnamed(either_way, found), STATISTICS)
        return found + findings.of_channels(findings.unnamed(others[-1:], found))

    def gap(self) -> None:
        self._stream = Stream(self._method, self._model | self._stream.adapted())
        self._jumps.forget(slice(None))
        if self._habits:
            self._habits.gap()
        self._unused_for *= self._faulty  # warming up again is no fault

    def checkpoint(self) -> Arrays:
        own = self._stream.adapted() | {"jump_standing": self._jumps.standing}
        return own | (self._habits.arrays() if self._habits else {})

    def resume(self, checkpoint: Arrays) -> None:
        own = {name: checkpoint[name] for name in self._stream.adapted()}
        self._stream = Stream(self._method, self._model | own)
        self._jumps.standing[:] = checkpoint["jump_standing"]
        if self._habits:
            self._habits.resume(checkpoint, self._budget, self._used)

    def _flags(self) -> Masks:
        return {Flag.LOSSY: self._lossy, Flag.UNCALIBRATED: self._uncalibrated}

    def _begin_run(self, habits: Habits, clock_s: float, row: int) -> list[Change]:
        """If a block ends here, move the limits, and say which channels' swings are now normal."""
        if not habits.begin(clock_s):
            return []
        risen = np.flatnonzero(habits.move_limits(self._limits))[:_MOST_LISTED]
        names = ", ".join((self._names or ())[channel] for channel in risen)
        text = f"a larger swing of {names} has recurred or lasted, and is now taken for normal"
        return [Change(row, "recurring", text)] if names else []

    def _score(
        self,
        values: Floats,
        rows: Indices,
        named: Mask,
        clock_s: Floats | None = None,
        changes: Sequence[Change] = (),
    ) -> Iterator[Evidence]:
        """Run the method's tests, the patterns and the jumps. `named` channels are flagged."""
        for piece, due, scores in self._stream.push(values):
            readings, excused = values[piece, : self._method.channels], self._stream.excused()
            parts = [scores]
            if self._habits and clock_s is not None:
                self._habits.scores.add(scores)
                given = readings if excused is None else np.where(excused, np.nan, readings)
                swings, slots = self._habits.push(given, clock_s[piece])
                parts.append(swings.take(slots[due], axis=0))
            jumps = self._jumps.push(readings, due, None if self._guard.stated else excused)
            if len(due):
                parts.append(np.where(self._used & ~named, jumps**2, np.nan))
                self._due, self._scored, deciding = due, ~np.isnan(scores), rows[piece][due]
                unusable, working, remarks = self._check(deciding, self._scored, named)
                own = np.hstack(parts)
                yield Evidence(deciding, own, unusable, working, remarks=remarks, changes=changes)
                changes = ()

    def _check(
        self, rows: Indices, known: Mask, named: Mask
    ) -> tuple[Mask, Indices, list[Remarks]]:
        """The channels that had no say in each decision, how many had one, and new remarks."""
        # Which tests have a score seldom changes, so channels are looked up once for each run.
        firsts = np.array([0, *changed_rows(known, known[0])])
        used = known[firsts].astype(np.float32) @ self._coverage > 0
        used = used.take(firsts.searchsorted(np.arange(len(rows)), "right") - 1, axis=0)
        unused_for = run_lengths(~used, self._unused_for)
        lossy = (unused_for > self._lossy_after // self._method.step) & self._used
        faulty = lossy | named
        self._unused_for, self._faulty = unused_for[-1], faulty[-1]
        # A test may skip one decision, as after a single lost reading, without having failed.
        unusable = faulty | (unused_for > 1)
        return unusable, np.count_nonzero(used & ~faulty, axis=1), self._remark(rows, lossy)

    def _remark(self, rows: Indices, lossy: Mask) -> list[Remarks]:
        """New remarks, for each decision at which a flag or a doubt changed."""
        doubts = self._stream.doubts(self._due)
        if self._habits and self._habits.doubt:
            doubts = np.where(doubts == "", self._habits.doubt, doubts)
        changed = changed_rows(lossy, self._lossy)
        changed += changed_rows(doubts, np.array(self.remarks.doubt or ""))
        remarks = []
        for index in sorted(set(changed)):
            self._lossy = lossy[index].copy()
            self.remarks = Remarks(int(rows[index]), self._flags(), str(doubts[index]) or None)
            remarks.append(self.remarks)
        return remarks

    def plot_data(self) -> PlotData:
        names = (f"the score for {family.name}" for family in self._method.families)
        return PlotData(dict(zip(names, self._thresholds, strict=True)))

    def explain(self, heard: Sensitivity) -> list[tuple[str, str]]:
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
        threshold, conflict = self._thresholds[weakest], heard.conflict
        threshold = conflict.regrade(threshold) if conflict else threshold
        return lines + heard.explain() + thresholds.explain(threshold, self._budget)
