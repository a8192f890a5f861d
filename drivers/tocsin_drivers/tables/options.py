"""What a user may say about a table, where the file itself leaves room for doubt."""

from dataclasses import dataclass
from typing import Literal

# How several readings that fall in one row are merged.
Combine = Literal["mean", "last", "max", "sum"]


@dataclass(frozen=True, slots=True)
class TableOptions:
    """The settings of docs/tables.md. Most are worked out from the file if they are None."""

    columns: tuple[str, ...] | None = None  # names or patterns; None for all
    time_column: tuple[str, ...] | None = None  # one, or a date and a time; () for none
    time_format: str | None = None
    time_zone: str | None = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[float, ...] = ()  # values that stand for no reading
    stale_s: float | None = None
    combine: Combine = "mean"
