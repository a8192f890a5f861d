"""Both sides of the promise for one calibration: every limit, and what those limits hear."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES
from tocsin_detectors.guarantee.sensitivity import Conflict, Sensitivity
from tocsin_detectors.guarantee.threshold import LEAST_INDEPENDENT, MOST_DISTURBED
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.bands import block_rows
from tocsin_detectors.methods.fusion.floors import FLOOR_SHARE, BandLimits
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.planting import TEST_PERIODS, Planting
from tocsin_detectors.methods.fusion.rails import Rails
from tocsin_detectors.methods.fusion.thresholds import FusionThresholds
from tocsin_detectors.methods.fusion.window_test import WindowTest


@dataclass(frozen=True, slots=True)
class Needs:
    """What the limits depend on, beside the calibration and the budget."""

    rate_hz: float
    step: int
    rails: Sequence[tuple[float, float]] | None
    must_catch: float | None
    adapt: bool


class FusionLimits:
    """The window test's thresholds and the bands' limits, with their measured sensitivity."""

    def __init__(
        self, calibration: Calibration, thresholds: FusionThresholds, budget: Budget, needs: Needs
    ) -> None:
        self.model = model = Model.from_arrays(calibration.arrays)
        self.thresholds, self.budget, self.needs = thresholds, budget, needs
        self.window = WindowTest(model, functools.cache(thresholds.for_dofs))
        self.dofs = model.dofs
        self.noise = BandNoise.from_arrays(calibration.arrays)
        blocks_per_s = needs.rate_hz / block_rows(model.basis.shape[1])
        self.test_hz = blocks_per_s / TEST_PERIODS
        low, high = np.array(needs.rails or [(-np.inf, np.inf)] * len(model.counts), float).T
        seen_low, seen_high = calibration.arrays.get("clipped_at", (low, high))
        low, high = np.maximum(low, seen_low), np.minimum(high, seen_high)
        self._rails = Rails(np.maximum(model.level - low, 0), np.maximum(high - model.level, 0))
        self.bands = BandLimits(
            self.noise, model, thresholds.whole, budget, blocks_per_s, self._rails, needs.must_catch
        )
        self._planting = Planting(calibration.arrays, model, self.noise)
        self._arrays, self.level = calibration.arrays, 1.0
        self._plant_for = functools.lru_cache(1)(self._planting_for)
        self._unlearnt = self._unlearnt_conflict()
        self._tell_conflict = needs.must_catch is not None or self._fair_sample(calibration)
        self.measure()

    def retune(self, tunings: Sequence[Tuning]) -> None:
        """The window test's tuning comes first, and then that of each band that was learnt."""
        self.window.factor, self.level = tunings[0].factor, tunings[0].level
        self.bands.retune(tunings[0], tunings[1:])

    def measure(self, residual: WindowTest | None = None, level: float = 1.0) -> None:
        """Bring the sensitivity up to date, with the residual test, if any, at its level."""
        self.sizes = self._sizes(self.bands.limits)  # `[swing, sensor]`
        if residual:
            planting, bands = self._plant_for(residual), self.bands
            sizes = planting.sizes(residual.limits(self.dofs), level, bands.limits, bands.levels)
            self.sizes = np.minimum(self.sizes, sizes)
        self.sizes[:, self.model.counts == 0] = np.nan
        worst = self.sizes.max(axis=0)
        # On such a sensor some swing would go unheard even if it ran from rail to rail.
        self.deaf: Mask = worst > self._rails.clip(np.inf)
        self.sensitivity = Sensitivity(
            f"a swing at any frequency from {self.test_hz[-1]:.2g} to {self.test_hz[0]:.2g} Hz",
            "",
            self._rails.unclip(worst),
            np.where(np.isnan(worst), np.nan, self.bands.must_catch),
            self._planting.measured,
            (self.bands.conflict or self._unlearnt) if self._tell_conflict else None,
        )

    def _planting_for(self, test: WindowTest) -> Planting:
        return Planting(self._arrays, test.model, self.noise)

    def _sizes(self, band_limits: Floats) -> Floats:
        window_limits = self.window.limits(self.dofs)
        return self._planting.sizes(window_limits, self.level, band_limits, self.bands.levels)

    def _fair_sample(self, calibration: Calibration) -> bool:
        """A calibration that is too short or too disturbed has its own, more useful verdict."""
        whole, facts = self.thresholds.whole, calibration.facts
        if whole is None or whole.quiet.independent < LEAST_INDEPENDENT:
            return False
        return bool(facts["windows_disturbed"] <= MOST_DISTURBED * facts["windows"])

    def _unlearnt_conflict(self) -> Conflict | None:
        """Without a learnt band, judge the floor by the window test's own quiet peaks.

        There is a conflict if that test would miss `must_catch` at a frequency that it resolves.
        The floor then stands for a lower threshold on it, and the peaks over that give the rate.
        """
        whole, used = self.thresholds.whole, self.model.counts > 0
        if whole is None or np.isfinite(self.noise.deviations).any():
            return None
        resolved = self.test_hz >= self.needs.rate_hz / self.model.basis.shape[1]
        sizes = self._sizes(np.full_like(self.bands.limits, np.inf))[resolved].max(axis=0)[used]
        if (shortfall := float((sizes / self.bands.must_catch[used]).max())) <= 1:
            return None
        score = self.dofs[0] + (whole.value - self.dofs[0]) * (FLOOR_SHARE / shortfall) ** 2
        peaks = max(1.0, float(whole.quiet.peaks[score <= BIN_SCORES].sum()))
        seen_s = max(1.0, whole.quiet.count) * self.needs.step / self.needs.rate_hz
        return Conflict(peaks / seen_s, "calibrate again, so that each band gets its own limit")
