"""What each channel of a fibre hears, and what `must_catch` costs in false alarms."""

import numpy as np
from scipy import ndimage

from tocsin_detectors import formatting
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.sensitivity import Conflict, Sensitivity
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.floor import Floor, floor_db
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import MAIN

_USUAL_DIP = 1.28  # the 10th percentile of a normal distribution, for want of held-out cycles
_BINS = 16  # of channels with a like floor, for which the tail model is asked once
_ADVICE = "raise must_catch, calibrate when it is quieter, or list traffic under `routine`"


class Hearing:
    """Works out what each channel hears, under the lower of the budget's limit and the floor."""

    def __init__(
        self,
        calibration: Calibration,
        frames: FrameFormat,
        procedure: Procedure,
        decibels: Decibels,
        must_catch: float,
    ) -> None:
        self._calibration, self._frames, self._procedure = calibration, frames, procedure
        self._decibels, self._must_catch = decibels, must_catch

    def sensitivity(
        self, limits: ScaleLimits, floors: Floor, baseline: Frame, quiet: Frame
    ) -> Sensitivity:
        """`baseline` is in frame deviations, and `quiet` in dB, as they now stand."""
        model, procedure, decibels = self._calibration.arrays, self._procedure, self._decibels
        usual = _USUAL_DIP * procedure.error(procedure.z) * limits.factors[MAIN][:, None]
        dips = np.where(np.isnan(model["dips"]), usual, model["dips"])
        low, floor = decibels.deviations(quiet), decibels.deviations(quiet + floors.over_quiet)
        unit = model["noise"] * self._frames.unit
        # One cycle in ten lies under the quiet level, so a rise starts from there.
        by_budget = floors.shift + np.maximum(dips, baseline - low).clip(0)
        sizes = np.fmin(by_budget, floor - low) * unit
        needed = (decibels.deviations(quiet + self._must_catch) - low) * unit
        worst, channels = np.nan_to_num(sizes / needed).argmax(axis=0), np.arange(sizes.shape[1])
        cycle = formatting.duration(procedure.z / self._frames.frame_hz)
        return Sensitivity(
            f"a rise on one channel for {cycle}",
            "" if self._frames.scale == "linear" else "dB",
            np.where(self._frames.watched(), sizes[worst, channels], np.nan).astype(float),
            needed[worst, channels].astype(float),
            measured=bool(len(model["peaks"])),
            conflict=self._conflict(limits, (floor - baseline) / limits.shift(procedure)[:, None]),
        )

    def _conflict(self, limits: ScaleLimits, share_of_limit: Frame) -> Conflict | None:
        """The floor breaks the budget if it is the lower limit, and the background reaches it."""
        lower = share_of_limit[(share_of_limit < 1) & self._frames.watched()]
        if not len(lower):
            return None
        rate = self._seen_rate() or self._modelled_rate(limits, lower)
        return Conflict(rate, _ADVICE) if rate > limits.budget.alarms_per_s else None

    def _seen_rate(self) -> float:
        """How often something in the calibration itself reached the floor, for each second."""
        if not len(peaks := self._calibration.arrays["peaks"]):
            return 0.0
        # An alarm bridges short pauses and gaps, so the same is done before counting.
        over = ndimage.maximum_filter(peaks >= floor_db(self._must_catch), (2, 3))
        _, events = ndimage.label(over, np.ones((3, 3)))
        frames = len(peaks) * self._calibration.facts["cycle_frames"]
        return float(events * self._frames.frame_hz / frames)

    def _modelled_rate(self, limits: ScaleLimits, shares: Frame) -> float:
        main, frame_hz = limits.main, self._frames.frame_hz
        counts, edges = np.histogram(np.maximum(shares, 0), _BINS)
        chances = [main.tail.chance(limits.reported**2 * max(edge, 0) ** 2) for edge in edges[:-1]]
        # Only rises count, and there can be no more alarms than one in every few cycles.
        return min(float(counts @ chances) * frame_hz / 2, frame_hz / self._procedure.z / 3)
