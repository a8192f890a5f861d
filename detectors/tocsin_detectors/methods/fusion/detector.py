"""The fusion detector: many sensors, one distance, one threshold."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from tocsin_detectors.arrays import Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.health.fast import FastScreen
from tocsin_detectors.methods.fusion.bands import LENGTHS, block_rows
from tocsin_detectors.methods.fusion.learn import FusionLearner
from tocsin_detectors.methods.fusion.paper import PaperLearner
from tocsin_detectors.methods.fusion.scoring import FusionScorer, Options
from tocsin_detectors.protocols import Timing

MOST_SENSORS = 512  # the joint covariance grows as their square
_STEP = 8  # samples: sixteen times as prompt as the paper, for a threshold 5% higher


class Fusion:
    """Pugh, Brewer and Kvam, "Sensor Fusion for Intrusion Detection Under False Alarm Constraints".

    Each sensor's last `window` samples are reduced to a few components, and their joint
    Mahalanobis distance from the quiet background is the score. Beside it, each sensor's swing in
    six bands has a limit, which is never too high to hear `must_catch`. `method="paper"` is the
    paper's Algorithm 2, with only its equation 2 mended.
    """

    def __init__(
        self,
        sensors: int,
        rate_hz: float,
        *,
        window: int = 128,
        step: int | None = None,
        method: Literal["joint", "paper"] = "joint",
        rails: Sequence[tuple[float, float]] | None = None,
        must_catch: float | None = None,
        adapt: bool = True,
    ) -> None:
        self._sensors, self._rate_hz, self._rails = sensors, rate_hz, rails
        self._window, self._method = window, method
        self._step = step or (window if method == "paper" else _STEP)
        self._options = Options(rate_hz, self._step, rails, must_catch, adapt, method == "paper")
        self.reach = sensors
        self.timing = Timing(
            period_s=self._step / rate_hz,
            warm_up_s=window / rate_hz,
            least_learn_s=2 * window / rate_hz,
            cadence=math.gcd(window, self._step),
            step=self._step,
            memory=max(window, int(LENGTHS[-1] + 1) * block_rows(window)),
        )

    def structure(self) -> dict[str, Any]:
        return {"window": self._window, "method": self._method}

    def screen(self) -> FastScreen:
        return FastScreen(self._sensors, self._rate_hz, self._rails)

    def learner(self) -> FusionLearner | PaperLearner:
        if self._method == "paper":
            return PaperLearner(self._sensors, self._window)
        stated = bool(self._options.must_catch)
        return FusionLearner(self._sensors, self._window, self._step, stated=stated)

    def learnt_channels(self, calibration: Calibration) -> Mask:
        return np.asarray(calibration.arrays["counts"] > 0)

    def scorer(self, calibration: Calibration, budget: Budget) -> FusionScorer:
        return FusionScorer(calibration, budget, self._options)
