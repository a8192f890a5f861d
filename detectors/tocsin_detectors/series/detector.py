"""A method as a detector: learning, the threshold, faults and the running audit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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
    Mask,
    Samples,
    Verdict,
)
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.portrait import Portrait
from tocsin_detectors.ranges import named_runs
from tocsin_detectors.series.faults import Faults
from tocsin_detectors.series.learn import MODEL, Learner
from tocsin_detectors.series.method import Method
from tocsin_detectors.series.stream import Stream
from tocsin_detectors.series.watch import Watch


def _varied(arrays: Arrays) -> Mask:
    return np.asarray(arrays["rests"] < arrays["seen"] - 1)


class SeriesDetector:
    def __init__(
        self,
        method: Method,
        rate_hz: float,
        budget: Budget,
        *,
        min_sensors: int = 1,
        rails: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        self.method, self._rate_hz, self._budget = method, rate_hz, budget
        self._min_sensors = min_sensors
        self.warm_up_s = method.warm_up / rate_hz
        self.least_learn_s = method.least_rows / rate_hz
        self.period_s = method.step / rate_hz
        self.cadence, self.reach = method.step, method.reach
        self._covers = np.vstack([family.covers for family in method.families])
        self._faults = Faults(method.channels, rate_hz, rails)
        self._learner = Learner(method)
        self._recent: Floats | None = None  # the last rows that were learnt from
        self._since_gap = 0
        self._watch: Watch | None = None
        self._stream: Stream | None = None
        self._adapted: Arrays = {}
        self._unseen = np.zeros(method.channels, np.int64)  # rows since a test had an opinion
        self._uncalibrated = np.zeros(method.channels, bool)
        self._flagged = np.zeros((5, method.channels), bool)
        self._lost: Mask = np.zeros(method.channels, bool)
        self._condition = Condition(0, NOT_CALIBRATED, {})

    def structure(self) -> dict[str, Any]:
        return self.method.structure()

    def push(self, samples: Samples) -> list[Decision | Condition]:
        output: list[Decision | Condition] = []
        if not len(samples):
            return output
        channels, step = self.method.channels, self.method.step
        rows, faults = self._faults.screen(samples[:, :channels])
        rows = np.hstack([rows, samples[:, channels:]])
        if self._watch is None:
            self._learner.push(rows)
            recent = rows if self._recent is None else np.vstack([self._recent, rows])
            self._recent = recent[-self.method.memory - step :].copy()
            for row in range((-1 - self._since_gap) % step, len(rows), step):
                self._report(row, faults, output)
        else:
            self._stream = self._stream or Stream(self.method, self._model | self._adapted)
            for first, due, scores in self._stream.push(rows):
                for row, each in zip(due.tolist(), scores, strict=True):
                    self._decide(first, row, each, faults, output)
        self._since_gap += len(rows)
        return output

    def gap(self) -> None:
        self._learner.gap()
        self.resume(self.checkpoint())
        self._recent, self._since_gap = None, 0
        self._unseen = np.where(self._lost, self._unseen, 0)  # warming up again is no fault

    def fit(self) -> Calibration:
        learner, self._learner = self._learner, Learner(self.method)
        calibration = learner.fit()
        if (good := np.count_nonzero(calibration.arrays["seen"])) < self._min_sensors:
            raise CalibrationError(
                f"only {good} of the sensors gave usable data; min_sensors is {self._min_sensors}"
            )
        if not self.method.can_rest and not _varied(calibration.arrays).any():
            raise CalibrationError("every sensor was stuck at one value")
        return calibration

    def arm(self, calibration: Calibration) -> Condition:
        arrays, method = calibration.arrays, self.method
        self._calibration = calibration
        self._model = {n.removeprefix(MODEL): a for n, a in arrays.items() if n.startswith(MODEL)}
        self._watch = Watch(method, calibration, self._budget, self._rate_hz)
        self._uncalibrated = arrays["seen"] == 0
        if not method.can_rest:
            self._faults.expect_rests(arrays["rests"], arrays["seen"])
        self._stream, self._adapted = Stream(method, self._model), {}
        if self._recent is not None:  # so that arming leaves no blind moment, and keeps the beat
            kept = self._recent[(len(self._recent) - self._since_gap) % method.step :]
            for _ in self._stream.push(kept):
                pass
        self._condition = replace(self._condition, verdict=self._watch.verdict)
        return self._condition

    def threshold(self) -> float:
        assert self._watch is not None
        return float(self._watch.limits[0])

    def explain(self) -> list[tuple[str, str]]:
        assert self._watch is not None
        seconds = self._calibration.facts["rows"] / self._rate_hz
        channels = words.count(self.method.channels, "channel")
        used = f"{np.count_nonzero(~self._uncalibrated)} of {channels}"
        data = ("data", f"{words.duration(seconds)} from {used}")
        still = np.flatnonzero(~_varied(self._calibration.arrays) & ~self._uncalibrated).tolist()
        note = [
            (
                "constant",
                f"channels {', '.join(map(str, still[:12]))} never changed; are they working?",
            )
        ]
        return [
            data,
            *note * bool(still),
            *self.method.explain(self._model),
            *self._watch.explain(),
        ]

    def portrait(self) -> Portrait:
        assert self._watch is not None
        return Portrait(self._watch.tails())

    def checkpoint(self) -> Arrays:
        return self._stream.adapted() if self._stream else self._adapted

    def resume(self, checkpoint: Arrays) -> None:
        self._stream, self._adapted = None, checkpoint

    def _decide(
        self,
        first: int,
        row: int,
        scores: Floats,
        faults: dict[str, Mask],
        output: list[Decision | Condition],
    ) -> None:
        assert self._watch is not None and self._stream is not None
        known = ~np.isnan(scores)
        seen = self._covers[known].any(axis=0)
        self._unseen = np.where(seen, 0, self._unseen + self.method.step)
        self._watch.add(scores)
        doubter = self._stream.doubter
        self._report(first + row, faults, output, doubter.doubt(row) if doubter else None)
        self._lost = np.asarray(self._flagged.any(axis=0))
        if np.count_nonzero(seen & ~self._lost) < self._min_sensors:
            output.append(Decision(first + row, np.nan, np.nan))
            return
        ratios = np.where(known, scores / self._watch.limits, 0)
        top = int(ratios.argmax())
        decision = Decision(
            first + row, float(np.nan_to_num(scores[top])), float(self._watch.limits[top])
        )
        if ratios[top] > 1:
            found = self._stream.scorer.findings(row, ratios)
            decision.findings = tuple(replace(f, score=f.score * decision.threshold) for f in found)
        if self._stream.absorber and self._stream.absorber.has_absorbed(row):
            decision.absorbed = ((0, self.method.channels - 1),)  # so that it does not end as quiet
        decision.unusable = self._lost | (self._unseen > self.method.step)
        output.append(decision)

    def _report(
        self,
        row: int,
        faults: dict[str, Mask],
        output: list[Decision | Condition],
        doubt: str | None = None,
    ) -> None:
        now = {kind: mask[row] for kind, mask in faults.items()}
        named = now["silent"] | now["stuck"] | now["railed"]
        blind = self._unseen > self.method.warm_up + self._faults.patience
        now["lossy"] = blind & self._covers.any(axis=0) & ~named & ~self._uncalibrated
        now["uncalibrated"] = self._uncalibrated & ~named
        flagged = np.array(list(now.values()))
        verdict = self._watch.verdict if self._watch else NOT_CALIBRATED
        if doubt and verdict.grade != "unsupported":
            verdict = Verdict("unsupported", doubt)
        if verdict != self._condition.verdict or (flagged != self._flagged).any():
            self._flagged, self._condition = flagged, Condition(row, verdict, named_runs(now))
            output.append(self._condition)
