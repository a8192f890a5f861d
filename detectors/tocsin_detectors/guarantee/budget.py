"""The false-alarm budget: how rarely the user allows noise to raise an alarm."""

import math
from dataclasses import dataclass

from tocsin_detectors import formatting


@dataclass(frozen=True, slots=True)
class Budget:
    """At most `probability` of any false alarm in `per_s` seconds."""

    probability: float
    per_s: float

    def tail(self, trials_per_s: float) -> float:
        """The chance of a false alarm that each trial may have, if all are to keep the budget.

        A trial is one comparison of a score with its threshold. This is Pugh's equation 2,
        corrected to use 1 − α.
        """
        return -math.expm1(math.log1p(-self.probability) / max(1.0, trials_per_s * self.per_s))

    def share(self, part: float) -> "Budget":
        """The budget of one of several tests, whose `part`s must add up to 1."""
        return Budget(self.probability, self.per_s / part)

    @property
    def alarms_per_s(self) -> float:
        """The mean rate of independent false alarms that would just use up the budget."""
        return -math.log1p(-self.probability) / self.per_s

    def __str__(self) -> str:
        period = formatting.duration(self.per_s)
        return f"a {100 * self.probability:g}% chance of a false alarm in {period}"
