"""Windows to decisions, with whichever sensors are usable at the moment."""

import functools
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, changed_rows
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Decision, Decisions, Finding
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries, Stretches
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.fusion.band_entries import BandEntries
from tocsin_detectors.methods.fusion.bands import SwingStream, block_rows
from tocsin_detectors.methods.fusion.explain import explain
from tocsin_detectors.methods.fusion.limits import FusionLimits
from tocsin_detectors.methods.fusion.model import FAR, Metric
from tocsin_detectors.methods.fusion.sensors import SensorChecks
from tocsin_detectors.methods.fusion.wake import Wake
from tocsin_detectors.methods.fusion.windows import Batch, WindowStream, batch_size
from tocsin_detectors.protocols import PlotData, Remarks, Scored

_CACHED_METRICS = 32  # sets of working sensors; each holds a matrix, and few recur
# Samples are scored in pieces of at least this many windows. A sensor is left out or taken back
# only between pieces, which are counted from the start however the stream is cut.
_PIECE_WINDOWS = 16
_LOST_ERROR = 2.0  # noise deviations by which the guess at a lost sample may be wrong


class FusionScorer:
    """A sensor whose window has a gap is left out, with the matching covariance and threshold."""

    def __init__(self, calibration: Calibration, limits: FusionLimits) -> None:
        self._facts, self._limits = calibration.facts, limits
        self._model = model = limits.model
        (sensors, window), step = model.basis.shape[:2], limits.needs.step
        span, whole = math.ceil(window / step), limits.thresholds.whole
        self._windows = WindowStream(sensors, window, step)
        self._swings = SwingStream(window, step, _LOST_ERROR * model.noise)
        self._wake = Wake(step / block_rows(window), span)
        self._piece, self._rows = (
            max(_PIECE_WINDOWS * window, step * batch_size(sensors, window)),
            0,
        )
        self._metric = functools.lru_cache(_CACHED_METRICS)(self._metric_of)
        self._separate = model.separate_whitener()
        self._membership = (model.owners[:, None] == np.arange(sensors)).astype(float)
        self._alarming: Decision | None = None  # the last decision, if it had a finding
        self._stretches = Stretches(span)
        self._entries = BandEntries(limits.bands, limits.noise, step / block_rows(window), span)
        self._checks = SensorChecks(calibration.arrays, limits, span * step / limits.needs.rate_hz)
        self.tests = (
            [AuditedTest(whole, whole.tail.dof, span), *self._entries.tests] if whole else []
        )
        self.expected = model.counts > 0

    @property
    def threshold(self) -> float:
        return self._limits.for_dofs(self._limits.dofs)[0]

    @property
    def sensitivity(self) -> Sensitivity:
        return self._limits.sensitivity

    @property
    def remarks(self) -> Remarks:
        return self._checks.remarks

    def retune(self, tunings: Sequence[Tuning]) -> None:
        self._limits.retune(tunings)
        self._checks.retune(tunings[0])
        self._swings.errors = _LOST_ERROR * self._model.noise * math.sqrt(tunings[0].level)

    def prime(self, values: Floats) -> None:
        self._swings.push(values)
        for _ in self._windows.push(values):
            pass

    def push(self, screened: Screened) -> Iterator[Scored]:
        first = 0
        while first < len(screened.values):
            if not self._rows % self._piece:
                self._checks.leave_out_replacements()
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
        return {"calm": self._checks.covering.calm}

    def resume(self, checkpoint: Arrays) -> None:
        self._checks.covering.calm = checkpoint.get("calm", self._checks.covering.calm)

    def explain(self) -> list[tuple[str, str]]:
        return explain(self._limits, self._facts)

    def plot_data(self) -> PlotData:
        whole, slow = self._limits.thresholds.whole, self._limits.thresholds.slow
        tails = {"the score": whole, "the slow components' score": slow}
        components = {"Components kept": self._model.counts.astype(float)}
        return PlotData({name: tail for name, tail in tails.items() if tail}, components)

    def _decide(self, batch: Batch, rows: Indices) -> Scored:
        usable = batch.usable & self._checks.in_use
        components = self._model.components(batch.windows)
        scores, limits, levels = self._distances(batch, usable, components)
        own = np.where(usable, (components @ self._separate) ** 2 @ self._membership, np.nan)
        findings = {
            int(rows[index]): (_finding(float(scores[index]), own[index]),)
            for index in np.flatnonzero(scores >= limits)
        }
        decisions = Decisions(rows, scores, limits, ~usable, findings)
        by_window = scores / limits
        largest, latest = self._swings.at(batch.ends)
        largest, latest = largest * usable[:, None], np.where(usable[:, None], latest, np.nan)
        self._add_bands(decisions, findings, largest)
        if findings or self._alarming:
            self._keep_up_while_pinned(decisions, findings, batch.windows)
        working = np.count_nonzero(~decisions.unusable, axis=1)

        made = np.flatnonzero(usable.any(axis=1))
        ends, ratios = self._stretches.push(np.column_stack([by_window, scores / limits])[made])
        ends, (peaks, by_any) = made[ends], ratios.max(axis=1).T
        variances = np.where(batch.usable[ends], batch.windows[ends].var(axis=2), np.nan)
        remarks = []
        for end, peak, variance in zip(ends.tolist(), by_any.tolist(), variances, strict=True):
            row, window = int(rows[end]), batch.windows[end]
            remarks += self._checks.add(row, window, variance, own[end], quiet=peak < 1)
        if not self.tests:
            return Scored(decisions, working, (), remarks)
        entries = [AuditEntries(rows[ends], levels[ends], peaks)]
        return Scored(
            decisions, working, entries + self._entries.push(rows, largest, latest), remarks
        )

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
            budgeted = (
                by_sensor[over] * bands.limits[band, over] >= bands.budgeted[band, over]
            ).any()
            row = int(decisions.rows[index])
            own = np.where(decisions.unusable[index] & (by_sensor == 0), np.nan, by_sensor**2)
            finding = _finding(score, own, forced=not budgeted and row not in findings)
            scores[index], findings[row] = score, (finding,)

    def _distances(self, batch: Batch, usable: Mask, components: Floats) -> Floats:
        """Each window's score, its threshold, and its distance for each degree of freedom."""
        results = np.full((3, len(usable)), np.nan)
        edges = [0, *changed_rows(usable, usable[0]), len(usable)]
        for first, stop in pairwise(edges):
            if not usable[first].any():
                continue
            metric = self._metric(usable[first].tobytes())
            limit, slow_limit = self._limits.for_dofs(metric.dofs)
            whole, slow = metric.distances(components[first:stop]).T
            for index in np.flatnonzero((whole >= limit) | (slow >= slow_limit)).tolist():
                missing = np.isnan(batch.given[first + index]) & usable[first, :, None]
                if missing.any():
                    whole[index], slow[index] = self._doubting(
                        metric, components[first + index], missing
                    )
            results[0, first:stop] = np.maximum(whole, slow * (limit / slow_limit))
            results[1, first:stop], results[2, first:stop] = limit, whole / metric.dofs[0]
        return results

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

    def _metric_of(self, sensors: bytes) -> Metric:
        return self._model.metric(np.frombuffer(sensors, bool))

    def _doubting(self, metric: Metric, components: Floats, missing: Mask) -> list[float]:
        """Both distances, if each filled-in sample may be wrong by twice its sensor's noise.

        A straight line is a poor guess at mains hum, and its error would look like a signal.
        """
        model, (sensors, places) = self._model, missing.nonzero()
        errors = np.zeros((len(sensors), len(components)))
        for error, sensor, place in zip(errors, sensors, places, strict=True):
            error[model.owners == sensor] = model.basis[sensor, place, : model.counts[sensor]]
        white, errors = (
            components @ metric.matrix,
            self._swings.errors[sensors, None] * errors @ metric.matrix,
        )
        distances = []
        for dof in metric.dofs:
            along, gram = errors[:, :dof] @ white[:dof], errors[:, :dof] @ errors[:, :dof].T
            explained = along @ np.linalg.solve(gram + np.eye(len(gram)), along)
            distances.append(float(white[:dof] @ white[:dof] - explained))
        return distances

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
