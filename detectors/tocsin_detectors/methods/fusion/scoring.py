"""Windows to decisions, with whichever sensors are usable at the moment."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, all_of
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Decision, Decisions, Finding
from tocsin_detectors.guarantee.audit import NO_ENTRIES, AuditedTest, AuditEntries
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.stretches import Stretches
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.fusion.band_entries import BandEntries
from tocsin_detectors.methods.fusion.bands import SwingStream, block_rows
from tocsin_detectors.methods.fusion.explain import explain
from tocsin_detectors.methods.fusion.limits import FusionLimits
from tocsin_detectors.methods.fusion.model import FAR
from tocsin_detectors.methods.fusion.residual import ResidualTest
from tocsin_detectors.methods.fusion.sensors import SensorChecks
from tocsin_detectors.methods.fusion.wake import Wake
from tocsin_detectors.methods.fusion.window_test import LOST_ERROR
from tocsin_detectors.methods.fusion.windows import Batch, WindowStream, batch_size
from tocsin_detectors.protocols import PlotData, Remarks, Scored

# Samples are scored in pieces of at least this many windows. A sensor is left out or taken back
# only between pieces, which are counted from the start however the stream is cut.
_PIECE_WINDOWS = 16


class FusionScorer:
    """Runs the window test, the bands and the checks on sensors, and joins what they say."""

    def __init__(self, calibration: Calibration, limits: FusionLimits) -> None:
        self._facts, self._limits = calibration.facts, limits
        self._model = model = limits.model
        (sensors, window), step = model.basis.shape[:2], limits.needs.step
        span, whole = math.ceil(window / step), limits.thresholds.whole
        self._windows = WindowStream(sensors, window, step)
        self._swings = SwingStream(window, step, limits.window.errors)
        self._wake = Wake(step / block_rows(window), span)
        self._piece = max(_PIECE_WINDOWS * window, step * batch_size(sensors, window))
        self._rows = 0
        self._residual = ResidualTest(limits.window, span)
        self._separate = model.separate_whitener()
        self._membership = (model.owners[:, None] == np.arange(sensors)).astype(float)
        self._alarming: Decision | None = None  # the last decision, if it had a finding
        self._stretches = Stretches(span)
        self._entries = BandEntries(limits.bands, limits.noise, step / block_rows(window), span)
        self._checks = SensorChecks(calibration.arrays, limits, span * step / limits.needs.rate_hz)
        self.tests = (
            [AuditedTest(whole, whole.tail.dof, span, keen=True), *self._entries.tests]
            if whole
            else []
        )
        self.expected = model.counts > 0

    @property
    def threshold(self) -> float:
        return self._limits.window.limits(self._limits.dofs)[0]

    @property
    def sensitivity(self) -> Sensitivity:
        return self._limits.sensitivity

    @property
    def remarks(self) -> Remarks:
        return self._checks.remarks

    def retune(self, tunings: Sequence[Tuning]) -> None:
        self._limits.retune(tunings)
        self._checks.retune(tunings[0])
        errors = LOST_ERROR * self._model.noise * math.sqrt(tunings[0].level)
        self._swings.errors = self._limits.window.errors = errors
        self._measure()

    def ignore(self, examples: Floats) -> None:
        self._residual.ignore(examples)
        self._measure()

    def prime(self, values: Floats) -> None:
        self._swings.push(values)
        for _ in self._windows.push(values):
            pass

    def push(self, screened: Screened) -> Iterator[Scored]:
        first = 0
        while first < len(screened.values):
            if not self._rows % self._piece:
                self._checks.leave_out_replacements()
                self._residual.follow(self._limits.level)
            values = screened.values[first : first + self._piece - self._rows % self._piece]
            self._swings.push(values)
            for batch in self._windows.push(values):
                yield self._decide(batch, screened.rows[first + batch.ends])
            first, self._rows = first + len(values), self._rows + len(values)

    def gap(self) -> None:
        for part in (self._windows, self._swings, self._wake):
            part.gap()
        self._alarming = None

    def checkpoint(self) -> Arrays:
        return {"calm": self._checks.covering.calm} | self._residual.checkpoint()

    def resume(self, checkpoint: Arrays) -> None:
        self._checks.covering.calm = checkpoint.get("calm", self._checks.covering.calm)
        self._residual.resume(checkpoint)

    def explain(self) -> list[tuple[str, str]]:
        return explain(self._limits, self._facts)

    def plot_data(self) -> PlotData:
        whole, slow = self._limits.thresholds.whole, self._limits.thresholds.slow
        tails = {"the score": whole, "the slow components' score": slow}
        components = {"Components kept": self._model.counts.astype(float)}
        return PlotData({name: tail for name, tail in tails.items() if tail}, components)

    def _measure(self) -> None:
        self._residual.follow(self._limits.level)
        self._limits.measure(self._residual.keener, self._residual.level)

    def _decide(self, batch: Batch, rows: Indices) -> Scored:
        usable = batch.usable & self._checks.in_use
        components = self._model.components(batch.windows)
        scores, limits, levels = self._limits.window.score(batch, usable, components)
        by_window = scores / limits
        if residual := self._residual.keener:
            left, lower_limits, _ = residual.score(batch, usable, components)
            scores = np.maximum(scores, left * limits / lower_limits)
        alarming = scores >= limits
        picked = self._residual.pick_examples(alarming, components)
        findings: dict[int, tuple[Finding]] = {}
        if len(over := alarming.nonzero()[0]):
            for index, own in zip(over, self._own(components, usable, over), strict=True):
                findings[int(rows[index])] = (_finding(float(scores[index]), own),)
        decisions = Decisions(rows, scores, limits, ~usable, findings)
        largest, latest = self._swings.at(batch.ends)
        if not (whole := all_of(usable)):
            largest, latest = largest * usable[:, None], np.where(usable[:, None], latest, np.nan)
        self._add_bands(decisions, findings, largest)
        if findings or self._alarming:
            self._keep_up_while_pinned(decisions, findings, batch.windows)
        working = (~decisions.unusable).sum(axis=1)

        made = slice(None) if whole else usable.any(axis=1)
        ends, ratios = self._stretches.push(np.array([by_window, scores / limits]).T[made])
        remarks, entries = [], [NO_ENTRIES]
        if len(ends):
            ends, (peaks, by_any) = np.arange(len(rows))[made][ends], ratios.max(axis=1).T
            entries = [AuditEntries(rows[ends], levels[ends], peaks)]
            variances = np.where(batch.usable[ends], batch.windows[ends].var(axis=2), np.nan)
            each = ends.tolist(), by_any.tolist(), variances, self._own(components, usable, ends)
            for end, peak, variance, own in zip(*each, strict=True):
                row, window = int(rows[end]), batch.windows[end]
                remarks += self._checks.add(row, window, variance, own, quiet=peak < 1)
                self._residual.note(components[end])
        if not self.tests:
            return Scored(decisions, working, (), remarks)
        entries += self._entries.push(rows, largest, latest)
        examples = (rows[picked], components[picked]) if len(picked) else None
        return Scored(decisions, working, entries, remarks, examples=examples)

    def _own(self, components: Floats, usable: Mask, windows: Indices) -> Floats:
        """Each sensor's own distance in these windows, or NaN where it was unusable."""
        distances = (components[windows] @ self._separate) ** 2 @ self._membership
        return np.where(usable[windows], distances, np.nan)

    def _add_bands(
        self, decisions: Decisions, findings: dict[int, tuple[Finding]], swings: Floats
    ) -> None:
        """Raise each score, in place, to its best band's, on the window test's scale."""
        scores, limits, bands = decisions.scores, decisions.thresholds, self._limits.bands
        ratios = swings / bands.limits
        heard, nearness = self._wake.push(np.sqrt(np.fmax(scores / limits, 0)), ratios)
        np.maximum(scores, limits * nearness**2, out=scores)
        for index, (band, by_sensor) in heard.items():
            score = float(limits[index] * by_sensor.max() ** 2)
            if not score > scores[index]:
                continue
            over = by_sensor >= 1
            swung = by_sensor[over] * bands.limits[band, over]
            budgeted = (swung >= bands.budgeted[band, over]).any()
            row = int(decisions.rows[index])
            own = np.where(decisions.unusable[index] & (by_sensor == 0), np.nan, by_sensor**2)
            finding = _finding(score, own, forced=not budgeted and row not in findings)
            scores[index], findings[row] = score, (finding,)

    def _keep_up_while_pinned(
        self, decisions: Decisions, findings: dict[int, tuple[Finding]], windows: Floats
    ) -> None:
        """Repeat an alarming decision, in place, for as long as a sensor stays at its rail."""
        for index, row in enumerate(decisions.rows.tolist()):
            last = self._alarming
            if row in findings:
                self._alarming = decisions.at(index)
            elif last and self._pinned(windows[index], ~decisions.unusable[index]):
                decisions.scores[index], decisions.thresholds[index] = last.score, last.threshold
                decisions.unusable[index], findings[row] = last.unusable, (last.findings[0],)
            else:
                self._alarming = None

    def _pinned(self, window: Floats, usable: Mask) -> bool:
        """A sensor that is held at its rail is flat and scores nothing, yet nobody has left."""
        far = np.abs(window[:, 0] - self._model.level) > FAR * self._model.noise
        return bool((usable & far & (np.ptp(window, axis=1) == 0)).any())


def _finding(score: float, own: Floats, *, forced: bool = False) -> Finding:
    sensors = np.flatnonzero(np.isfinite(own))
    shares = own[sensors] / own[sensors].sum()
    # The alarm's channels span the sensors that did at least a quarter as much as the strongest.
    moved = sensors[shares >= shares.max() / 4]
    by_sensor = dict(zip(sensors.tolist(), shares.tolist(), strict=True))
    return Finding((int(moved[0]), int(moved[-1])), score, shares=by_sensor, forced=forced)
