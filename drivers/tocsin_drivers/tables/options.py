"""What a user may say about readings, where the input itself leaves room for doubt."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from tocsin_drivers.tables.words import Vocabulary

# How several readings that fall in one row are merged.
Combine = Literal["mean", "last", "max", "sum"]


@dataclass(frozen=True)
class TableOptions:
    """The settings of docs/keys.md. Most are worked out from the input if they are None.

    Topics, lines of text and CAN frames are read under the same settings, as far as they apply.
    """

    columns: tuple[str, ...] | None = None  # names or patterns; None for all
    places: tuple[int, ...] = ()  # the columns to take from a table with no header, counted from 0
    time_column: tuple[str, ...] | None = None  # one, or a date and a time; () for none
    time_format: str | None = None
    time_zone: str | None = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[float | str, ...] = ()  # numbers and words that stand for no reading
    stale_s: float | None = None
    combine: Combine | None = None  # None takes the mean, but only where that is plainly harmless
    words: tuple[tuple[str, float], ...] = ()  # each with the number that it stands for
    series_column: tuple[str, ...] | None = None  # those that name a row's series; () for none
    sheet: str | None = None  # of a workbook
    # A column, and those of its cells that mark a good row; () for no such column.
    quality: tuple[str, tuple[float | str, ...]] | tuple[()] | None = None
    silence_s: float | None = None  # the source's `silence`
    totals: tuple[str | int, ...] = ()  # names, patterns or numbers of channels
    wraps: tuple[tuple[str, float], ...] = ()  # the same, each with the size of its scale

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.missing, self.words)

    @property
    def limit_s(self) -> float | None:
        """How long the user allows a contact to go unheard, if they have said."""
        return self.stale_s or self.silence_s

    @property
    def asks_for_grid(self) -> bool:
        """Whether the user has said that readings do not come exactly one to a row."""
        return self.stale_s is not None or self.combine is not None


DEFAULTS = TableOptions()
