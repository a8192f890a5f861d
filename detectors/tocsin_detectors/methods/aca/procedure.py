"""The constants of Timofeev's theorem, in units of the noise bound L_N."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Procedure:
    """The parameters of the paper's test, and the constants that follow from them.

    In one channel and cycle, a false alarm has a chance of at most `alpha`, and a shift of `2 delta
    + margin` is missed with a chance of at most `beta`, whatever the noise's distribution. The
    paper's statement of the theorem swaps alpha and beta; this follows its proof. The one-letter
    names are the paper's. Its statistic is Y = (the mean of the last z frames - the adaptation
    mean - delta / 2) / (delta + margin), and a signal is Y >= b.
    """

    h: int  # frames of adaptation
    alpha: float = 0.2
    beta: float = 0.1
    confidence: float = 0.95  # Pc
    margin: float = 2.0  # epsilon
    signal_bound: float = 1.0  # L_S

    @property
    def delta(self) -> float:
        """The width of the confidence interval of the adaptation mean, by Chebyshev's bound."""
        return 2 / math.sqrt((1 - self.confidence) * self.h)

    @property
    def b(self) -> float:
        """The threshold on the paper's statistic Y, which balances `alpha` against `beta`."""
        m = self.delta / (self.delta + self.margin)
        c = math.sqrt((self.alpha - 1 + self.confidence) / (self.beta - 1 + self.confidence))
        return (c * m + 1) / (c + 1)

    @property
    def H(self) -> float:
        """The frames that a cycle would need if the signal added no variance of its own."""
        width = (1 - self.b) * (self.delta + self.margin)
        return self.confidence / ((self.beta - 1 + self.confidence) * width**2)

    @property
    def z(self) -> int:
        """Frames in a cycle."""
        return math.ceil(self.H * (1 + self.signal_bound**2))

    @property
    def least_shift(self) -> float:
        """By how much a cycle's mean must exceed the adaptation mean for Y to reach b."""
        return self.delta / 2 + self.b * (self.delta + self.margin)

    def error(self, span: int) -> float:
        """The standard error of a mean of `span` frames less the adaptation mean."""
        return math.sqrt(1 / span + 1 / self.h)
