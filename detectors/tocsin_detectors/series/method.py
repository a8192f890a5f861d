"""What a method must supply to become a detector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.decisions import Finding
from tocsin_detectors.guarantee.tail import Prior


@dataclass(frozen=True, slots=True)
class Family:
    """Tests whose quiet scores have one law. They share a threshold and a part of the budget."""

    name: str
    covers: Mask  # [test, channel]: what each test watches
    dof: float  # a quiet score is about chi-squared with this many degrees of freedom
    span: int  # decisions this far apart are about independent
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    steady: bool = True  # the mean quiet score stays put, so that a change in it is news

    @property
    def entry(self) -> int:
        """Decisions in one entry of the audit: enough for a mean of six squares."""
        return self.span * math.ceil(6 / self.dof)


class Scorer(Protocol):
    """One unbroken stretch of rows. Its scores must not depend on how that is cut."""

    def push(self, rows: Floats) -> Floats:
        """`[row, test]`, with the families' tests in order. NaN is no opinion.

        Only every `step`th row of the stretch is read, the first being row `step - 1`.
        """

    def findings(self, row: int, ratios: Floats) -> tuple[Finding, ...]:
        """For a row of the last push at which some test's score over its threshold is above 1.

        A finding's score is its best test's ratio. The detector turns that back into a score.
        """


@runtime_checkable
class Doubter(Protocol):
    """A scorer that can tell when its calibration does not cover the present."""

    def doubts(self, rows: Indices) -> NDArray[np.str_]:
        """For deciding rows of the last push: why the guarantee does not hold there, or ""."""


@runtime_checkable
class Absorber(Protocol):
    """A scorer that in the end takes a lasting change for normal."""

    def absorbed(self, rows: Indices) -> Mask:
        """For deciding rows of the last push: whether it has just done so."""


@runtime_checkable
class Adaptive(Protocol):
    """A scorer may also be this, if it follows something that must outlive a gap or a restart."""

    def adapted(self) -> Arrays:
        """Arrays to take the place of the model's own, for the next scorer."""


class Method(Protocol):
    """Rows are float64, with NaN for missing, and may have further columns after the channels."""

    channels: int
    families: Sequence[Family]
    step: int  # rows between decisions
    warm_up: int  # the rows that a scorer needs before it has an opinion
    memory: int  # the rows after which it scores as if it had always run
    least_rows: int  # to learn from
    most_rows: int  # to fit to; any more are held out
    reach: int  # findings this many channels apart, or fewer, are one alarm
    can_rest: bool  # a channel may keep one value for any time, as a count of nobody does

    def structure(self) -> dict[str, Any]:
        """The settings that a calibration is tied to, as plain JSON."""

    def fit(self, stretches: Sequence[Floats], whole: Arrays | None) -> Arrays:
        """Or raise `CalibrationError`.

        It is called on all the data, and then on all but each fold, with that first model as
        `whole` so that a costly choice need not be made again.
        """

    def scorer(self, model: Arrays) -> Scorer: ...

    def explain(self, model: Arrays) -> list[tuple[str, str]]: ...


def covers_of(method: Method) -> Mask:
    """`[test, channel]`, for the tests of all the families in order."""
    return np.vstack([family.covers for family in method.families])


def family_columns(method: Method) -> list[slice]:
    """Where each family's tests are among a scorer's columns."""
    edges = accumulate((len(family.covers) for family in method.families), initial=0)
    return [slice(first, stop) for first, stop in pairwise(edges)]
