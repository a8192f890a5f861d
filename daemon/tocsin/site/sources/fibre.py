"""The settings of evenly spaced channels: `type = "udp"`, `"serial"` and `"optodas"`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, GetPydanticSchema, PlainValidator, ValidationInfo, field_validator

from tocsin.errors import UsageError
from tocsin.site.route.course import Route, read_route
from tocsin.site.sources.base import SHAPE_KEYS, Rate, Source
from tocsin.site.values import (
    Address,
    ChannelRange,
    Count,
    HostAndPort,
    Positive,
    beside_site_file,
)
from tocsin_drivers.block import MOST_CHANNELS, Block, Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.fibre.optodas_link import OptoDasLink
from tocsin_drivers.fibre.senders import Network, parse_sender
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES, read_vendor_files
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.holding import Holder
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table
from tocsin_drivers.tables.options import TableOptions


def _route(name: object, info: ValidationInfo) -> Route:
    """The file is read with the site file, so that a reload notices a change in it."""
    if not isinstance(name, str):
        raise ValueError('must name a GeoJSON file, as in "route.geojson"')
    try:
        return read_route(beside_site_file(Path(name), info))
    except InputError as error:
        raise ValueError(str(error)) from None


# Pydantic is kept from looking inside a route, whose fields would then show in the site's schema.
_OPAQUE = GetPydanticSchema(lambda kind, handler: handler(Any))
RouteFile = Annotated[Route, _OPAQUE, PlainValidator(_route, json_schema_input_type=str)]


class ArraySource(Source):
    """A source of evenly spaced channels, which can also be replayed from interrogators' files."""

    spacing_m: Positive = 1.0
    """The metres between channels."""
    start_m: Annotated[float, Field(strict=True)] = 0.0
    """Where channel 0 lies."""
    channel_range: ChannelRange | None = None
    """The `[first, last]` columns for this daemon. Events keep the whole fibre's metres."""
    route: RouteFile | None = None
    """A GeoJSON file of where the fibre lies."""

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in VENDOR_SUFFIXES or is_table(path)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        holder = Holder(self.table_options(), layout.rate_hz)
        return holder.apply(read_vendor_files(paths, layout, counts, progress))

    def _placed(self, whole: Layout) -> Layout:
        """Apply `start_m` and `channel_range` to the layout of all the columns that are sent."""
        stated = "start_m" in self.model_fields_set
        layout = replace(whole, start_m=self.start_m) if stated else whole
        if self.channel_range is None or not whole.channels:
            return layout
        first, last = self.channel_range
        if not first <= last < whole.channels:
            raise InputError(
                f"channel_range: must be [first, last] within 0 to {whole.channels - 1}"
            )
        return replace(
            layout, channels=last + 1 - first, skipped=(first, whole.channels - 1 - last)
        )


class FibreSource(ArraySource):
    """A live array, whose size and rate the site file must state before any data has come."""

    channels: Annotated[int, Field(ge=1, le=MOST_CHANNELS, strict=True)]
    """The columns in a row."""
    rate_hz: Rate
    """The rows in a second."""

    def layout(self, recording: Path | None = None) -> Layout:
        return self._placed(Layout(self.channels, self.rate_hz, spacing_m=self.spacing_m))


class PortSource(FibreSource):
    """A sender of Tocsin's packets or of lines of numbers, which are told apart as they come."""

    replay_keys = (*SHAPE_KEYS, "time_format", "time_zone")

    fields: tuple[str | Annotated[int, Field(ge=0, strict=True)], ...] | None = None
    """Which values of a line are the channels, by name or by place from 0."""

    def layout(self, recording: Path | None = None) -> Layout:
        layout = super().layout(recording)
        if self.fields is None:
            return layout
        if not len(set(self.fields)) == len(self.fields) == self.channels:
            raise InputError(
                f"fields: must list {self.channels} different values, as channels says"
            )
        named = all(isinstance(field, str) for field in self.fields)
        return replace(layout, names=tuple(map(str, self.fields))) if named else layout

    def compile(self) -> None:
        from tocsin_drivers.fibre.reassembly import compile_reassembly  # imports numba

        compile_reassembly()

    def table_options(self) -> TableOptions:
        places = tuple(field for field in self.fields or () if isinstance(field, int))
        return replace(super().table_options(), places=places if places == self.fields else ())


Sender = Annotated[Network, PlainValidator(parse_sender, json_schema_input_type=str)]


class UdpSource(PortSource):
    """A sender of UDP datagrams."""

    listen: HostAndPort = Address("127.0.0.1", 5600)
    """Where datagrams arrive."""
    senders: list[Sender] | None = None
    """The addresses or networks that are heard, as `["10.1.0.0/24"]`. By default, any."""

    @field_validator("senders")
    @classmethod
    def _not_empty(cls, senders: list[Network]) -> list[Network]:
        if not senders:
            raise ValueError("an empty list would refuse everyone; leave it out to hear anyone")
        return senders

    def describe(self) -> str:
        return f"UDP on {self.listen}"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.fibre.udp_link import UdpLink  # imports numba, which is slow

        return UdpLink(
            *self.listen, self.layout(), counts, self.senders, self.table_options(), self.fields
        )


class SerialSource(PortSource):
    """A sender on a serial port."""

    port: str
    """The device. A name under `/dev/serial/by-id/` survives replugging."""
    baud: Count = 921_600  # the fastest rate that common USB adapters all offer
    """Its speed."""

    def describe(self) -> str:
        return f"serial on {self.port} at {self.baud} baud"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.fibre.serial_link import SerialLink  # imports numba, which is slow

        return SerialLink(
            self.port, self.baud, self.layout(), counts, self.table_options(), self.fields
        )


class OptoDasSource(FibreSource):
    """The ZeroMQ stream of an ASN OptoDAS interrogator."""

    replay_keys = (*PortSource.replay_keys, "decimal", "encoding", "words", "combine")

    connect: HostAndPort
    """The interrogator's stream, as `host:port`."""
    _scaled: bool = True

    def unscaled(self) -> Self:
        """The same source, but with its live samples not multiplied by `dataScale`."""
        source = self.model_copy()
        source._scaled = False
        return source

    def identity(self) -> object:
        return super().identity(), self._scaled

    def describe(self) -> str:
        return f"OptoDAS at {self.connect}"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        try:
            url, options = f"tcp://{self.connect}", self.table_options()
            return OptoDasLink(url, self.layout(), counts, options, scaled=self._scaled)
        except ImportError:
            raise UsageError("an optodas source needs Tocsin's `das` extra") from None
