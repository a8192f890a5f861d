"""Windows to evidence, with whichever sensors are usable at the moment.

Every test has a column for each sensor. The window test comes first, and then the bands.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, all_of, any_of
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Finding, Remarks
from tocsin_detectors.evidence import Columns, Evidence, Test
from tocsin_detectors.guarantee.audit import AuditedTest
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.health.screen import Screened
from tocsin_detectors.judge.limits import Limits
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.band_tests import BAND_SHARE, BandTests
from tocsin_detectors.methods.fusion.bands import BANDS, SwingStream, block_rows
from tocsin_detectors.methods.fusion.explain import explain
from tocsin_detectors.methods.fusion.findings import Weighed
from tocsin_detectors.methods.fusion.model import FAR, Model
from tocsin_detectors.methods.fusion.planting import TEST_PERIODS, Planting
from tocsin_detectors.methods.fusion.rails import Rails
from tocsin_detectors.methods.fusion.sensors import SensorChecks
from tocsin_detectors.methods.fusion.thresholds import FusionThresholds, set_thresholds
from tocsin_detectors.methods.fusion.weighing import at_levels, past_marks
from tocsin_detectors.methods.fusion.window_test import WindowTest, by_sensor
from tocsin_detectors.methods.fusion.windows import Batch, WindowStream, batch_size
from tocsin_detectors.protocols import PlotData

# With more of a window lost than this, the quickest test swing could hide in the gap.
_MOST_LOST = 1 / 4


@dataclass(frozen=True, slots=True)
class Options:
    """The settings that bear on watching, and not on a calibration."""

    rate_hz: float
    step: int
    rails: Sequence[tuple[float, float]] | None
    must_catch: float | None
    adapt: bool
    paper: bool


class FusionScorer:
    """Runs the window test, the bands and the checks on sensors."""

    habits = None

    def __init__(self, calibration: Calibration, budget: Budget, options: Options) -> None:
        self._calibration, self._budget, self._options = calibration, budget, options
        arrays, step = calibration.arrays, options.step
        self._model = model = Model.from_arrays(arrays)
        (sensors, window), decisions_per_s = model.basis.shape[:2], options.rate_hz / step
        self._span = span = math.ceil(window / step)
        self._thresholds = thresholds = (
            FusionThresholds(budget.tail(decisions_per_s))
            if options.paper
            else set_thresholds(calibration, budget.share(1 - BAND_SHARE), decisions_per_s)
        )
        self._window_test = functools.partial(
            WindowTest, thresholds=functools.cache(thresholds.for_dofs)
        )
        self._test = self._calibrated = self._window_test(model)
        self._noise, whole = BandNoise.from_arrays(arrays), thresholds.whole
        self._rails = Rails.of(model.level, options.rails, arrays["clipped_at"])
        self._blocks_per_s = options.rate_hz / block_rows(window)
        pace = self._blocks_per_s, step / block_rows(window), span
        bands = BandTests(self._noise, model, whole, budget, pace, self._rails, options.must_catch)
        joint = Test(
            np.full(sensors, self._test.scales[0]),
            audit=AuditedTest(whole, whole.tail.dof, span, keen=True) if whole else None,
            entry=span,
            usual=np.maximum(model.counts, 1.0),
            dof=float(np.median(model.counts[model.counts > 0])),
            joint=True,
            name="window",
        )
        self.tests, self.guard = [joint, *bands.tests], bands.guard
        self.expected, self._used = np.ones(sensors, bool), model.counts > 0
        self._far = FAR * model.noise
        self._windows = WindowStream(sensors, window, step)
        self._swings = SwingStream(window, step, self._test.errors)
        self._piece, self._decisions = step * batch_size(sensors, window), 0
        spread, window_s = whole.tail.spread if whole else math.inf, span / decisions_per_s
        self._checks = SensorChecks(model, arrays["calm"], spread, window_s, adapt=options.adapt)
        self._limits: Limits | None = None
        self._raised = False  # some limit of the window test passes over a marked nuisance
        self._planting = Planting(arrays, model, self._noise, np.ones(sensors))
        self._sizes = np.zeros((0, sensors))
        self._preceded = np.full((BANDS, sensors), -np.inf)  # when a quicker test was last over
        self._latest: tuple[NDArray[Any], ...] = ()  # what `findings` needs of the last evidence

    @property
    def remarks(self) -> Remarks:
        return self._checks.remarks

    def adopt(self, limits: Limits) -> float:
        before, self._limits, sensors = self._limits, limits, len(self._used)
        levels, self._raised = limits.levels[:sensors], any_of(limits.raised[:sensors] > 0)
        self._checks.usual = np.array([limits.tuning.quietest[:sensors], levels])
        # Factorising the covariance is costly, and the first limits are always the calibrated ones.
        if before and (
            before.tuning.marks or limits.tuning.marks or (before.levels[:sensors] != levels).any()
        ):
            self._test = self._window_test(past_marks(at_levels(self._model, levels), limits))
            self._planting = Planting(
                self._calibration.arrays, self._test.model, self._noise, levels
            )
            self._swings.errors = self._test.errors
        return float(limits.values[0])

    def hearing(self, limits: Limits) -> Sensitivity:
        scales, levels = self._test.scales, limits.levels[len(self._used) :].reshape(BANDS, -1)
        sizes = self._planting.sizes(scales * limits.values[0] / scales[0], limits.guard, levels)
        self._sizes = sizes = np.where(self._used, sizes, np.nan)  # `[swing, sensor]`
        hertz, worst = self._blocks_per_s / TEST_PERIODS, sizes.max(axis=0)
        asked = np.fmin(limits.must_catch, np.maximum(self._rails.down, self._rails.up))
        return Sensitivity(
            f"a swing at any frequency from {hertz[-1]:.2g} to {hertz[0]:.2g} Hz",
            "",
            self._rails.unclip(worst),
            np.where(self._used, limits.must_catch if self.guard.stated else asked, np.nan),
            self._calibration.facts["measured"],
        )

    def prime(self, values: Floats) -> None:
        self._swings.push(values)
        for _ in self._windows.push(values):
            pass

    def push(self, screened: Screened) -> Iterator[Evidence]:
        for first in range(0, len(screened.values), self._piece):
            self._swings.push(values := screened.values[first : first + self._piece])
            for batch in self._windows.push(values):
                yield self._evidence(batch, screened.rows[first + batch.ends])

    def findings(self, index: int, ratios: Floats, columns: Columns) -> tuple[Finding, ...]:
        """One for all the sensors. The engine may ask about some of them after later pushes."""
        assert self._limits
        own, components, given, usable, held = (each[index] for each in self._latest)
        lost, limit = np.isnan(given), float(self._limits.values[0])
        window = functools.partial(self._test.alone, components, lost, usable, limit)
        blame = functools.partial(self._test.blame, components, usable)
        table = ratios.reshape(1 + BANDS, -1).copy()
        now = self._decisions - len(self._latest[0]) + index
        self._preceded[np.logical_or.accumulate(table > 1)[:-1]] = now
        late = now - self._preceded <= [[band.memory] for band in self.tests[1:]]
        return (Weighed(table, own, held, late, window, blame).finding(self.expected),)

    def gap(self) -> None:
        self._windows.gap()
        self._swings.gap()

    def checkpoint(self) -> Arrays:
        return {"calm": self._checks.calm}

    def resume(self, checkpoint: Arrays) -> None:
        self._checks.calm = checkpoint["calm"]

    def explain(self, heard: Sensitivity) -> list[tuple[str, str]]:
        pairs = self._blocks_per_s / TEST_PERIODS[::-2], np.nanmax(self._sizes, axis=1)[::-2]
        rate_hz, swings = self._options.rate_hz, dict(zip(*pairs, strict=True))
        return explain(self._calibration, self._thresholds, self._budget, rate_hz, heard, swings)

    def plot_data(self) -> PlotData:
        whole, slow = self._thresholds.whole, self._thresholds.slow
        tails = {"the score": whole, "the slow components' score": slow}
        components = {"Components kept": self._model.counts.astype(float)}
        return PlotData({name: tail for name, tail in tails.items() if tail}, components)

    def _evidence(self, batch: Batch, rows: Indices) -> Evidence:
        assert self._limits
        limits, usable = self._limits, batch.usable & self._used
        components = self._model.components(batch.windows)
        scores, pooled = self._test.score(batch, usable, components, float(limits.values[0]))
        own = weighed = self._calibrated.own(components)
        if self._test is not self._calibrated:
            weighed = self._test.own(components)
        largest, latest = self._swings.at(batch.ends)
        heard = usable
        if not all_of(usable):
            own, weighed = (np.where(usable, each, np.nan) for each in (own, weighed))
            heard = self._used & (np.isnan(batch.given).mean(axis=2) <= _MOST_LOST)
            largest, latest = (np.where(heard[:, None], each, np.nan) for each in (largest, latest))
        pinned, levels = self._pinned(batch.windows, usable), limits.levels[: len(self._used)]
        self._latest = weighed, components, batch.given, usable, pinned
        values = _columns(by_sensor(scores, weighed), largest**2)
        unmarked, powers = None, own
        if self._raised:
            plain = own / levels
            unmarked = _columns(by_sensor(np.nansum(plain, axis=1), plain), largest**2)
            # A level that may be a nuisance's is not followed.
            powers = np.where(limits.tuning.marked[: len(levels)] > 0, np.nan, own)
        return Evidence(
            rows,
            values,
            ~heard,
            heard.sum(axis=1),
            unheard=~heard,
            levels=_columns(powers, latest**2),
            pooled=pooled,
            unmarked=unmarked,
            held=np.tile(pinned, 1 + BANDS) if any_of(pinned) else None,
            examples=components,
            remarks=self._check(batch, rows, own, values),
        )

    def _pinned(self, windows: Floats, usable: Mask) -> Mask:
        """A sensor that is held at its rail is flat and scores nothing, yet nobody has left."""
        far = usable & (np.abs(windows[..., 0] - self._model.level) > self._far)
        return far & (np.ptp(windows, axis=2) == 0) if any_of(far) else far

    def _check(self, batch: Batch, rows: Indices, own: Floats, values: Floats) -> list[Remarks]:
        """Give the checks on sensors one window in each window's length."""
        assert self._limits
        first, self._decisions = (-1 - self._decisions) % self._span, self._decisions + len(rows)
        remarks = []
        for end in range(first, len(rows), self._span):
            quiet = not any_of(values[end] >= self._limits.values)
            remarks += self._checks.add(int(rows[end]), batch.windows[end], own[end], quiet=quiet)
        return remarks


def _columns(window: Floats, bands: Floats) -> Floats:
    return np.concatenate([window, bands.reshape(len(bands), -1)], axis=1)
