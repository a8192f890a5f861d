"""When alarms are wanted, by the site's wall clock. docs/areas.md gives the rules."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import PlainValidator, ValidationInfo

from tocsin.site.values import require_short
from tocsin_drivers.block import NS

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_HOLIDAY = 7  # it stands in for the weekday's number
_MIDNIGHT = 24 * 60
_MINUTE_NS = 60 * NS
LOOK_AHEAD_NS = 31 * _MIDNIGHT * _MINUTE_NS  # long enough to see past a works holiday
_HOURS = re.compile(r"(\d\d?)[:.](\d\d)-(\d\d?)[:.](\d\d)$")
_EXAMPLE = '["mon-fri 18:00-07:00", "sat-sun"]'


class _Period(NamedTuple):
    """It begins on each of `days`, and runs past midnight if `end` is less than `start`."""

    days: frozenset[int]
    start: int  # in minutes after midnight
    end: int


@dataclass(frozen=True, slots=True)
class Schedule:
    """It goes by what the wall clock shows, so daylight saving needs no rule of its own."""

    periods: tuple[_Period, ...]
    time_zone: str
    holidays: frozenset[date]

    def is_armed(self, time_ns: int) -> bool:
        local = datetime.fromtimestamp(time_ns // NS, ZoneInfo(self.time_zone))
        minute, day = local.hour * 60 + local.minute, local.date()
        today, yesterday = self._periods_on(day), self._periods_on(day - timedelta(1))
        # Without this, the usual office schedule would leave Monday's small hours unwatched.
        mornings = yesterday + today if any(p.end == _MIDNIGHT for p in yesterday) else yesterday
        return any(minute < p.end < p.start for p in mornings) or any(
            p.start <= minute and (minute < p.end or p.end < p.start) for p in today
        )

    def next_change(self, time_ns: int) -> int | None:
        """When it next arms or disarms, or None if that is not within `LOOK_AHEAD_NS`."""
        armed, first_ns = self.is_armed(time_ns), (time_ns // _MINUTE_NS + 1) * _MINUTE_NS
        # Every change is at a period's start or end, or at a quarter of an hour, as midnight and
        # the clock changes of every time zone are.
        marks = {0, *(edge % 15 for p in self.periods for edge in (p.start, p.end))}
        moments = range(first_ns, time_ns + LOOK_AHEAD_NS, _MINUTE_NS)
        likely = (each for each in moments if each // _MINUTE_NS % 15 in marks)
        return next((each for each in likely if self.is_armed(each) != armed), None)

    def next_arming(self, time_ns: int) -> int | None:
        """When it next goes from disarmed to armed."""
        change_ns = self.next_change(time_ns)
        return self.next_change(change_ns) if change_ns and self.is_armed(time_ns) else change_ns

    def next_disarming(self, time_ns: int) -> int | None:
        """When it next goes from armed to disarmed."""
        armed_ns = time_ns if self.is_armed(time_ns) else self.next_change(time_ns)
        return armed_ns and self.next_change(armed_ns)

    def _periods_on(self, day: date) -> list[_Period]:
        if day not in self.holidays:
            return [each for each in self.periods if day.weekday() in each.days]
        own = [each for each in self.periods if _HOLIDAY in each.days]
        return own or [_Period(frozenset(), 0, _MIDNIGHT)]


def _parse_days(text: str) -> frozenset[int]:
    if text in ("", "daily"):
        return frozenset(range(7))
    days: set[int] = set()
    for part in filter(None, re.split(r"[,\s]+", text)):
        if part in ("holiday", "holidays"):
            days.add(_HOLIDAY)
            continue
        names = part.split("-")
        ends = [n for name in names for n, day in enumerate(_DAYS) if day.startswith(name)]
        if len(ends) != len(names) or len(ends) > 2 or min(map(len, names)) < 2:
            raise ValueError(f"{part!r} is neither days nor hours; write as in {_EXAMPLE}")
        days |= {(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)}
    return frozenset(days)


def _parse_period(text: str) -> _Period:
    require_short(text, "a period of a schedule")
    plain = re.sub(r" ?[-–—] ?", "-", " ".join(text.lower().split()))
    if not (hours := _HOURS.search(plain)):
        return _Period(_parse_days(plain), 0, _MIDNIGHT)
    numbers = [int(each) for each in hours.groups()]
    start, end = numbers[0] * 60 + numbers[1], numbers[2] * 60 + numbers[3] or _MIDNIGHT
    if max(numbers[1::2]) > 59 or start >= _MIDNIGHT or end > _MIDNIGHT or start == end:
        raise ValueError(f"{text!r} needs two different times, from 00:00 to 24:00")
    return _Period(_parse_days(plain[: hours.start()].strip()), start, end)


def _parse_schedules(value: object, info: ValidationInfo) -> dict[str | None, Schedule]:
    context = info.context or {}
    if not context.get("time_zone"):
        raise ValueError('needs time_zone at the top of the site file, as in "Europe/Berlin"')
    schedules = {}
    for zone, given in (value if isinstance(value, dict) else {None: value}).items():
        texts = [given] if isinstance(given, str) else given
        if not (
            texts
            and isinstance(texts, list)
            and all(isinstance(t, str) and t.strip() for t in texts)
        ):
            raise ValueError(f"must list when alarms are wanted, as in {_EXAMPLE}")
        periods, holidays = tuple(map(_parse_period, texts)), context.get("holidays", ())
        schedules[zone] = Schedule(periods, context["time_zone"], frozenset(holidays))
    return schedules


# By zone, where None stands for the whole detector.
Schedules = Annotated[
    dict[str | None, Schedule],
    PlainValidator(
        _parse_schedules, json_schema_input_type=str | list[str] | dict[str, str | list[str]]
    ),
]
