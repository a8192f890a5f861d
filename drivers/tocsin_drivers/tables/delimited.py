"""A CSV table's columns: which are channels, which holds the time, and what is in them."""

import fnmatch
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress
from tocsin_drivers.tables.cells import Row, column_key
from tocsin_drivers.tables.grid import Times, Values
from tocsin_drivers.tables.numbers import MISSING, decimal_mark, is_number, parse_number
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.tables.sheet import Sheet, describe_names, open_sheet
from tocsin_drivers.tables.times import EXCEL_EPOCH_DAYS, TimeError, looks_like_time, parse_times

# Column names that surely mean a time, with an optional unit, as in "time (ms)".
_TIME_NAME = re.compile(
    r"(time|timestamp|date|datetime|timetag|epoch|unixtime)\W?(?P<unit>[a-zµμ]{0,12})\W?"
)
# Names that may mean a time, or may mean a reading. `_is_time_name` also looks at the numbers.
_MAYBE_TIME = re.compile(
    r"(.*time(stamp)?|t|ts|seconds|elapsed|(?=m))\W?(?P<unit>[a-zµμ]{0,12})\W?"
)
_UNIT_NAMES = {
    "s": ("", "s", "sec", "secs", "seconds", "utc", "local"),
    "ms": ("ms", "msec", "millis", "milliseconds"),
    "us": ("us", "µs", "μs", "micros", "microseconds"),
    "ns": ("ns", "nanoseconds"),
    "min": ("min", "minutes"),
    "h": ("h", "hours"),
}
_UNITS = {name: unit for unit, names in _UNIT_NAMES.items() for name in names}
# A first column with one of these names, whose numbers are in order, is an index and not a channel.
_ROW_NUMBERS = {"", "index", "unnamed:0", "row", "sample", "id", "n", "no", "no.", "nr"}
_PIECE_VALUES = 2**16  # cells parsed at once; each is a Python string, so more would cost memory
# Guesses about columns look at this much of a table. More would be surer, but slow on a wide one.
_JUDGED_ROWS, _JUDGED_COLUMNS = 20, 200


