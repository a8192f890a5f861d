"""The fusion detector: many sensors, one distance, one threshold."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from tocsin_detectors.base import (
    NOT_CALIBRATED,
    Arrays,
    Calibration,
    CalibrationError,
    Condition,
    Decision,
    Floats,
    Samples,
)
from tocsin_detectors.fusion.drift import Drift
from tocsin_detectors.fusion.explain import explain
from tocsin_detectors.fusion.learn import Learner
from tocsin_detectors.fusion.limits import Limits, set_limits
from tocsin_detectors.fusion.model import Model
from tocsin_detectors.fusion.paper import UNCHECKED, PaperLearner
from tocsin_detectors.fusion.scoring import Scorer
from tocsin_detectors.fusion.windows import WindowStream
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.health import Flags, SensorHealth
from tocsin_detectors.portrait import Portrait
from tocsin_detectors.ranges import named_runs

MOST_SENSORS = 512


class Fusion:
    """Pugh, Brewer and Kvam, "Sensor Fusion for Intrusion Detection Under False Alarm Constraints".

    Each sensor's last `window` samples are reduced to a few components, and their joint
    Mahalanobis distance from the quiet background is the score. `method="paper"` is the paper's
    Algorithm 2, with only its equation 2 mended.
    """

    def __init__(
        self,
        sensors: int,
        rate_hz: float,
        budget: Budget,
        *,
        window: int = 128,
        step: int | None = None,
        method: Literal["joint", "paper"] = "joint",
        min_sensors: int = 1,
        rails: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        self._sensors, self._rate_hz, self._budget = sensors, rate_hz, budget
        self._window, self._method, self._min_sensors = window, method, min_sensors
        self._step = step or (window if method == "paper" else 8)
        self.warm_up_s = window / rate_hz
        self.least_learn_s = 2 * self.warm_up_s
        self.period_s = self._step / rate_hz
        self.cadence = math.gcd(window, self._step)
        self.reach = sensors
        self._health = SensorHealth(sensors, rate_hz, rails)
        self._faults: Flags = {}
        self._windows = WindowStream(sensors, window, self._step)
        self._learner: Learner | PaperLearner | None = None
        self._scorer: Scorer | None = None
        self._drift: Drift | None = None
        self._uncalibrated = np.zeros(sensors, bool)
        self._condition = Condition(0, NOT_CALIBRATED, {})

    def structure(self) -> dict[str, Any]:
        return {"window": self._window, "method": self._method}

    def push(self, samples: Samples) -> list[Decision | Condition]:
        rows, changes = self._health.screen(samples)
        if self._scorer is None:
            self._learning().push(rows)
        output: list[Decision | Condition] = []
        start = 0
        for row, faults in changes:
            self._decide(rows[start : row + 1], start, output)
            self._faults, start = faults, row + 1
            self._report(row, output)
        self._decide(rows[start:], start, output)
        return output

    def gap(self) -> None:
        for part in (self._health, self._windows, self._learner, self._scorer):
            if part is not None:
                part.gap()

    def fit(self) -> Calibration:
        learner, self._learner = self._learning(), None
        calibration = learner.fit()
        if (good := np.count_nonzero(calibration.arrays["counts"])) < self._min_sensors:
            raise CalibrationError(
                f"only {good} of the sensors gave usable data; min_sensors is {self._min_sensors}"
            )
        return calibration

    def arm(self, calibration: Calibration) -> Condition:
        self._calibration = calibration
        self._model = model = Model.from_arrays(calibration.arrays)
        self._uncalibrated = model.counts == 0
        decisions_per_s = self._rate_hz / self._step
        self._limits = (
            Limits(self._budget.tail(decisions_per_s))
            if self._method == "paper"
            else set_limits(calibration, self._budget, decisions_per_s)
        )
        if self._limits.whole:
            self._drift = Drift(model, self._limits.whole, math.ceil(self._window / self._step))
        self._scorer = Scorer(model, self._limits, self._min_sensors)
        self._report(0, [])
        return self._condition

    def threshold(self) -> float:
        slow = self._model.slow
        return self._limits.for_dofs((len(slow), int(slow.sum())))[0]

    def portrait(self) -> Portrait:
        tails = {"the score": self._limits.whole, "the slow components' score": self._limits.slow}
        components = {"Components kept": self._model.counts.astype(float)}
        return Portrait({name: tail for name, tail in tails.items() if tail}, components)

    def checkpoint(self) -> Arrays:
        return {}

    def resume(self, checkpoint: Arrays) -> None:
        """Nothing adapts."""

    def _learning(self) -> Learner | PaperLearner:
        if self._learner is None:
            self._learner = (
                PaperLearner(self._sensors, self._window)
                if self._method == "paper"
                else Learner(self._sensors, self._window, self._step)
            )
        return self._learner

    def _decide(self, rows: Floats, first: int, output: list[Decision | Condition]) -> None:
        # The windows fill while learning too, so that arming leaves no blind moment.
        for batch in self._windows.push(rows):
            if self._scorer is None:
                continue
            decisions, levels, own = self._scorer.decide(batch, first)
            for decision, *seen in zip(decisions, levels, own, batch.windows, strict=True):
                if self._drift and self._drift.add(decision, *seen):
                    self._report(decision.row, output)
                output.append(decision)

    def _report(self, row: int, output: list[Decision | Condition]) -> None:
        uncalibrated = self._uncalibrated.copy()
        for first, last in self._faults.get("silent", ()):
            uncalibrated[first : last + 1] = False
        flags = self._faults | named_runs({"uncalibrated": uncalibrated})
        verdict = UNCHECKED if self._scorer else NOT_CALIBRATED
        if self._drift:
            verdict, flags = self._drift.verdict, flags | self._drift.flags
        if (condition := Condition(row, verdict, flags)) != self._condition:
            self._condition = condition
            output.append(condition)

    def explain(self) -> list[tuple[str, str]]:
        facts = self._calibration.facts
        return explain(self._model, facts, self._limits, self._budget, self._rate_hz)
