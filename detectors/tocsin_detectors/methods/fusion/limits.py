"""Both sides of the promise for one calibration: every limit, and what those limits hear."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES
from tocsin_detectors.guarantee.sensitivity import Conflict, Sensitivity
from tocsin_detectors.guarantee.threshold import LEAST_INDEPENDENT, MOST_DISTURBED
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.bands import block_rows
from tocsin_detectors.methods.fusion.floors import FLOOR_SHARE, Rails, set_band_limits
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.planting import TEST_PERIODS, Planting
from tocsin_detectors.methods.fusion.thresholds import FusionThresholds


@dataclass(frozen=True, slots=True)
class Needs:
    """What the limits depend on, beside the calibration and the budget."""

    rate_hz: float
    step: int
    rails: Sequence[tuple[float, float]] | None
    must_catch: float | None


class FusionLimits:
    """The window test's thresholds and the bands' limits, with their measured sensitivity."""

    def __init__(
        self, calibration: Calibration, thresholds: FusionThresholds, budget: Budget, needs: Needs
    ) -> None:
        self.model = model = Model.from_arrays(calibration.arrays)
        self.thresholds, self.budget, self.needs = thresholds, budget, needs
        self.for_dofs = functools.cache(thresholds.for_dofs)
        self.dofs = len(model.slow), int(model.slow.sum())
        self.noise = BandNoise.from_arrays(calibration.arrays)
        blocks_per_s = needs.rate_hz / block_rows(model.basis.shape[1])
        self.test_hz = blocks_per_s / TEST_PERIODS
        low, high = np.array(needs.rails or [(-np.inf, np.inf)] * len(model.counts), float).T
        self._rails = Rails(np.maximum(model.level - low, 0), np.maximum(high - model.level, 0))
        self.bands = set_band_limits(
            self.noise, model, thresholds.whole, budget, blocks_per_s, self._rails, needs.must_catch
        )
        self._planting = Planting(calibration.arrays, model, self.noise)
        self.sizes = self._planting.sizes(self.for_dofs(self.dofs), self.bands.limits)
        self.sizes[:, model.counts == 0] = np.nan
        self._conflict = self.bands.conflict or self._unlearnt_conflict()
        if needs.must_catch is None and not self._fair_sample(calibration):
            self._conflict = None

    @property
    def deaf(self) -> Mask:
        """The sensors on which some swing would go unheard even from rail to rail."""
        return np.asarray(self.sizes.max(axis=0) > self._rails.clip(np.inf))

    @property
    def sensitivity(self) -> Sensitivity:
        signal = f"a swing at any frequency from {self.test_hz[-1]:.2g} to {self.test_hz[0]:.2g} Hz"
        sizes = self._rails.unclip(self.sizes.max(axis=0))
        must_catch = np.where(np.isnan(sizes), np.nan, self.bands.must_catch)
        return Sensitivity(signal, "", sizes, must_catch, self._planting.measured, self._conflict)

    def _fair_sample(self, calibration: Calibration) -> bool:
        """A calibration that is too short or too disturbed has its own, more useful verdict."""
        whole, facts = self.thresholds.whole, calibration.facts
        if whole is None or whole.quiet.independent < LEAST_INDEPENDENT:
            return False
        return bool(facts["windows_disturbed"] <= MOST_DISTURBED * facts["windows"])

    def _unlearnt_conflict(self) -> Conflict | None:
        """Without a learnt band, judge the floor by the window test's own quiet peaks.

        There is a conflict if that test would miss `must_catch` where it hears best. The floor then
        stands for a lower threshold on it, and the peaks over that one give the rate.
        """
        whole, used = self.thresholds.whole, self.model.counts > 0
        if whole is None or np.isfinite(self.noise.deviations).any():
            return None
        unaided = np.full_like(self.bands.floors, np.inf)
        sizes: Floats = self._planting.sizes(self.for_dofs(self.dofs), unaided).min(axis=0)[used]
        if (shortfall := float((sizes / self.bands.must_catch[used]).max())) <= 1:
            return None
        score = self.dofs[0] + (whole.value - self.dofs[0]) * (FLOOR_SHARE / shortfall) ** 2
        peaks = max(1.0, float(whole.quiet.peaks[score <= BIN_SCORES].sum()))
        seen_s = max(1.0, whole.quiet.count) * self.needs.step / self.needs.rate_hz
        return Conflict(peaks / seen_s, "calibrate again, so that each band gets its own limit")
