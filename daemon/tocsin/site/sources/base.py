"""What the settings of every source have in common."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from tocsin.errors import UsageError
from tocsin.site.values import (
    Duration,
    Settings,
    SiteTimeZone,
)
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table, read_tables
from tocsin_drivers.tables.options import Combine, TableOptions
from tocsin_drivers.tables.times import ORDERS, UNITS

MOST_CHANNELS = 2_000_000
Rate = Annotated[float, Field(gt=0, le=1e7, strict=True)]


def rate_of(rate_hz: float | None, period_s: float | None) -> float | None:
    if rate_hz and period_s:
        raise InputError("period: give it or rate_hz, not both")
    return 1 / period_s if period_s else rate_hz


def check_time_format(form: str) -> str:
    if "%" not in form and form not in (*ORDERS, *UNITS):
        known = ", ".join((*ORDERS, *UNITS))
        raise ValueError(f'use one of {known}, or a pattern such as "%d.%m.%Y %H:%M", not {form!r}')
    return form


class Source(Settings):
    """Every source can be replayed from tables."""

    live: ClassVar[bool] = True

    type: str
    silence: Duration | None = None
    # For tables.
    time_column: str | tuple[str, str] | Literal[False] | None = None
    time_format: str | None = None
    time_zone: SiteTimeZone = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[float, ...] = ()
    stale: Duration | None = None
    combine: Combine = "mean"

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
        stated = self.time_column
        clock = () if stated is False else (stated,) if isinstance(stated, str) else stated
        return TableOptions(
            None,
            clock,
            self.time_format,
            self.time_zone,
            self.header,
            self.decimal,
            self.encoding,
            self.missing,
            self.stale,
            self.combine,
        )

    def layout(self, recording: Path | None = None) -> Layout:
        """Channels and rate that only a recording can tell are 0 without one."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def link(self, counts: Counter[str], cadence: int) -> Link:
        """Decisions come only every `cadence` rows, so the link may hold rows back until then."""
        raise NotImplementedError

    def identity(self) -> object:
        """If a reload leaves this the same, the source is not opened again."""
        return self.model_dump(warnings=False)

    def silence_s(self, layout: Layout) -> float:
        return self.silence or max(1.0, 5 / layout.rate_hz)

    def reads(self, path: Path) -> bool:
        return is_table(path)

    def read(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        tables = [is_table(path) for path in paths]
        if all(tables):
            return read_tables(paths, layout, self.table_options(), counts, progress)
        if any(tables):
            raise UsageError(
                f"{paths[tables.index(True)]}: a table cannot follow or lead other formats"
            )
        return self.read_own(paths, layout, counts, progress)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        """Recordings in the formats that only this kind of source `reads`."""
        raise NotImplementedError