@dataclass(frozen=True)
class CsvTable:
    """A CSV file whose columns have been sorted into channels and time."""

    sheet: Sheet
    options: TableOptions
    channels: tuple[int, ...]  # the columns that hold readings, in the order wanted
    clock: tuple[int, ...]  # the columns that together give a row's time

    @property
    def names(self) -> tuple[str, ...] | None:
        names = self.sheet.names
        return tuple(names[index] for index in self.channels) if names else None

    @functools.cached_property
    def times(self) -> Times:
        """Each row's time in UTC nanoseconds, in the file's order."""
        form = self.options.time_format or _time_format(self.sheet, self.clock[0])

        def cells() -> Iterator[tuple[int, str]]:
            return (
                (line, " ".join(row[i].strip() for i in self.clock)) for line, row in self._rows()
            )

        try:
            return parse_times(cells, form, self.options.time_zone)
        except TimeError as error:
            raise InputError(f"{self.sheet.path}, {error}") from None

    def values(self, progress: Progress | None = None) -> Iterator[Values]:
        """Yield the readings as `[row, channel]` pieces, with NaN for missing ones."""
        self._refuse_ambiguity()
        rows, step = (
            self._rows(progress or (lambda count: None)),
            max(1, _PIECE_VALUES // len(self.channels)),
        )
        sampled = (row[i] for row in self.sheet.sample for i in self.channels if i < len(row))
        decimal = self.options.decimal or decimal_mark(sampled)[0]
        while piece := list(itertools.islice(rows, step)):
            cells = [row[index] for _, row in piece for index in self.channels]
            decimal = decimal or self._decimal(cells)
            values = _plain_numbers(cells) if decimal != "," else None
            if values is None:
                values = np.array(
                    [
                        self._number(line, row, i, decimal or ".")
                        for line, row in piece
                        for i in self.channels
                    ]
                )
            values[np.isin(values, self.options.missing)] = np.nan
            yield values.reshape(len(piece), -1)

    def _rows(self, progress: Progress | None = None) -> Iterator[Row]:
        """Yield the rows that stand for samples.

        In a table with times, empty rows are skipped. Without times an empty row is a missing
        sample, unless only empty rows follow it.
        """
        empty = 0
        for line, cells in self.sheet.rows(progress):
            nothing = self.clock and all(cell.strip().lower() in MISSING for cell in cells)
            if nothing or not any(map(str.strip, cells)):
                empty += not self.clock
                continue
            yield from itertools.repeat((line, [""] * len(cells)), empty)
            empty = 0
            yield line, cells

    def _refuse_ambiguity(self) -> None:
        """Refuse numbers that could be read in two ways, since a guess could be silently wrong."""
        sheet = self.sheet
        for index in self.channels[:_JUDGED_COLUMNS]:
            cells = _filled(sheet, index)
            if sheet.width == 1 and any(" " in cell for cell in cells):
                raise InputError(f"{sheet.path}: spaces do not separate cells; save it with commas")
            dotted = [cell for cell in cells if "." in cell]
            thousands = dotted and decimal_mark(dotted)[0] is None and len(dotted) < len(cells)
            if (
                thousands
                and sheet.separator == ";"
                and not self.options.decimal
                and not decimal_mark(itertools.chain(*sheet.sample))[0]
            ):
                raise InputError(
                    f"{sheet.path}: the point in {dotted[0]!r} may mark decimals or thousands; "
                    'set decimal to "," or "."'
                )

    def _decimal(self, cells: list[str]) -> str | None:
        """Return the decimal mark that the cells show, if any, and raise if it is in doubt."""
        mark, doubtful = decimal_mark(cells)
        if doubtful:
            raise InputError(
                f"{self.sheet.path}: the comma in {doubtful!r} may mark decimals or thousands; "
                'set decimal to "," or "."'
            )
        return mark

    def _number(self, line: int, row: list[str], index: int, decimal: str) -> float:
        if (number := parse_number(row[index], decimal)) is None:
            other = is_number(row[index])
            hint = f", where the decimal mark is {decimal!r}; see decimal" if other else ""
            raise InputError(
                f"{self.sheet.path}, line {line}: {row[index]!r} is not a number{hint}"
            )
        return number


def _plain_numbers(cells: list[str]) -> Values | None:
    """Parse cells the quick way, or return None if any of them needs `parse_number`."""
    try:
        return np.array([float(cell) if cell else math.nan for cell in cells])
    except ValueError:
        return None


def open_csv(path: Path, options: TableOptions) -> CsvTable:
    """Work out a file's columns. The result is reused until the file changes."""
    status = path.stat()
    return _open_csv(path.absolute(), path, options, status.st_mtime_ns, status.st_size)


# A table is opened several times, and finding its times takes a pass through the whole file.
@functools.lru_cache(64)
def _open_csv(where: Path, path: Path, options: TableOptions, *version: int) -> CsvTable:
    """Do the work of `open_csv`. `where` and `version` serve only as keys of the cache."""
    sheet = open_sheet(path, options)
    found = _find_clock(sheet)
    stated = options.time_column
    clock = found if stated is None else tuple(sheet.find(name, "time_column") for name in stated)
    if options.columns:
        return CsvTable(
            sheet, options, tuple(dict.fromkeys(_chosen(sheet, options.columns, clock))), clock
        )
    names = sheet.names or ()
    skipped = (
        {*clock, *found} if not stated else {*clock, *(i for i in found if _holds_times(sheet, i))}
    )
    if names and column_key(names[0]) in _ROW_NUMBERS and sheet.width > 1 and _rises(sheet, 0):
        skipped.add(0)
    channels = tuple(index for index in range(sheet.width) if index not in skipped)
    for index in channels if names else ():
        if len(cells := _filled(sheet, index)) > 1 and not any(map(is_number, cells)):
            raise InputError(
                f"{path}: the column {names[index]!r} holds text, such as {cells[0]!r}; "
                "choose the channels with columns"
            )
    if not channels:
        raise InputError(f"{path}: has times, but no column of readings")
    return CsvTable(sheet, options, channels, clock)


def _filled(sheet: Sheet, index: int) -> list[str]:
    """Return a column's cells in the first rows, leaving out the missing ones."""
    cells = (
        row[index].strip().strip('"') for row in sheet.sample[:_JUDGED_ROWS] if index < len(row)
    )
    return [cell for cell in cells if cell.lower() not in MISSING]


def _holds_times(sheet: Sheet, index: int) -> bool:
    """Return whether any of a column's first three cells is a written date or time of day."""
    return any(map(looks_like_time, _filled(sheet, index)[:3]))


def _find_clock(sheet: Sheet) -> tuple[int, ...]:
    """Return the columns that give a row's time, or none if the table has no times.

    In order of preference, these are a date with a time of day, one column of written times, a
    column named like a time, or a first column that looks like Unix time.
    """
    written = [
        index for index in range(min(sheet.width, _JUDGED_COLUMNS)) if _holds_times(sheet, index)
    ]
    dates = [index for index in written if ":" not in _filled(sheet, index)[0]]
    clocks = [
        index
        for index in written
        if re.fullmatch(r"[\d:.,]+( ?[AP]M)?", _filled(sheet, index)[0], re.I)
        and index not in dates
    ]
    if dates and clocks:
        return dates[0], clocks[0]
    named = [
        index for index, name in enumerate(sheet.names or ()) if _is_time_name(sheet, index, name)
    ]
    first = _numbers(sheet, 0)
    # Unix time passed 1e9 seconds in 2001, and few readings are both so large and in order.
    since_1970 = sheet.width > 1 and len(first) > 2 and first[0] > 1e9 and _rises(sheet, 0)
    if found := written or named:
        return (found[0],)
    return (0,) if since_1970 else ()


def _numbers(sheet: Sheet, index: int) -> list[float]:
    return [parse_number(cell.replace(",", "."), ".") or 0 for cell in _filled(sheet, index)]


def _rises(sheet: Sheet, index: int) -> bool:
    """Return whether a column's first numbers strictly rise, or fall as when newest comes first."""
    numbers = _numbers(sheet, index)
    return numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True))


