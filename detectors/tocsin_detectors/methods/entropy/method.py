"""What the two methods have in common."""

from collections.abc import Sequence

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.series.method import Family


class SetMethod:
    """The base of `Entropy` and `Divergence`, which both score sets of readings."""

    can_rest = False
    families: Sequence[Family]

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.channels = self.reach = plan.channels
        self.step, self.least_rows, self.most_rows = plan.step, plan.least_rows, plan.most_rows

    def joined(self, stretches: Sequence[Floats]) -> Floats:
        """All the stretches as one array. Raises `CalibrationError` if there are no rows."""
        if not sum(map(len, stretches)):
            raise CalibrationError("there was no data")
        return np.vstack(stretches)

    def ranges(self, model: Arrays) -> Floats:
        """The bounds, or else four deviations either way."""
        return np.asarray(model["scale"] * (1 if self.plan.bounds else 8))

    def explain(self, model: Arrays) -> list[tuple[str, str]]:
        trend = f"over {formatting.count(self.plan.trend, 'sample')}" if self.plan.trend else "none"
        return [("sets", self.plan.describe()), ("detrending", trend)]
