"""Sharing one budget among every scale, band and channel of a fibre."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tocsin_detectors.aca.heldout import reskew
from tocsin_detectors.aca.procedure import Procedure
from tocsin_detectors.aca.scales import MAIN, WIDTHS, Scale, spans_of, stretches
from tocsin_detectors.base import Calibration, Floats, Verdict
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.guarantee.tail import Prior
from tocsin_detectors.guarantee.threshold import Threshold, set_threshold

# Means of frames are close to normal. A short calibration cannot show otherwise, and without this
# prior its confidence limit would leave a small fibre deaf. The tail check still has its say.
# The doubt is for a cycle, and grows for a mean of fewer frames.
_DOUBT = 0.02
_SPIKIEST = 6.0  # of kurtosis: past it one frame can carry a mean over its limit


@dataclass(frozen=True, slots=True)
class Limits:
    by_scale: dict[Scale, Floats]  # for each band, in the units of `Scanner.deviations`
    factors: dict[Scale, Floats]
    main: Threshold  # of the squared deviation
    reported: float  # in standard errors; every scale's score is put on this measure
    verdict: Verdict
    looks_per_cycle: float

    def shift(self, procedure: Procedure) -> Floats:
        """The rise of a cycle's mean that alarms, in frame deviations, for each band."""
        return self.by_scale[MAIN] * procedure.error(procedure.z)

    def wide_shift(self, procedure: Procedure) -> Floats:
        """The same for the keenest scale, on a stretch of the greatest width."""
        spans = spans_of(procedure)
        shifts = [
            limit * procedure.error(spans[scale.span]) / WIDTHS[scale.width]
            for scale, limit in self.by_scale.items()
        ]
        return np.asarray(np.min(shifts, axis=0))

    def caught(self, procedure: Procedure) -> Floats:
        """The rise that is missed with a chance of at most beta, by the normal model."""
        signal = math.sqrt(
            procedure.error(procedure.z) ** 2 + procedure.signal_bound**2 / procedure.z
        )
        margin = float(special.ndtri(1 - procedure.beta)) * signal
        return self.shift(procedure) + margin * self.factors[MAIN]


def set_limits(
    calibration: Calibration, procedure: Procedure, budget: Budget, frame_hz: float, pool: bool
) -> Limits:
    arrays = calibration.arrays
    bands, channels = arrays["level"].shape
    scales = [Scale(*scale) for scale in arrays["scales"].tolist()]
    spans = spans_of(procedure)
    factors = dict(zip(scales, arrays["factors"], strict=True))
    extras = range(1, len(scales) if pool else 0)

    def threshold(index: int, share: float) -> Threshold:
        # Only a rise counts, so each comparison is half a trial of the squared deviation.
        trials = frame_hz * bands * stretches(channels, WIDTHS[scales[index].width]) / 2
        looks = max(float(arrays["looks"][index]), 4)
        known = 2 / looks + 2 / calibration.facts["noise_dof"] / WIDTHS[scales[index].width]
        return set_threshold(
            QuietScores.from_arrays(arrays, f"quiet{index}"),
            1,
            budget.share(share),
            trials,
            Prior(known, _DOUBT * max(1.0, procedure.z / spans[scales[index].span])),
            calibration.disturbances,
            calibration.facts["left_out"],
        )

    def limit(index: int, found: Threshold, least_shift: float) -> Floats:
        scale = scales[index]
        error = procedure.error(spans[scale.span])
        by_shift = least_shift * factors[MAIN] * WIDTHS[scale.width] / error
        by_budget = reskew(math.sqrt(found.value), arrays["skews"][index]) * factors[scale]
        return np.asarray(np.maximum(by_budget, by_shift))

    # Half of the budget is the paper's test's. A further scale is used only if it is supported.
    others = {index: threshold(index, 0.5 / len(extras)) for index in extras}
    others = {
        index: found for index, found in others.items() if found.verdict.grade != "unsupported"
    }
    main = threshold(0, 0.5 if others else 1.0)
    by_scale = {MAIN: limit(0, main, procedure.least_shift)}
    for index, found in others.items():
        by_scale[scales[index]] = limit(index, found, procedure.delta / 2)

    verdict = main.verdict
    if verdict.grade == "observed":
        weaker = (found.verdict for found in others.values() if found.verdict.grade != "observed")
        verdict = next(weaker, verdict)
    if verdict.grade == "modelled" and calibration.facts["spikiness"] > _SPIKIEST:
        verdict = Verdict("unsupported", "single frames are too heavy-tailed for the tail model")
        main = replace(main, advice='try scale = "log", or look for interference')
    reported = max(math.sqrt(main.value), procedure.least_shift / procedure.error(procedure.z))
    cycles = calibration.facts["frames"] / procedure.z
    looks = max(1.0, bands * float(arrays["looks"][0]) / cycles)
    return Limits(by_scale, factors, main, reported, verdict, looks)