def _named_unit(pattern: re.Pattern[str], name: str) -> str | None:
    """Return the unit in a time column's name: "" if it has none, None if it does not match."""
    match = pattern.fullmatch(column_key(name))
    return match["unit"] if match and match["unit"] in _UNITS else None


def _is_time_name(sheet: Sheet, index: int, name: str) -> bool:
    if _named_unit(_TIME_NAME, name) is not None:
        return True
    # A "t" may as well be a temperature, and a "dwell time" a reading. Those do not only rise.
    return _named_unit(_MAYBE_TIME, name) is not None and index == 0 and _rises(sheet, 0)


def _time_format(sheet: Sheet, index: int) -> str | None:
    """Return the unit of a column of numeric times, going by its name or the row of units.

    None leaves it to the size of the numbers, which are usually seconds.
    """
    name = sheet.names[index] if sheet.names else ""
    stated = _named_unit(_TIME_NAME, name) or _named_unit(_MAYBE_TIME, name)
    unit = _UNITS.get(stated or "".join(sheet.units[index : index + 1]), "s")
    numbers = _numbers(sheet, index)
    # As a spreadsheet's day numbers, this range covers the years from 1970 to about 2119.
    if unit == "s" and not stated and all(EXCEL_EPOCH_DAYS < n < 80_000 for n in numbers):
        if "date" in column_key(name):
            return "excel"
        if any(n % 1 for n in numbers) and not "".join(sheet.units):
            raise InputError(
                f"{sheet.path}: its times, such as {numbers[0]:g}, may be seconds or a"
                ' spreadsheet\'s days; set time_format to "s" or "excel"'
            )
    return None if unit == "s" else unit


def _chosen(sheet: Sheet, wanted: Sequence[str], clock: Sequence[int]) -> Iterator[int]:
    """Yield the columns that these names or patterns select. A pattern never selects the time."""
    keys = [column_key(name) for name in sheet.names or ()]
    for name in wanted:
        if column_key(name) in keys or not set(name) & set("*?"):
            yield sheet.find(name, "columns")
        elif matches := [
            i for i, key in enumerate(keys) if fnmatch.fnmatchcase(key, column_key(name))
        ]:
            yield from (index for index in matches if index not in clock)
        else:
            raise InputError(
                f"{sheet.path}: no column matches {name!r}; it has "
                f"{describe_names(sheet.names or ['no header'])}"
            )
