"""Times as people write them. Day and month are never guessed."""

import contextlib
import re
from array import array
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS

_DAY_NS = 86_400 * NS
# Nanoseconds in each unit that `time_format` may name for a column of numbers.
UNITS = {
    "s": NS,
    "ms": 10**6,
    "us": 1000,
    "ns": 1,
    "min": 60 * NS,
    "h": 3600 * NS,
    "excel": _DAY_NS,
}
ORDERS = ("dmy", "mdy", "ymd")
# A time before this, in 1973, is taken to count from some start and not to be a date.
RELATIVE_NS = 10**8 * NS
_EPOCH = datetime(1970, 1, 1)
EXCEL_EPOCH_DAYS = 25_569  # a spreadsheet's day number for 1 January 1970
_MONTHS = "january february march april may june july august september october november december"
# A time of day, with any date before it and any zone after it. C's `ctime` puts the year last.
_CLOCK = re.compile(
    r"(?P<date>.*?)[ ,T_]*(?<!\d)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>[a-z]{1,5})?\s*(?P<offset>[+-]\d{1,2}(?::?\d\d)?)?(?P<year> \d{4})?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"-?(\d+[.,]?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
# A date without separators, such as 20240131 or 20240131T120000Z.
_COMPACT = re.compile(
    r"(19[7-9]\d|20\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:[T_ ]?(\d\d)(\d\d)(\d\d)(Z?))?"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*", re.IGNORECASE)

_COUNT = "count"  # the form of a column of numbers that are no dates, though some may look like one
# A column of numbers such as 20240131 holds dates if more than this share of them are real dates.
# A counter passes through far more numbers that are not, and a typing slip makes only a few.
_DATED_SHARE = 0.9

# A function that gives each cell's line number and text. It is called anew for every pass.
Cells = Callable[[], Iterable[tuple[int, str]]]


class Reading(NamedTuple):
    """A time as it is written."""

    time_ns: int  # since 1970, on the clock below
    # A UTC offset, a zone's short name such as "CET", or None if the text does not say.
    clock: timezone | str | None
    dateless: bool = False  # whether it is only a time of day


class TimeError(ValueError):
    """A time that cannot be used. The message names the line, the cause and the remedy."""

    def __init__(self, line: int, text: str, problem: object) -> None:
        super().__init__(f"line {line}: {text!r} {problem}")
        self.line = line


def looks_like_time(text: str) -> bool:
    """Return whether the text is a date or a time of day, and not a mere number."""
    # No written time is this long, and the limit keeps the patterns quick on long text.
    if len(text) > 60 or _NUMBER.fullmatch(text := text.strip()) or not re.search(r"\d", text):
        return False
    for order in ORDERS:
        try:
            _read(text, order)
            return True
        except ValueError:
            pass
    return False


def parse_times(
    cells: Cells, stated: str | None, zone: str | None, *, in_order: bool = True
) -> NDArray[np.int64]:
    """Read a column of times as UTC nanoseconds.

    Without a `stated` format, each order of day, month and year is tried, and all those that fit
    must agree. `in_order` says that the rows follow each other in time, so that their order can
    settle the hour that comes twice when the clocks go back.
    """
    results, problems = [], []
    stated = stated or (_COUNT if _are_counts(cells) else None)
    for form in [stated] if stated else ORDERS:
        try:
            results.append(_to_utc(cells, form, zone, in_order))
        except TimeError as error:
            problems.append(error)
        if results and not any(_is_doubtful(text) for _, text in cells()):
            break
    if not results:  # the form that got furthest is the one that was meant
        raise max(problems, key=lambda error: error.line)
    for other in results[1:]:
        if len(differing := np.flatnonzero(other != results[0])):
            line, text = next(cell for index, cell in enumerate(cells()) if index == differing[0])
            mend = 'set time_format to "dmy", "mdy" or "ymd"'
            raise TimeError(
                line, text, f"does not show which is the day and which the month; {mend}"
            )
    times = results[0]
    if zone and in_order and len(times) and times[0] > times[-1]:  # newest first
        backwards = list(cells())[::-1]
        return parse_times(lambda: backwards, stated, zone)[::-1]
    # An oscilloscope's times are negative before its trigger. Such times are shifted to start at 0.
    return np.asarray(times - times.min(initial=0))


def parse_time(
    text: str, stated: str | None = None, zone: str | None = None, near_ns: int = 0
) -> int:
    """Read a single time as UTC nanoseconds. Without an offset it is in `zone`, or else in UTC.

    A time in the hour that comes twice is taken as the one that is nearer to `near_ns`.
    """
    time_ns = int(parse_times(lambda: [(1, text)], stated, zone)[0])
    if zone:
        moment = datetime.fromtimestamp(time_ns // NS, _zone_named(zone))
        repeat_ns = _nanoseconds(moment.utcoffset()) - _nanoseconds(
            moment.replace(fold=1).utcoffset()
        )
        if repeat_ns and not gives_zone(text, stated) and near_ns > time_ns + repeat_ns / 2:
            return time_ns + repeat_ns
    return time_ns


def gives_zone(text: str, stated: str | None) -> bool:
    """Return whether a time says which clock it is on, as an offset or a count since 1970 does."""
    for form in [stated] if stated else ORDERS:
        with contextlib.suppress(ValueError, ArithmeticError):
            return _read(text.strip(), form).clock is not None
    return False


def _are_counts(cells: Cells) -> bool:
    """Return whether a column's numbers are counts, although some may look like compact dates."""
    texts = (text.strip() for _, text in cells())
    if not _NUMBER.fullmatch(first := next(texts, "")):
        return False
    if not _COMPACT.fullmatch(first):
        return True
    dated = [_is_compact_date(text) for text in (first, *texts)]
    return sum(dated) <= _DATED_SHARE * len(dated)


def _is_compact_date(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(_COMPACT.fullmatch(text) and _read(text, "ymd"))
    return False


def _zone_named(name: str) -> tzinfo:
    """Return a zone by its place, as "Europe/Berlin", or by its fixed offset, as "UTC-05:00"."""
    return _offset(name[3:]) if name.startswith(("UTC+", "UTC-")) else ZoneInfo(name)


def _offset(text: str) -> timezone:
    """Read an offset such as "+1", "-0500" or "+05:30"."""
    digits = text[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return timezone(int(text[0] + "1") * timedelta(hours=int(hours), minutes=int(minutes)))


def is_count(text: str) -> bool:
    """Return whether the text is a mere number, rather than a date or a time of day."""
    return bool(_NUMBER.fullmatch(text.strip()) and not _COMPACT.fullmatch(text.strip()))


def _is_doubtful(text: str) -> bool:
    """Return whether the text has a date, such as 01/02/03, whose order is open to doubt."""
    return bool(re.search(r"(?<![\d:])\d{1,2}([-./ ])\s?\d{1,2}\1\s?\d{2}", text)) and not re.match(
        r"\s*\d{4}", text
    )


def _to_utc(cells: Cells, form: str, zone: str | None, in_order: bool) -> NDArray[np.int64]:
    """Read every cell in one format, and raise `TimeError` at the first that does not fit."""
    times, converter = array("q"), _UtcConverter(_zone_named(zone) if zone else None, in_order)
    earliest_ns = -RELATIVE_NS if in_order else 0
    for line, text in cells():
        try:
            time_ns = converter.utc(*_read(text.strip(), form))
            if not earliest_ns <= time_ns < LATEST_NS:
                raise ValueError("is not between 1970 and 2116")
        except (ValueError, ArithmeticError) as error:
            # This module's own messages begin so. Python's would mean little to the user.
            known = str(error).startswith(("is ", "has "))
            cause = error if known else "is not a time that can be read; see time_format"
            raise TimeError(line, text, cause) from None
        times.append(time_ns)
    return np.frombuffer(times, np.int64)


def _read(text: str, form: str) -> Reading:
    """Read one time. `form` is a `strptime` pattern, one of `UNITS`, or one of `ORDERS`."""
    if "%" in form:
        moment = datetime.strptime(text, form)
        offset = moment.utcoffset()
        zone = None if offset is None else timezone(offset)
        return Reading(_since_epoch(moment.replace(tzinfo=None)), zone)
    if form in ORDERS and (compact := _COMPACT.fullmatch(text)):
        fields = [int(each or 0) for each in compact.groups()[:6]]
        return Reading(_since_epoch(datetime(*fields)), UTC if compact[7] else None)  # type: ignore[arg-type]
    if _NUMBER.fullmatch(text):
        return _counted(Decimal(text.replace(",", ".")), form)
    if not (clock := _CLOCK.fullmatch(text)):
        return Reading(_since_epoch(datetime.combine(_date(text, form), _EPOCH.time())), None)
    hour, minute, second = (int(clock[name] or 0) for name in ("hour", "minute", "second"))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"][0] in "pP" else 0)
    if hour > 24 or minute > 59 or second > 60:  # 24:00 and leap seconds are allowed
        raise ValueError
    written = clock["date"] + (clock["year"] or "")
    days = (_date(written, form) - _EPOCH.date()).days if written else 0
    fraction = int((clock["fraction"] or "").ljust(9, "0")[:9])
    time_ns = (((days * 24 + hour) * 60 + minute) * 60 + second) * NS + fraction
    return Reading(time_ns, _zone(clock), not written)


def _counted(number: Decimal, form: str) -> Reading:
    """Read a time that is a plain number, in the unit `form` or else the one its size suggests."""
    if form == "excel":
        # A spreadsheet's days are rounded to milliseconds, as finer digits are rounding error.
        return Reading(round((number - EXCEL_EPOCH_DAYS) * 86_400_000) * 10**6, None)
    # Since 1973 and until 5138, a count's size shows its unit.
    sizes = zip(("ns", "us", "ms"), (10**17, 10**14, 10**11), strict=True)
    unit = form if form in UNITS else next((name for name, least in sizes if number >= least), "s")
    return Reading(round(number * UNITS[unit]), UTC)


def _zone(clock: re.Match[str]) -> timezone | str | None:
    """Return the UTC offset or the zone's name that a match of `_CLOCK` holds, if any."""
    name = (clock["zone"] or "").upper()
    if offset := clock["offset"]:
        return _offset(offset)
    return UTC if name in ("Z", "UTC", "GMT") else name or None


def _date(text: str, order: str) -> date:
    """Read a date in this order, unless a month's name or a leading year shows another."""
    parts = re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    )
    if len(parts) != 3 or not re.fullmatch(r"[\w\s.,/-]+", text):
        raise ValueError
    names = [index for index, part in enumerate(parts) if not part.isdecimal()]
    if names:
        (place,) = names
        word = parts[place].lower()
        (month,) = (
            n
            for n, name in enumerate(_MONTHS.split(), 1)
            if name.startswith(word) and len(word) > 2
        )
        parts[place], order = (
            str(month),
            "mdy" if place == 0 else "ymd" if order == "ymd" else "dmy",
        )
    if len(parts[0]) == 4:
        order = "ymd"
    fields = dict(zip(order if order in ORDERS else "ymd", parts, strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        raise ValueError
    # A two-digit year is placed between 1970 and 2069, since no time may be before the Unix epoch.
    year = int(fields["y"])
    return date(
        year + (1900 if 70 <= year < 100 else 2000 if year < 70 else 0),
        int(fields["m"]),
        int(fields["d"]),
    )


def _since_epoch(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


class _UtcConverter:
    """Turns the readings of a local clock, one after another, into UTC."""

    def __init__(self, zone: tzinfo | None, in_order: bool) -> None:
        self._zone, self._in_order = zone, in_order
        self._last_ns, self._days_ns = 0, 0  # the last reading, and the midnights passed so far
        self._second_time = False  # whether the hour that comes twice is being repeated

    def utc(self, time_ns: int, clock: timezone | str | None, dateless: bool) -> int:
        """Convert the next `Reading` to UTC nanoseconds."""
        offset_ns = _nanoseconds(clock.utcoffset(None)) if isinstance(clock, timezone) else 0
        # Where there is no date, a step back of over half a day means that midnight has passed.
        if dateless or (time_ns < _DAY_NS and clock is None):
            if time_ns < self._last_ns - _DAY_NS // 2:
                self._days_ns += _DAY_NS
            self._last_ns = time_ns
            return time_ns + self._days_ns - offset_ns
        if isinstance(clock, timezone):
            return time_ns - offset_ns
        if self._zone is None:
            if clock:
                raise ValueError(f"has the zone {clock}, which several places use; set time_zone")
            return time_ns
        moment = _EPOCH + timedelta(seconds=time_ns // NS)
        early, late = (moment.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1))
        first, second = _nanoseconds(early.utcoffset()), _nanoseconds(late.utcoffset())
        if first < second:
            raise ValueError(f"is skipped by daylight saving in {self._zone}; check time_zone")
        if clock and clock not in (early.tzname(), late.tzname()):
            raise ValueError(f"has the zone {clock}, but time_zone is {self._zone}")
        if first > second and not clock and not self._in_order:
            raise ValueError(f"is in the hour that {self._zone} has twice; add its UTC offset")
        # The repeat begins when the time goes back or, with hourly rows, when a full hour recurs.
        back = time_ns < self._last_ns or (time_ns == self._last_ns and time_ns % (3600 * NS) == 0)
        self._second_time = first > second and (self._second_time or back)
        self._last_ns = time_ns
        later = clock == late.tzname() if clock else self._second_time
        return time_ns - (second if later else first)


def _nanoseconds(span: timedelta | None) -> int:
    return (span or timedelta()) // timedelta(microseconds=1) * 1000
