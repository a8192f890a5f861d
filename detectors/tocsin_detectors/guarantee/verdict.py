"""How far a false-alarm budget can be trusted."""

import re
from dataclasses import dataclass
from typing import Literal

Grade = Literal["observed", "modelled", "unsupported"]
WEAKEST_FIRST: tuple[Grade, ...] = ("unsupported", "modelled", "observed")


@dataclass(frozen=True, slots=True)
class Verdict:
    """A grade, with the reason for it in plain words. Any statistics follow, in brackets."""

    grade: Grade
    reason: str
    alarms_per_s: float | None = None  # the false alarms to expect, where the budget is not kept
    provisional: bool = False  # nothing speaks against the budget, and time alone may mend it

    @property
    def supported(self) -> bool:
        return self.grade != "unsupported"


def without_statistics(reason: str) -> str:
    return re.sub(r" \([^()]*\)$", "", reason)


NOT_CALIBRATED = Verdict("unsupported", "not calibrated yet")
UNCHECKED = Verdict("unsupported", "the paper's threshold is not checked on held-out data")
