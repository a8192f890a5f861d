"""An armed fibre: a decision at every frame, and adaptation and audit at every cycle."""

import math
from dataclasses import replace

import numpy as np

from tocsin_detectors.aca.baselines import Baselines
from tocsin_detectors.aca.channels import ChannelFlags
from tocsin_detectors.aca.evidence import Evidence
from tocsin_detectors.aca.frames import Frame
from tocsin_detectors.aca.limits import Limits
from tocsin_detectors.aca.places import findings
from tocsin_detectors.aca.procedure import Procedure
from tocsin_detectors.aca.scales import MAIN, spans_of
from tocsin_detectors.aca.scan import Scanner
from tocsin_detectors.base import FAULT_S, Arrays, Condition, Decision, Mask, Verdict
from tocsin_detectors.guarantee.audit import Audit
from tocsin_detectors.ranges import named_runs, runs, widen

_LEAST_STUCK = 50  # frames; a slow stream of small counts repeats itself by chance


class Watch:
    def __init__(
        self,
        model: Arrays,
        procedure: Procedure,
        limits: Limits,
        frame_hz: float,
        *,
        mask_after_s: float,
        reach: int,
        min_channels: int,
        watched: Mask,
    ) -> None:
        self._procedure, self._limits = procedure, limits
        self._reach, self._min_channels, self._watched = reach, min_channels, watched
        level, spans = model["level"], spans_of(procedure)
        self._fault_frames = max(_LEAST_STUCK, round(FAULT_S * frame_hz))
        self._scanner = Scanner(level, model["noise"], spans, self._fault_frames)
        self._evidence = Evidence(limits, spans, level.shape, reach)
        patience = round(mask_after_s * frame_hz)
        self.baselines = Baselines(
            model["level_frames"], procedure, limits.factors[MAIN], patience, reach
        )
        # Only rises are trials, and the added scales have as much of the budget again.
        trials = level.size * procedure.z / 2 * min(2, len(limits.by_scale))
        main = replace(limits.main, verdict=limits.verdict)
        self._audit = Audit(main, limits.looks_per_cycle / 2, trials, local=True)
        self._peak = 0.0  # of this cycle's scores, over the threshold
        calibrated = np.isfinite(level)
        self._channel_flags = ChannelFlags(calibrated, procedure, limits, self._fault_frames)
        self._flagged = np.zeros(level.shape[1], bool)
        self._frames = 0
        flags = named_runs({"uncalibrated": ~calibrated.all(axis=0) & watched})
        self.condition = Condition(0, limits.verdict, flags)

    def prime(self, frame: Frame) -> None:
        self._scanner.push(frame, self.baselines.level, self.baselines.frames)

    def gap(self) -> None:
        self._scanner.gap()
        self.baselines.gap()
        self._frames = 0

    def decide(
        self, row: int, frame: Frame, looping: bool, output: list[Decision | Condition]
    ) -> None:
        self.prime(frame)
        threshold = self._limits.reported
        usable = self._scanner.usable()
        top, ratios = self._evidence.weigh(self._scanner.deviations, usable, self.baselines.masked)
        self._peak = max(self._peak, top)
        if np.count_nonzero(usable) < self._min_channels or (looping and ratios is None):
            top, ratios = math.nan, None
        decision = Decision(row, top * threshold, threshold, unusable=~usable)
        decision.profile = np.where(usable, self._evidence.profile, np.float32("nan"))
        if ratios is not None:
            self._flagged |= ratios >= 1
        self._frames += 1
        if self._frames % self._procedure.z == 0:
            absorbed = self._end_cycle(row, looping, output)
            if absorbed is not None:
                decision.absorbed = runs(absorbed, self._reach)
                ratios = None if ratios is None else ratios * ~absorbed
        if ratios is not None:
            decision.findings = findings(ratios, threshold, self._reach)
        output.append(decision)

    def _end_cycle(
        self, row: int, looping: bool, output: list[Decision | Condition]
    ) -> Mask | None:
        scanner, baselines = self._scanner, self.baselines
        varying = scanner.unchanged < max(self._procedure.z, _LEAST_STUCK // 2)
        absorbed = baselines.end_cycle(scanner.sums[0], scanner.counts[0], self._flagged, varying)
        self._audit_cycle(~widen(self._flagged, 2 * self._reach) & ~baselines.masked)
        self._flagged.fill(False)

        masks = self._channel_flags.update(scanner, baselines)
        if looping:
            masks["repeating"] = self._watched
        flags = named_runs({kind: mask & self._watched for kind, mask in masks.items()})
        verdict = self._audit.verdict
        for kind in ("louder", "quieter"):
            if kind in flags and verdict.grade != "unsupported":
                reason = f"some channels have drifted far {kind} than at calibration"
                verdict = Verdict("unsupported", reason)
        if (condition := Condition(row, verdict, flags)) != self.condition:
            self.condition = condition
            output.append(condition)
        return absorbed

    def _audit_cycle(self, quiet: Mask) -> None:
        standard = self._scanner.deviations[0] / self._limits.factors[MAIN][:, None]
        squares = standard[(standard > 0) & quiet] ** 2
        if len(squares):
            self._audit.add(float(squares.mean()), self._peak**2)
        self._peak = 0.0
