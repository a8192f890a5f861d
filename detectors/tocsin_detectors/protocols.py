"""What a detector supplies to the life cycle: a screen, a learner and a scorer, on plain arrays.

    samples -> Screen -> Learner -> Calibration          while it learns
    samples -> Screen -> Scorer  -> Evidence -> Judge    from then on

None of the three may depend on how the samples are cut into pushes. Most new methods need not
implement these: `series.detector.SeriesDetector` does so for anything with a fit and a score.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Finding, Remarks, Scored
from tocsin_detectors.evidence import Columns, Evidence, Guard, Test
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.threshold import Threshold
from tocsin_detectors.health.screen import Screen, Screened
from tocsin_detectors.judge.limits import Limits


class Learner(Protocol):
    """Learns a quiet background from any amount of data, in bounded memory."""

    def push(self, values: NDArray[Any], rows: Indices) -> None:
        """`rows` numbers the screened values by the samples, from the start of learning."""

    def gap(self) -> None:
        """The next values do not follow on from the last."""

    def fit(self) -> Calibration:
        """Finish, or raise `CalibrationError`."""


@dataclass(frozen=True, slots=True)
class PlotData:
    """What a report can draw of a calibration."""

    tails: dict[str, Threshold]  # by what their scores are
    by_channel: dict[str, Floats] = field(default_factory=dict)  # by title


class Scorer(Protocol):
    """Gives the evidence of a stream, against one calibration. The judge owns its limits."""

    @property
    def tests(self) -> Sequence[Test]:
        """The graded ones come first, and the guard's last."""

    @property
    def guard(self) -> Guard: ...

    @property
    def habits(self) -> Floats | None:
        """Each column's least limit, if it learns what recurs. A change is a new array."""

    @property
    def remarks(self) -> Remarks:
        """The latest ones. Before any push, those that the calibration itself calls for."""

    @property
    def expected(self) -> Mask:
        """The channels that the user counts on."""

    def adopt(self, limits: Limits) -> float:
        """These hold from the next push on. Returns the threshold to tell the user."""

    def hearing(self, limits: Limits) -> Sensitivity:
        """The test signals that it finds under the limits that it has adopted."""

    def prime(self, values: NDArray[Any]) -> None:
        """Take in the values that came just before the first push, without deciding on them."""

    def push(self, screened: Screened) -> Iterator[Evidence | Scored]:
        """A compiled method holds its values against the adopted limits by itself."""

    def findings(self, index: int, ratios: Floats, columns: Columns) -> tuple[Finding, ...]:
        """Describe a decision of the last `Evidence`, at which the columns over 1 are on."""

    def gap(self) -> None:
        """The next values do not follow on from the last."""

    def checkpoint(self) -> Arrays:
        """Whatever has adapted since the calibration, and should outlast a restart."""

    def resume(self, checkpoint: Arrays) -> None: ...

    def explain(self, heard: Sensitivity) -> list[tuple[str, str]]:
        """The calibration as labelled lines of plain words."""

    def plot_data(self) -> PlotData: ...


@dataclass(frozen=True, slots=True)
class Timing:
    """How a detector's decisions fall in time."""

    period_s: float  # between decisions
    warm_up_s: float  # from a gap to the next decision
    least_learn_s: float
    cadence: int  # decisions come only after multiples of this many samples since a gap
    step: int  # screened values from one decision to the next
    memory: int  # screened values that a new scorer is primed with


class Detector(Protocol):
    """One method with its settings. It holds no state of a stream, and makes the parts that do."""

    @property
    def timing(self) -> Timing: ...

    @property
    def reach(self) -> int:
        """Findings this many channels apart, or fewer, belong to one alarm."""

    def structure(self) -> dict[str, Any]:
        """The settings that a calibration is tied to, as plain JSON."""

    def screen(self) -> Screen: ...

    def learner(self) -> Learner: ...

    def learnt_channels(self, calibration: Calibration) -> Mask:
        """The channels that a decision could rest on, under this calibration."""

    def scorer(self, calibration: Calibration, budget: Budget) -> Scorer: ...
