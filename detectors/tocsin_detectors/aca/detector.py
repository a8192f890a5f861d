"""The ACA detector: every channel of a fibre against its own adapting baseline."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from tocsin_detectors import words
from tocsin_detectors.aca.channels import LoopWatch
from tocsin_detectors.aca.filterbank import Band
from tocsin_detectors.aca.frames import BandEnergies, Frame, Logarithm, ReadyEnergies
from tocsin_detectors.aca.learn import LEAST_FRAMES, Learner
from tocsin_detectors.aca.limits import set_limits
from tocsin_detectors.aca.procedure import Procedure
from tocsin_detectors.aca.scales import MAIN
from tocsin_detectors.aca.scan import compile_scanner
from tocsin_detectors.aca.watch import Watch
from tocsin_detectors.base import Arrays, Calibration, Condition, Decision, Floats, Samples
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.portrait import Portrait
from tocsin_detectors.ranges import Range

_DECIBELS = 10 / math.log(10)


class Aca:
    """Timofeev, "Adaptive Nonparametric Approach for Guaranteed Real-Time Detection of Targeted
    Signals in Multichannel Monitoring Systems".

    `bands` is a list of pass bands for raw samples, or the number of adjacent columns that each
    channel has in a stream of ready energies. `theorem` overrides fields of `Procedure`.
    """

    def __init__(
        self,
        columns: int,
        rate_hz: float,
        budget: Budget,
        *,
        bands: Sequence[Band] | int = 1,
        log: bool = False,
        adapt_s: float = 10.0,
        theorem: dict[str, float] | None = None,
        mask_after_s: float = 300.0,
        reach: int = 10,
        min_channels: int = 1,
        pool: bool = True,
        ignore: Sequence[Range] = (),
    ) -> None:
        self._source = (
            ReadyEnergies(columns, rate_hz, bands)
            if isinstance(bands, int)
            else BandEnergies(columns, rate_hz, bands)
        )
        self._bands, self._budget, self._pool = bands, budget, pool
        self._mask_after_s, self._min_channels = mask_after_s, min_channels
        self._logarithm = Logarithm(self._source.shape) if log else None
        self._watched = np.ones(self._source.shape[1], bool)
        for first, last in ignore:
            self._watched[first : last + 1] = False
        self._ignored = np.flatnonzero(~self._watched)
        h = max(LEAST_FRAMES, round(adapt_s * self._source.frame_hz))
        self._procedure = Procedure(h, **(theorem or {}))
        self.cadence = 1
        self.reach = reach
        self.period_s = 1 / self._source.frame_hz
        self.warm_up_s = self._source.settle_s + self._procedure.z / 2 * self.period_s
        # The slowest band must settle, and then be seen for as long again.
        settle_s = self._source.settle_s
        self.least_learn_s = settle_s + max(settle_s, (LEAST_FRAMES + 1) * self.period_s)
        self._learner: Learner | None = None
        self._loop_watch, self._looping = LoopWatch(columns, rate_hz), False
        self._learnt_rows = 0
        self._last_frames: deque[Frame] = deque(maxlen=self._procedure.z)
        self._watch: Watch | None = None
        compile_scanner()

    def structure(self) -> dict[str, Any]:
        theorem = {name: value for name, value in asdict(self._procedure).items() if name != "h"}
        bands = self._bands if isinstance(self._bands, int) else [list(b) for b in self._bands]
        return {"bands": bands, "scale": "log" if self._logarithm else "linear", **theorem}

    def push(self, samples: Samples) -> list[Decision | Condition]:
        output: list[Decision | Condition] = []
        changes = deque(self._loop_watch.push(samples))
        for row, energies in self._source.push(samples):
            while changes and changes[0][0] <= row:
                self._looping = changes.popleft()[1]
            frame = self._logarithm(energies) if self._logarithm else energies
            frame[:, self._ignored] = np.nan
            if self._watch:
                self._watch.decide(row, frame, self._looping, output)
            elif not np.isnan(frame).all():
                self._learning().add(self._learnt_rows + row, frame)
                self._last_frames.append(frame)
        self._looping = changes[-1][1] if changes else self._looping
        self._learnt_rows += len(samples)
        return output

    def gap(self) -> None:
        self._source.gap()
        self._loop_watch.gap()
        self._last_frames.clear()
        if self._watch:
            self._watch.gap()

    def fit(self) -> Calibration:
        learner, self._learner, self._learnt_rows = self._learning(), None, 0
        return learner.fit()

    def arm(self, calibration: Calibration) -> Condition:
        self._calibration = calibration
        self._procedure = replace(self._procedure, h=calibration.facts["h"])
        frame_hz = self._source.frame_hz
        self._limits = set_limits(calibration, self._procedure, self._budget, frame_hz, self._pool)
        self._watch = Watch(
            calibration.arrays,
            self._procedure,
            self._limits,
            frame_hz,
            mask_after_s=self._mask_after_s,
            reach=self.reach,
            min_channels=self._min_channels,
            watched=self._watched,
        )
        while self._last_frames:  # so that arming leaves no blind moment
            self._watch.prime(self._last_frames.popleft())
        return self._watch.condition

    def threshold(self) -> float:
        return self._limits.reported

    def portrait(self) -> Portrait:
        noise = np.fmax.reduce(self._calibration.arrays["noise"]).astype(float)
        title = "Frame noise in the noisiest band" + ", in dB" * bool(self._logarithm)
        by_channel = {title: noise * (_DECIBELS if self._logarithm else 1)}
        return Portrait({"the squared score": self._limits.main}, by_channel)

    def checkpoint(self) -> Arrays:
        return self._watch.baselines.checkpoint() if self._watch else {}

    def resume(self, checkpoint: Arrays) -> None:
        assert self._watch is not None
        self._watch.baselines.resume(checkpoint)

    def _learning(self) -> Learner:
        self._learner = self._learner or Learner(self._source.shape, self._procedure)
        return self._learner

    def explain(self) -> list[tuple[str, str]]:
        procedure, limits, frame_hz = self._procedure, self._limits, self._source.frame_hz
        noise = self._calibration.arrays["noise"]
        seconds = self._calibration.facts["frames"] / frame_hz
        used = np.count_nonzero(np.isfinite(noise).any(axis=0))
        cycle_s = procedure.z / frame_hz
        renewals_a_minute = 60 / (cycle_s * math.ceil(procedure.h / procedure.z))
        ramp = procedure.delta * limits.factors[MAIN] * renewals_a_minute
        return [
            (
                "data",
                f"{words.duration(seconds)} from {used:,} of {noise.shape[1]:,} channels, "
                f"in {words.count(len(noise), 'band')}",
            ),
            (
                "procedure",
                f"h = {procedure.h} and z = {procedure.z} frames, b = {procedure.b:.3f}; "
                f"{words.count(len(limits.by_scale), 'scale')} of time and width",
            ),
            ("threshold", f"{words.number(limits.reported)} standard errors, for {self._budget}"),
            (
                "should catch",
                f"a rise of {self._in_units(limits.caught(procedure))} on one channel for "
                f"{words.duration(cycle_s)}, {100 * (1 - procedure.beta):g} times in 100",
            ),
            ("slowest ramp", f"{self._in_units(ramp)} a minute; a slower one is reported as drift"),
            *thresholds.explain(replace(limits.main, verdict=limits.verdict), self._budget),
        ]

    def _in_units(self, deviations: Floats) -> str:
        """A rise in each band, for the typical channel."""
        rises = [
            words.number(size * np.nanmedian(noise) * (_DECIBELS if self._logarithm else 1))
            for size, noise in zip(deviations, self._calibration.arrays["noise"], strict=True)
            if np.isfinite(noise).any()
        ]
        return " / ".join(rises) + (" dB" if self._logarithm else "")
