"""Windows to decisions, with whichever sensors are usable at the moment."""

import functools
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, changed_rows
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Decision, Decisions, Finding
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries, Stretches
from tocsin_detectors.health.flags import Flag, raised, same
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.methods.fusion.bands import SwingStream, block_rows
from tocsin_detectors.methods.fusion.covering import Covering, stored_calm
from tocsin_detectors.methods.fusion.drift import SensorDrift
from tocsin_detectors.methods.fusion.explain import explain
from tocsin_detectors.methods.fusion.limits import FusionLimits
from tocsin_detectors.methods.fusion.model import FAR, Metric
from tocsin_detectors.methods.fusion.paper import UNCHECKED
from tocsin_detectors.methods.fusion.wake import Wake
from tocsin_detectors.methods.fusion.windows import Batch, WindowStream
from tocsin_detectors.protocols import PlotData, Remarks, Scored

_CACHED_METRICS = 32  # sets of working sensors; each holds a matrix, and few recur
_PIECE_VALUES = 2**16  # filtered into bands at once, which bounds the memory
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
        self._piece = max(window, _PIECE_VALUES // sensors)
        self._metric = functools.lru_cache(_CACHED_METRICS)(self._metric_of)
        self._separate = model.separate_whitener()
        self._membership = (model.owners[:, None] == np.arange(sensors)).astype(float)
        self._alarming: Decision | None = None  # the last decision, if it had a finding
        self._stretches = Stretches(span)
        self._drift = SensorDrift(model, whole) if whole else None
        calm = stored_calm(calibration.arrays, model)
        self._covering = Covering(calm, span * step / limits.needs.rate_hz)
        self.tests = [AuditedTest(whole, whole.tail.dof, span)] if whole else []
        self.threshold = limits.for_dofs(limits.dofs)[0]
        self.sensitivity, self.expected = limits.sensitivity, model.counts > 0
        self._lasting = raised({Flag.UNCALIBRATED: model.counts == 0, Flag.DEAF: limits.deaf})
        self.remarks = self._remarks_at(0)

    def prime(self, values: Floats) -> None:
        self._swings.push(values)
        for _ in self._windows.push(values):
            pass

    def push(self, screened: Screened) -> Iterator[Scored]:
        for first in range(0, len(screened.values), self._piece):
            values = screened.values[first : first + self._piece]
            self._swings.push(values)
            for batch in self._windows.push(values):
                yield self._decide(batch, screened.rows[first + batch.ends])

    def gap(self) -> None:
        for part in (self._windows, self._swings, self._wake):
            part.gap()
        self._alarming = None

    def checkpoint(self) -> Arrays:
        return {"calm": self._covering.calm}

    def resume(self, checkpoint: Arrays) -> None:
        self._covering.calm = checkpoint["calm"]

    def explain(self) -> list[tuple[str, str]]:
        return explain(self._limits, self._facts)

    def plot_data(self) -> PlotData:
        whole, slow = self._limits.thresholds.whole, self._limits.thresholds.slow
        tails = {"the score": whole, "the slow components' score": slow}
        components = {"Components kept": self._model.counts.astype(float)}
        return PlotData({name: tail for name, tail in tails.items() if tail}, components)

    def _decide(self, batch: Batch, rows: Indices) -> Scored:
        usable = batch.usable & (self._model.counts > 0)
        components = self._model.components(batch.windows)
        scores, limits, levels = self._distances(batch, usable, components)
        own = np.where(usable, (components @ self._separate) ** 2 @ self._membership, np.nan)
        findings = {
            int(rows[index]): (_finding(float(scores[index]), own[index]),)
            for index in np.flatnonzero(scores >= limits)
        }
        decisions = Decisions(rows, scores, limits, ~usable, findings)
        self._add_bands(decisions, findings, self._swings.at(batch.ends))
        if findings or self._alarming:
            self._keep_up_while_pinned(decisions, findings, batch.windows)
        working = np.count_nonzero(~decisions.unusable, axis=1)

        made = np.flatnonzero(working)
        ends, ratios = self._stretches.push(scores[made] / limits[made])
        ends, peaks = made[ends], ratios.max(axis=1)
        variances = np.where(usable[ends], batch.windows[ends].var(axis=2), np.nan)
        remarks = []
        for end, peak, variance in zip(ends.tolist(), peaks, variances, strict=True):
            self._covering.add(variance)
            if self._drift and peak < 1:
                self._drift.add(own[end], batch.windows[end])
            if not same((now := self._remarks_at(int(rows[end]))).flags, self.remarks.flags):
                self.remarks = now
                remarks.append(now)
        entries = [AuditEntries(rows[ends], levels[ends], peaks)] if self.tests else []
        return Scored(decisions, working, entries, remarks)

    def _remarks_at(self, row: int) -> Remarks:
        flags = {**self._lasting, **raised({Flag.COVERED: self._covering.covered})}
        if self._drift is None:
            return Remarks(row, flags, UNCHECKED.reason)
        return Remarks(row, {**flags, **self._drift.flags}, self._drift.doubt)

    def _add_bands(
        self, decisions: Decisions, findings: dict[int, tuple[Finding]], swings: Floats
    ) -> None:
        """Raise each score, in place, to its best band's, on the window test's scale."""
        scores, limits, bands = decisions.scores, decisions.thresholds, self._limits.bands
        ratios = swings / bands.limits * ~decisions.unusable[:, None]
        heard = self._wake.push(np.sqrt(np.fmax(scores / limits, 0)), ratios)
        # A band that is over its limit counts only if it is no echo.
        np.maximum(scores, limits * (ratios * (ratios < 1)).max(axis=(1, 2)) ** 2, out=scores)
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
            _LOST_ERROR * model.noise[sensors, None] * errors @ metric.matrix,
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
