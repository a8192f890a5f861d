"""The first stage of every detector: samples in, usable values and faults out."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

from numpy.typing import NDArray

from tocsin_detectors.arrays import Indices, Samples
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import Masks


class Screened(NamedTuple):
    """Values to learn from or to score, with NaN for whatever cannot be trusted."""

    values: NDArray[Any]  # the first axis is time
    rows: Indices  # for each value, the row of the pushed samples that completed it
    faults: Masks  # which hold for all of these values


class FaultChange(NamedTuple):
    """The faults that hold from here on. They were noticed at `row`."""

    row: int
    faults: Masks


class Screen(Protocol):
    """Names broken channels, and blanks those whose readings look like data but are not."""

    def push(self, samples: Samples) -> Iterator[Screened | FaultChange]:
        """In the order in which they take effect. No `Screened` is empty."""

    def gap(self) -> None:
        """The next samples do not follow on from the last."""

    def expect(self, calibration: Calibration) -> None:
        """From now on, judge the channels by how they behaved in this calibration."""


@runtime_checkable
class WorksAhead(Protocol):
    """A screen that can begin on samples before they are pushed. Its results stay the same."""

    works_ahead: bool  # whether it would, with this source and on this machine

    def foresee(self, *coming: Samples) -> None:
        """The next pushes will bring just these samples, cut in any way, unless a gap comes."""
