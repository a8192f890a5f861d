"""What a cell of a CSV file holds."""

import re
from collections.abc import Sequence

from tocsin_drivers.tables.numbers import MISSING, is_number
from tocsin_drivers.tables.times import looks_like_time

Row = tuple[int, list[str]]  # its line's number, and its cells


def column_key(name: str) -> str:
    """Return a name in the form for comparing: without letter case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def is_value(cell: str) -> bool:
    """Return whether a cell holds a number or a time, and not a mark for a missing value."""
    cell = cell.strip().strip('"')
    return cell.lower() not in MISSING and (is_number(cell) or looks_like_time(cell))


def is_text(cell: str) -> bool:
    """Return whether a cell holds words: neither a value nor a mark for a missing one."""
    return cell.strip().lower() not in MISSING and not is_value(cell)
