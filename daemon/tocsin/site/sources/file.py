"""The settings of a source that exists only as recordings: `type = "file"`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from tocsin.errors import UsageError
from tocsin.site.sources.base import Rate, rate_of
from tocsin.site.sources.fibre import ArraySource
from tocsin.site.values import Duration
from tocsin_drivers.block import MOST_CHANNELS, Layout
from tocsin_drivers.fibre.vendors import vendor_layout
from tocsin_drivers.tables import is_table, table_layout
from tocsin_drivers.tables.options import TableOptions


class FileSource(ArraySource):
    """Tables or interrogators' files. The first file tells the channels, and usually the rate."""

    live: ClassVar[bool] = False

    rate_hz: Rate | None = None
    """The rows in a second, or their `period`. By default, from the file's times."""
    period: Duration | None = None
    columns: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The columns or series to read, by name or pattern. By default, all with readings."""

    def table_options(self) -> TableOptions:
        return replace(super().table_options(), columns=self.columns)

    def layout(self, recording: Path | None = None) -> Layout:
        stated = Layout(0, rate_of(self.rate_hz, self.period) or 0, spacing_m=self.spacing_m)
        if recording is None:
            return self._placed(stated)
        if is_table(recording):
            found = replace(table_layout(recording, self.table_options()), spacing_m=self.spacing_m)
        elif self.columns:
            raise UsageError(
                f"{recording}: has no names for columns to choose from; use channel_range"
            )
        else:
            found = vendor_layout(recording, self.spacing_m)
        if not (rate_hz := stated.rate_hz or found.rate_hz):
            raise UsageError(
                f"{recording}: this table has no times, or only one; give its source a rate_hz"
            )
        if found.channels > MOST_CHANNELS:
            raise UsageError(
                f"{recording}: has {found.channels:,} channels; the limit is {MOST_CHANNELS:,}"
            )
        # A spacing in the site file overrides the recording's, so that reading refuses a mismatch.
        spacing_m = (stated if "spacing_m" in self.model_fields_set else found).spacing_m
        return self._placed(replace(found, rate_hz=rate_hz, spacing_m=spacing_m))

    def describe(self) -> str:
        return "recordings only"
