"""Which of a table's columns give the time, in what unit, and in which zone."""

import re
from collections.abc import Sequence
from zoneinfo import ZoneInfo

from tocsin_drivers.errors import InputError
from tocsin_drivers.tables.cells import column_key
from tocsin_drivers.tables.sheet import JUDGED_COLUMNS, Sheet
from tocsin_drivers.tables.time_text import EXCEL_EPOCH_DAYS, looks_like_time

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
# A zone as a header gives it: "GMT-05:00", "UTC", "(+01:00)", or "Europe/Berlin".
_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z])\s*(?P<offset>[+\u2212-]\s*\d{1,2}(?::?\d\d)?)?"
    r"|[(\[](?P<bare>[+-]\d\d:?\d\d)[)\]]",
    re.IGNORECASE,
)
_PLACE = re.compile(r"[A-Z][a-z]+(?:/[A-Z][\w-]+)+")
# Short names of zones, such as CET or EDT. Several places share them, so they settle nothing.
_SHORT_NAME = re.compile(
    r"(?<![A-Za-z])(?:[CEW]ES?T|(?:[ABCEHIJKMNPS]|A[CEKW]|NZ|SA)[SD]T)(?![A-Za-z])"
)
_ZONE_LINE = re.compile(r"time[ _]?zone\W(.*)", re.IGNORECASE)


def holds_times(sheet: Sheet, index: int) -> bool:
    """Return whether any of a column's first three cells is a written date or time of day."""
    return any(map(looks_like_time, sheet.filled(index)[:3]))


def find_clock(sheet: Sheet) -> tuple[int, ...]:
    """Return the columns that give a row's time, or none if the table has no times.

    In order of preference, these are a date with a time of day, one column of written times, a
    column named like a time, or a first column that looks like Unix time.
    """
    written = [
        index for index in range(min(sheet.width, JUDGED_COLUMNS)) if holds_times(sheet, index)
    ]
    dates = [index for index in written if ":" not in sheet.filled(index)[0]]
    clocks = [
        index
        for index in written
        if re.fullmatch(r"[\d:.,]+( ?[AP]M)?", sheet.filled(index)[0], re.I) and index not in dates
    ]
    if dates and clocks:
        return dates[0], clocks[0]
    named = [
        index for index, name in enumerate(sheet.names or ()) if _is_time_name(sheet, index, name)
    ]
    first = sheet.numbers(0)
    # Unix time passed 1e9 seconds in 2001, and few readings are both so large and in order.
    since_1970 = sheet.width > 1 and len(first) > 2 and first[0] > 1e9 and sheet.rises(0)
    if found := written or named:
        return (found[0],)
    return (0,) if since_1970 else ()


def _named_unit(pattern: re.Pattern[str], name: str) -> str | None:
    """Return the unit in a time column's name: "" if it has none, None if it does not match."""
    match = pattern.fullmatch(column_key(name))
    return match["unit"] if match and match["unit"] in _UNITS else None


def _is_time_name(sheet: Sheet, index: int, name: str) -> bool:
    if _named_unit(_TIME_NAME, name) is not None:
        return True
    # A "t" may as well be a temperature, and a "dwell time" a reading. Those do not only rise.
    return _named_unit(_MAYBE_TIME, name) is not None and index == 0 and sheet.rises(0)


def time_format(sheet: Sheet, index: int) -> str | None:
    """Return the unit of a column of numeric times, going by its name or the row of units.

    None leaves it to the size of the numbers, which are usually seconds.
    """
    name = sheet.names[index] if sheet.names else ""
    stated = _named_unit(_TIME_NAME, name) or _named_unit(_MAYBE_TIME, name)
    unit = _UNITS.get(stated or "".join(sheet.units[index : index + 1]), "s")
    numbers = sheet.numbers(index)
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


def stated_zone(sheet: Sheet, clock: Sequence[int], otherwise: str | None) -> str | None:
    """Return the zone that the time's heading, its unit or the preamble gives, or `otherwise`."""
    headings = [
        row[index]
        for row in (sheet.names or (), sheet.units)
        for index in clock
        if index < len(row)
    ]
    for text in (*headings, *_ZONE_LINE.findall(sheet.preamble)):
        if (place := _PLACE.search(text)) and _is_zone(place[0]):
            return place[0]
        # "(UTC+01:00) Amsterdam" is Windows' name for a zone with summer time, not a fixed offset.
        windows = re.search(r"\((?:UTC|GMT)[+-]\d\d:\d\d\) [A-Z]", text)
        unsigned = re.search(r"(?:utc|gmt)[ ._]*\d{1,2}[:._]\d\d", text, re.IGNORECASE)
        if not (windows or unsigned) and (offset := _OFFSET.search(text)):
            digits = offset["offset"] or offset["bare"] or ""
            return "UTC" + digits.replace(" ", "").replace("\u2212", "-")
        if not otherwise and (windows or unsigned or _SHORT_NAME.search(text)):
            raise InputError(
                f"{sheet.path}: its header gives a local zone, in {text.strip()[:60]!r}; "
                'name the place, as in time_zone = "Europe/Berlin"'
            )
    return otherwise


def _is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        return False
    return True
