"""The user's choices for `prediction`, with channels as indices and times as rows."""

from dataclasses import dataclass

PREDICTORS = ("previous", "lms", "network", "fuzzy")  # the first wins a tie
LASTING = ("bias", "noise", "level", "balance")
WORDS = ("very low", "low", "medium", "high", "very high")
# Each target is trained separately, and these limits keep the training to some seconds.
MOST_TARGETS, MOST_NETWORKS = 256, 16

# One of WORDS, or the lowest and highest value in the channel's own units.
Term = str | tuple[float, float]


@dataclass(frozen=True, slots=True)
class Rule:
    """When every condition holds, `target` will be `value` one horizon later."""

    conditions: tuple[tuple[int, Term], ...]
    target: int
    value: str | float
    degree: float = 1.0


@dataclass(frozen=True, slots=True)
class Options:
    """The resolved settings. docs/keys.md explains each, and calls `inputs` `using`."""

    targets: tuple[int, ...]
    inputs: tuple[int, ...] | None = None  # None: each target finds its own
    predictor: str = "best"
    horizon: int = 1  # rows
    lags: int = 4
    components: int = 3
    hidden: int = 8
    regions: int = 7
    window: int = 8  # rows
    log: bool = False
    lasting: tuple[str, ...] = LASTING
    rules: tuple[Rule, ...] = ()

    @property
    def past(self) -> int:
        """The number of rows from the oldest input to the predicted value."""
        return self.lags * self.horizon
