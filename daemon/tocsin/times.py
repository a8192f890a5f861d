"""Times as events carry them: nanoseconds inside, and ISO 8601 in UTC outside."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_datetime(time_ns: int) -> datetime:
    """To the nearest millisecond, as it is published."""
    return _EPOCH + timedelta(milliseconds=(time_ns + 500_000) // 1_000_000)


def from_datetime(moment: datetime) -> int:
    """One without a time zone is taken as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def timestamp(time_ns: int) -> str:
    return to_datetime(time_ns).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_timestamp(text: str) -> int:
    return from_datetime(datetime.fromisoformat(text))


def local_time(time_ns: int, time_zone: str | None) -> datetime:
    return to_datetime(time_ns).astimezone(ZoneInfo(time_zone or "UTC"))


def wall_clock(time_ns: int, time_zone: str | None) -> str:
    """A time as people at the site would read it."""
    return f"{local_time(time_ns, time_zone):%Y-%m-%d %H:%M:%S %Z}"


def to_a_tenth(stamp: str) -> str:
    """A published time as lists show it: "2026-03-01 08:00:12.4"."""
    return stamp.replace("T", " ")[:21]
