"""Readings that are not bare numbers: words for a state or for no reading, and units."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.tables.numbers import is_number, parse_number

# The words of two-state sensors, as (1, 0). Unlike true and on, which `numbers` knows, these are
# also likely names of columns, so they play no part in finding a table's header.
_PAIRS = (
    ("open opened", "closed close shut"),
    ("yes", "no"),
    ("motion detected occupied present", "no_motion clear unoccupied vacant absent"),
    ("motion_detected", "motion_ended motion_stopped no_motion_detected not_detected"),
    ("active", "inactive"),
    ("wet", "dry"),
    ("unlocked", "locked"),
    ("home", "not_home away"),
)
_STATES = {
    word: value
    for pair in _PAIRS
    for words, value in zip(pair, (1.0, 0.0), strict=True)
    for word in words.split()
}
# A number and then a unit, such as "21.5 °C", "40%" or "3 µg/m3".
_QUANTITY = re.compile(
    r"(?P<number>[+\u2212-]?[\d.,][\d.,\s]*?)(?<![,\s])\s*"
    r"(?P<unit>(?:[^\W\d_]|[%°‰/·℃℉]){1,10}(?:(?<=m)[23])?)"
)


def _key(word: str) -> str:
    return word.strip().casefold().replace(" ", "_")


class Vocabulary:
    """What a source's words mean: the usual ones, and those of its keys `missing` and `words`."""

    def __init__(
        self, missing: Iterable[float | str] = (), words: Iterable[tuple[str, float]] = ()
    ) -> None:
        self._stated = {_key(word): value for word, value in words}
        self._missing_numbers = []
        for mark in missing:
            if isinstance(mark, str):
                self._stated[_key(mark)] = math.nan
            else:
                self._missing_numbers.append(mark)

    @property
    def has_own_words(self) -> bool:
        return bool(self._stated)

    def stated(self, text: str) -> float | None:
        """Return the number that the site file gives a word, NaN if it is `missing`, or None."""
        return self._stated.get(_key(text))

    def read(self, text: str, decimal: str = ".") -> float | None:
        """Read a number or a word. One that means "no reading" gives NaN, and other text None."""
        if self._stated and (number := self.stated(text)) is not None:
            return number
        number = parse_number(text, decimal)
        return _STATES.get(_key(text)) if number is None else number

    def is_missing(self, values: NDArray[np.generic] | float) -> NDArray[np.bool_]:
        """Return where values equal a number in `missing`, to the precision that they have."""
        values = np.asarray(values)
        with np.errstate(over="ignore"):
            marks = np.array(
                self._missing_numbers, values.dtype if values.dtype.kind == "f" else float
            )
        return np.isin(values, marks)


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as "21.5 °C" into its number and its unit, which may be empty."""
    # No quantity is this long, and the limit keeps the pattern quick on long text.
    match = _QUANTITY.fullmatch(cell.strip()) if len(cell) < 60 else None
    return (match["number"], match["unit"]) if match and is_number(match["number"]) else (cell, "")
