"""The fusion detector: many sensors, one distance, one threshold."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from tocsin_detectors import words
from tocsin_detectors.base import (
    NOT_CALIBRATED,
    Arrays,
    Calibration,
    CalibrationError,
    Condition,
    Decision,
    Floats,
    Samples,
    Verdict,
)
from tocsin_detectors.fusion.drift import Drift
from tocsin_detectors.fusion.learn import Learner
from tocsin_detectors.fusion.model import Model, squared_lengths
from tocsin_detectors.fusion.paper import TEST_LEVEL, PaperLearner
from tocsin_detectors.fusion.scoring import Scorer
from tocsin_detectors.fusion.windows import WindowStream
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.health import Flags, SensorHealth
from tocsin_detectors.ranges import named_runs

MOST_SENSORS = 512
_UNCHECKED = Verdict("unsupported", "the paper's threshold is not checked on held-out data")
_TEST_CYCLES = 1.28  # in a window: 1 Hz at the usual settings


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
        if self._method == "paper":
            chance = self._budget.tail(decisions_per_s)
            self._threshold = None
            self._limit: Callable[[float], float] = lambda dof: Tail(dof).threshold(chance)
        else:
            self._threshold = thresholds.set_threshold(
                QuietScores.from_arrays(calibration.arrays, "quiet"),
                len(model.centre),
                self._budget,
                decisions_per_s,
                disturbances=calibration.disturbances,
                disturbed=calibration.facts["windows_disturbed"] / calibration.facts["windows"],
            )
            self._limit = self._threshold.for_dof
            self._drift = Drift(model, self._threshold, math.ceil(self._window / self._step))
        self._scorer = Scorer(model, self._limit, self._min_sensors)
        self._report(0, [])
        return self._condition

    def threshold(self) -> float:
        return self._limit(len(self._model.centre))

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
        for ends, windows, usable in self._windows.push(rows):
            if self._scorer is None:
                continue
            decisions, own = self._scorer.decide([first + end for end in ends], windows, usable)
            for index, decision in enumerate(decisions):
                if self._drift and self._drift.add(decision, own[index], windows[index]):
                    self._report(decision.row, output)
                output.append(decision)

    def _report(self, row: int, output: list[Decision | Condition]) -> None:
        uncalibrated = self._uncalibrated.copy()
        for first, last in self._faults.get("silent", ()):
            uncalibrated[first : last + 1] = False
        flags = self._faults | named_runs({"uncalibrated": uncalibrated})
        verdict = _UNCHECKED if self._scorer else NOT_CALIBRATED
        if self._drift:
            verdict, flags = self._drift.verdict, flags | self._drift.flags
        if (condition := Condition(row, verdict, flags)) != self._condition:
            self._condition = condition
            output.append(condition)

    def explain(self) -> list[tuple[str, str]]:
        model, facts = self._model, self._calibration.facts
        dof, used = len(model.centre), np.count_nonzero(model.counts)
        seconds = facts["rows"] / self._rate_hz
        components = f"{dof} kept"
        if "variance_kept" in facts:
            components += f", with {100 * facts['variance_kept']:.0f}% of the variance"
            components += "; capped, since more could not be estimated well" * facts["capped"]
            components += "; covariance shrunk for want of data" * facts["shrunk"]
        lines = [
            ("data", f"{words.duration(seconds)} from {used} of {self._sensors} sensors"),
            ("components", components),
        ]
        if "chi_squared_p" in facts:
            p = facts["chi_squared_p"]
            tests = (
                f"{facts['normal_components']} of {dof} components look normal (Lilliefors); "
                f"chi-squared is {'rejected' if p < TEST_LEVEL else 'not rejected'} "
                f"(Kolmogorov-Smirnov, p = {p:.2g})"
            )
            lines.append(("paper's tests", tests))
        lines.append(("threshold", f"{words.number(self._limit(dof))}, for {self._budget}"))
        lines.append(("should catch", self._smallest_signal()))
        if self._threshold is None:
            return [*lines, ("guarantee", f"{_UNCHECKED.grade}: {_UNCHECKED.reason}")]
        return lines + thresholds.explain(self._threshold, self._budget)

    def _smallest_signal(self) -> str:
        """The sine that the least sensitive sensor catches 19 times in 20."""
        model, dof = self._model, len(self._model.centre)
        whitener = model.whitener(model.counts > 0)
        angles = 2 * np.pi * _TEST_CYCLES * np.arange(self._window) / self._window
        waves = np.array([np.sin(angles), np.cos(angles)])
        amplitudes = np.zeros(self._sensors)
        needed = math.sqrt(max(self._limit(dof) - dof, 0)) + 2
        for sensor in np.flatnonzero(model.counts):
            components = waves @ model.basis[sensor, :, : model.counts[sensor]]
            gain = squared_lengths(components @ whitener[model.owners == sensor]).mean()
            amplitudes[sensor] = needed / math.sqrt(max(gain, 1e-300))
        worst = amplitudes.argmax()
        return (
            f"a {_TEST_CYCLES * self._rate_hz / self._window:.2g} Hz swing of "
            f"±{words.number(amplitudes[worst])} on any one sensor, "
            f"or {words.number(amplitudes[worst] / model.noise[worst])} times its noise"
        )
