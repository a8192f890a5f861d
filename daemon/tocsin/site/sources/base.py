"""What the settings of every source have in common."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_validator

from tocsin.errors import UsageError
from tocsin.site.values import Duration, Positive, Settings, SiteTimeZone
from tocsin_drivers.block import Block, Layout, Silence
from tocsin_drivers.changes import Changes
from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress
from tocsin_drivers.quoting import describe_names
from tocsin_drivers.receiver import Link
from tocsin_drivers.scales import channels_named, scales_of
from tocsin_drivers.tables import is_table, read_tables
from tocsin_drivers.tables.changes import read_changes
from tocsin_drivers.tables.options import Combine, TableOptions
from tocsin_drivers.tables.time_text import ORDERS, UNITS

# These keys describe the shape of a table, which no live input has.
SHAPE_KEYS = ("time_column", "header", "series_column", "sheet", "quality")
# The upper limit keeps a sample period at 100 ns or more, since times are whole nanoseconds.
Rate = Annotated[float, Field(gt=0, le=1e7, strict=True)]


def rate_of(rate_hz: float | None, period_s: float | None) -> float | None:
    """Return the rate that one of the keys `rate_hz` and `period` states, if either does."""
    if rate_hz and period_s:
        raise InputError("period: give it or rate_hz, not both")
    return 1 / period_s if period_s else rate_hz


def check_time_format(form: str) -> str:
    if "%" not in form and form not in (*ORDERS, *UNITS):
        known = ", ".join((*ORDERS, *UNITS))
        raise ValueError(f'use one of {known}, or a pattern such as "%d.%m.%Y %H:%M", not {form!r}')
    return form


def flattened(table: Any) -> Any:
    """TOML reads the key `device.id` as a table within a table. Join it into a path again."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": each for inner, each in flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _by_channel(wraps: Any) -> Any:
    """One number stands for all channels."""
    if not isinstance(wraps, dict | int | float):
        raise ValueError("give each scale's size, as in { direction = 360 }, or one for all")
    return flattened(wraps) if isinstance(wraps, dict) else {"*": wraps}


def _column_names(stated: str | tuple[str, ...] | Literal[False] | None) -> tuple[str, ...] | None:
    """Return a key's columns as a tuple, which is empty for `false`, or None if it is not set."""
    if isinstance(stated, str):
        return (stated,)
    return () if stated is False else stated


class Quality(Settings):
    """A table's column that marks rows as good or bad."""

    column: str
    good: Annotated[tuple[float | str, ...], Field(min_length=1)]


