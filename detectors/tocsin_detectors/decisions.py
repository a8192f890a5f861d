"""What a detector tells the engine: its decisions, and changes in its condition."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Indices, Mask
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.health.flags import Flags
from tocsin_detectors.ranges import Range


@dataclass(frozen=True, slots=True)
class Finding:
    """One place that is over the threshold at one decision. Alarms are made from findings.

    Attributes:
        channels: The first and last channel of the place, inclusive and counted from 0.
        score: How strong it is. A `Method`'s scorer gives its best test's score divided by that
            test's threshold.
        centre: The channel, which may be fractional, where it is strongest, if the channels lie in
            a line.
        shares: Each sensor's part of the score, by its channel.
        skirt: `channels` widened by the neighbours that are raised, but not over the threshold.
        zones: The names of its zones, if the detector knows them by name rather than by place.
        details: Further keys for the alarm event, as plain JSON.
        forced: It reached `must_catch`, but not the threshold that keeps the budget.
        ratios: The score over its limit of each channel in `skirt`, so that it can be divided.
    """

    channels: Range
    score: float
    centre: float | None = None
    shares: Mapping[int, float] | None = None
    skirt: Range | None = None
    zones: tuple[str, ...] = ()
    details: Mapping[str, Any] | None = None
    forced: bool = False
    ratios: NDArray[Any] | None = field(default=None, compare=False, repr=False)

    @property
    def cause(self) -> str | None:
        """The `cause` among its details, if its detector could tell one at once."""
        return (self.details or {}).get("cause")


class Change(NamedTuple):
    """Something that a watching detector has learnt at `row`, which is published."""

    row: int
    kind: str  # one word, such as "level"
    text: str


class Decision(NamedTuple):
    """One of `Decisions`, taken out to be looked at while an alarm is open."""

    row: int
    score: float
    threshold: float
    unusable: Mask
    findings: tuple[Finding, ...]
    absorbed: tuple[Range, ...]


@dataclass(frozen=True, slots=True)
class Decisions:
    """A block's decisions, in order. The first axis of each array is the decision.

    What only a few decisions have is kept by row, so that quiet ones cost no Python objects.
    """

    rows: Indices  # the deciding rows, among the samples just pushed
    scores: Floats
    thresholds: Floats
    unusable: Mask  # [decision, channel]: channels that had no say
    findings: Mapping[int, tuple[Finding, ...]] = field(default_factory=dict)
    # Channels that have just been masked, which ends their alarm without calling it quiet.
    absorbed: Mapping[int, tuple[Range, ...]] = field(default_factory=dict)
    # [decision, channel]: each one's score over its limit, where channels lie in a line.
    profiles: NDArray[np.float32] | None = None
    # [decision, band, channel]: dB over the quiet level, from which an alarm's cause is told.
    levels: NDArray[np.float32] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, which: slice | Mask) -> "Decisions":
        return Decisions(
            self.rows[which],
            self.scores[which],
            self.thresholds[which],
            self.unusable[which],
            self.findings,
            self.absorbed,
            None if self.profiles is None else self.profiles[which],
            None if self.levels is None else self.levels[which],
        )

    def at(self, index: int) -> Decision:
        row = int(self.rows[index])
        return Decision(
            row,
            float(self.scores[index]),
            float(self.thresholds[index]),
            self.unusable[index],
            self.findings.get(row, ()),
            self.absorbed.get(row, ()),
        )

    def have_findings(self) -> Mask:
        if not self.findings:
            return np.zeros(len(self), bool)
        return np.isin(self.rows, list(self.findings))


@dataclass(frozen=True, slots=True)
class Condition:
    """Both sides of the promise, and what is wrong with which channels, from `row` on."""

    row: int = field(compare=False)
    verdict: Verdict
    flags: Flags
    sensitivity: Sensitivity | None = None  # None until it is calibrated
    impairment: str | None = None  # why it may not say `clear`, although it makes decisions
