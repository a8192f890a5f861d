"""What `fusion` has noticed about each of its sensors, gathered into the scorer's remarks."""

from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.health.flags import Flag, raised, same
from tocsin_detectors.methods.fusion.covering import Covering, stored_calm
from tocsin_detectors.methods.fusion.drift import SensorDrift
from tocsin_detectors.methods.fusion.limits import FusionLimits
from tocsin_detectors.methods.fusion.paper import UNCHECKED
from tocsin_detectors.methods.fusion.replacing import Replacements
from tocsin_detectors.protocols import Remarks

_EVERY = 3  # windows from one look at the checks to the next, since their medians move slowly


class SensorChecks:
    """Looks at windows that do not overlap, for sensors that are deaf, covered or changed."""

    def __init__(self, arrays: Arrays, limits: FusionLimits, window_s: float) -> None:
        self._limits, model, whole = limits, limits.model, limits.thresholds.whole
        self._calibrated, adapt = model.counts > 0, limits.needs.adapt
        self._drift = SensorDrift(model, whole) if whole else None
        self.covering = Covering(stored_calm(arrays, model), _EVERY * window_s, adapt=adapt)
        self._replacements = Replacements(model.noise**2 * self._calibrated * adapt)
        self.in_use, self._windows = self._calibrated, 0
        self.remarks = self._remarks_at(0)

    def add(
        self, row: int, window: Floats, variances: Floats, own: Floats, *, quiet: bool
    ) -> list[Remarks]:
        """Returns the new remarks, if they have changed. `own` holds each sensor's own distance."""
        self.covering.add(variances)
        self._replacements.add(variances, max(self._limits.level, 1))
        if self._drift and quiet:
            self._drift.add(own, window)
        self._windows += 1
        if self._windows % _EVERY:
            return []
        self.covering.judge(self._replacements.quieter)
        if same((remarks := self._remarks_at(row)).flags, self.remarks.flags):
            return []
        self.remarks = remarks
        return [remarks]

    def leave_out_replacements(self) -> None:
        """Bring `in_use` up to date. Call it only between batches, whose scores depend on it."""
        self.in_use = self._calibrated & ~self._replacements.louder

    def retune(self, tuning: Tuning) -> None:
        if self._drift:
            self._drift.levels = (min(tuning.quietest, tuning.level), tuning.level)

    def _remarks_at(self, row: int) -> Remarks:
        faults = raised(
            {
                Flag.UNCALIBRATED: ~self.in_use,
                Flag.DEAF: self._limits.deaf,
                Flag.COVERED: self.covering.covered,
            }
        )
        if self._drift is None:
            return Remarks(row, faults, UNCHECKED.reason)
        drifts, quieter = dict(self._drift.flags), self._replacements.quieter
        drifts[Flag.QUIETER] = drifts.get(Flag.QUIETER, quieter) | quieter
        return Remarks(row, {**faults, **raised(drifts)}, self._drift.doubt)