class Source(Settings):
    """A `[sources.NAME]` table of the site file, and the way to that source's samples.

    To add a kind of source, subclass this, and declare its own keys as pydantic fields. Then
    implement three methods:

    - `layout`, which says what the channels are and how often a row of them comes;
    - `describe`, which names the source in the log and in faults;
    - `link`, which returns the `Link` that reads it live.

    The subclass can then already be replayed from captures and tables. To replay a format of its
    own, also override `reads` and `read_own`. Instances are frozen, so keep any state in the link.
    docs/python.md leads to a whole example, and shows the entry point that registers it.
    """

    live: ClassVar[bool] = True  # False for a source that can only be replayed, and has no `link`

    # The keys that bear only on recordings, and not on the live input.
    replay_keys: ClassVar[tuple[str, ...]] = ()

    type: str
    """`can`, `udp`, `serial`, `optodas`, `mqtt` or `file`."""
    silence: Duration | None = None
    """So long without data is a fault: by default 1 s, or 5 samples if that is longer."""
    # The remaining keys say how readings are understood. See docs/inputs.md.
    time_column: str | tuple[str, str] | Literal[False] | None = None
    """A table's column of times, or `["date", "time"]`, or `false` to count rows."""
    time_format: str | None = None
    """`"dmy"`, `"mdy"`, `"ymd"`, a unit such as `"ms"`, `"excel"`, or a `strptime` pattern."""
    time_zone: SiteTimeZone = None
    """For times without an offset. By default the site's."""
    header: bool | None = None
    """Whether a table has one. Without, its columns are `"column 1"` and so on."""
    decimal: Literal[".", ","] | None = None
    """`"."` or `","`, where `1,234` could be read in two ways."""
    encoding: str | None = None
    """For text that is neither Unicode nor Windows-1252."""
    series_column: str | tuple[str, ...] | Literal[False] | None = None
    """The column or columns that name each row's series, or `false` for none."""
    sheet: str | None = None
    """Which sheet of a workbook to read."""
    quality: Quality | Literal[False] | None = None
    """`{ column = "QC", good = [0, 1] }` takes other rows as missing. `false` means none."""
    # Numbers come first, so that "-99" in quotes still means the number.
    missing: tuple[Annotated[float | str, Field(union_mode="left_to_right")], ...] = ()
    """Further numbers and words that stand for no reading, as `[-127, "ERR"]`."""
    words: dict[str, float] = Field(default_factory=dict)
    """Further words that stand for numbers, as `{ running = 1, stopped = 0 }`."""
    stale: Duration | None = None
    """How long a reading stands: by default one period in a table, and 2.5 on MQTT."""
    combine: Combine | None = None
    """How readings in one row become one: `"mean"` (the default), `"last"`, `"max"` or `"sum"`."""
    totals: tuple[str | int, ...] = ()
    """The channels that are running totals, as `["energy_kwh", "water_*"]`."""
    wraps: Annotated[
        dict[str, Positive],
        BeforeValidator(_by_channel, json_schema_input_type=Positive | dict[str, Positive]),
    ] = Field(default_factory=dict)
    """The size of each scale that wraps, as `{ direction = 360 }`, or one number for all."""

    @field_validator("time_format")
    @classmethod
    def _known_format(cls, form: str) -> str:
        return check_time_format(form)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"a".decode(name, "ignore")
        except LookupError:
            raise ValueError(f'{name!r} is not an encoding; write it as "cp1251"') from None
        return name

    def table_options(self) -> TableOptions:
        """Return the keys that say how this source's readings are understood."""
        marks = self.quality
        return TableOptions(
            time_column=_column_names(self.time_column),
            time_format=self.time_format,
            time_zone=self.time_zone,
            header=self.header,
            decimal=self.decimal,
            encoding=self.encoding,
            missing=self.missing,
            stale_s=self.stale,
            combine=self.combine,
            words=tuple(self.words.items()),
            series_column=_column_names(self.series_column),
            sheet=self.sheet,
            quality=(marks.column, marks.good) if marks else None if marks is None else (),
            silence_s=self.silence,
            totals=self.totals,
            wraps=tuple(self.wraps.items()),
        )

    def with_scales(self, layout: Layout) -> Layout:
        """Add what `totals` and `wraps` say. Raises `InputError` if one names no channel."""
        for key, names in (("totals", self.totals), ("wraps", self.wraps)):
            for name in names if layout.channels else ():
                if not channels_named(name, layout):
                    known = describe_names([*map(layout.name, range(layout.channels))], 12)
                    raise InputError(f"{key}: there is no channel {name!r:.60}; there are {known}")
        return replace(layout, scales=scales_of(self.table_options(), layout))

    def idle_keys(self) -> list[str]:
        """Return the keys that the site file sets, but that have no effect on the live input."""
        return [key for key in self.replay_keys if key in self.model_fields_set]

    def layout(self, recording: Path | None = None) -> Layout:
        """Return the source's channels and rate, or raise `InputError` if its keys conflict.

        `recording` is the first file of a replay. Without one, a count or a rate that only a
        recording could tell is 0.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Return a few words that can follow "cannot read", such as "UDP on 127.0.0.1:5600"."""
        raise NotImplementedError

    def compile(self) -> None:
        """Compile any kernels that its link uses, so that no live sample waits for that."""

    def link(self, counts: Counter[str], cadence: int) -> Link:
        """Return the live connection, not yet opened. Tocsin opens it, and again if it fails.

        The link may add to `counts`, which health events publish. Detectors decide only every
        `cadence` rows, so it may save work by holding rows back until then.
        """
        raise NotImplementedError

    def identity(self) -> object:
        """Return a value to compare on a reload. If it is unchanged, the link stays open."""
        return self.model_dump(warnings=False)

    def silence_s(self, layout: Layout) -> float:
        """Return how long the source may give no samples before its detectors are in fault."""
        # Five periods ride out a few lost rows, and a second rides out a stall of the machine.
        return self.silence or max(1.0, 5 / layout.rate_hz)

    def reads(self, path: Path) -> bool:
        """Return whether this source can be replayed from the file, going by its format."""
        return is_table(path)

    def read(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block | Silence]:
        """Yield the samples of recordings, and tell `progress` of the bytes that are read."""
        tables = [is_table(path) for path in paths]
        if all(tables):
            return read_tables(paths, layout, self.table_options(), counts, progress)
        if any(tables):
            raise UsageError(
                f"{paths[tables.index(True)]}: a table cannot follow or lead other formats"
            )
        return self.read_own(paths, layout, counts, progress)

    def read_changes(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Changes] | None:
        """Return the readings at their own times, or None if the recordings have only rows."""
        tables = all(map(is_table, paths))
        return read_changes(paths, layout, self.table_options(), progress) if tables else None

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block | Silence]:
        """Do the work of `read` for the files that `reads` accepts and that are not tables."""
        raise NotImplementedError
