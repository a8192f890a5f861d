"""The user's promise to themselves."""

import math
from dataclasses import dataclass

from tocsin_detectors import formatting


@dataclass(frozen=True, slots=True)
class Budget:
    """At most `probability` of any false alarm in `per_s` seconds."""

    probability: float
    per_s: float

    def tail(self, trials_per_s: float) -> float:
        """The chance that each trial may have. Pugh's equation 2, with 1 − α where it belongs."""
        return -math.expm1(math.log1p(-self.probability) / max(1.0, trials_per_s * self.per_s))

    def share(self, part: float) -> "Budget":
        """For one of several tests, whose parts add up to 1."""
        return Budget(self.probability, self.per_s / part)

    @property
    def alarms_per_s(self) -> float:
        return -math.log1p(-self.probability) / self.per_s

    def __str__(self) -> str:
        period = formatting.duration(self.per_s)
        return f"a {100 * self.probability:g}% chance of a false alarm in {period}"
