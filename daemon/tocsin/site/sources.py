"""The kinds of source. To add one, write its settings class and enter it in `SOURCES`."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field, PlainValidator, field_validator

from tocsin.errors import UsageError
from tocsin.site.values import (
    Address,
    ChannelRange,
    Count,
    Duration,
    HostAndPort,
    Positive,
    Settings,
    SitePath,
)
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.canbus import LOG_SUFFIXES
from tocsin_drivers.errors import InputError
from tocsin_drivers.fibre.optodas import OptoDasLink
from tocsin_drivers.fibre.senders import Network, parse_sender
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES, read_vendor_files, vendor_layout
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table, read_tables, table_columns

if TYPE_CHECKING:
    from tocsin_drivers.canbus.dbc import Channel
    from tocsin_drivers.canbus.frames import Frames

MOST_CHANNELS = 2_000_000
Rate = Annotated[float, Field(gt=0, le=1e7, strict=True)]


class Source(Settings):
    """Every source can be replayed from tables."""

    live: ClassVar[bool] = True

    type: str
    silence: Duration | None = None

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
            return read_tables(paths, layout, progress)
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


class CanSource(Source):
    """python-can and cantools take half a second to import, so only a site with CAN does."""

    interface: str = "socketcan"
    channel: str | int = "can0"
    bitrate: Count | None = None
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)
    dbc: SitePath | None = None
    signals: list[str] = Field(default=["Module*.pir"], min_length=1)
    counter: str | None = None
    rate_hz: Rate | None = None

    @field_validator("interface")
    @classmethod
    def _known_interface(cls, name: str) -> str:
        from tocsin_drivers.canbus.bus import INTERFACES

        if name not in INTERFACES:
            near = difflib.get_close_matches(name, INTERFACES, 1) or ["socketcan"]
            raise ValueError(f"python-can has no interface {name!r}; did you mean {near[0]!r}?")
        return name

    @cached_property
    def _channels(self) -> "list[Channel]":
        from tocsin_drivers.canbus.dbc import BUILT_IN, choose_channels, load_dbc

        return choose_channels(load_dbc(self.dbc or BUILT_IN), self.signals, self.counter)

    def layout(self, recording: Path | None = None) -> Layout:
        from tocsin_drivers.canbus.dbc import layout_of

        return layout_of(self._channels, self.rate_hz)

    def describe(self) -> str:
        return f"CAN on {self.interface} {self.channel}"

    def identity(self) -> object:
        return super().identity(), self.dbc and self.dbc.read_bytes()

    def decode(self, batches: "Iterable[Frames]", counts: Counter[str]) -> Iterator[Block]:
        from tocsin_drivers.canbus.align import Aligner
        from tocsin_drivers.canbus.decode import Decoder

        moduli = [channel.modulus for channel in self._channels]
        aligner = Aligner(moduli, self.layout().rate_hz, counts, bulk=True)
        decoder = Decoder(self._channels, counts)
        for frames in batches:
            yield from aligner.push(decoder.decode(frames))
        yield from aligner.flush()

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.canbus.bus import CanLink

        bus = {"interface": self.interface, "channel": self.channel, **self.options}
        if self.bitrate:
            bus["bitrate"] = self.bitrate
        return CanLink(bus, self._channels, self.layout().rate_hz, counts, cadence)

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in LOG_SUFFIXES or is_table(path)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        from tocsin_drivers.canbus.logs import read_logs

        return read_logs(paths, self._channels, layout.rate_hz, counts, progress)


class ArraySource(Source):
    """Evenly spaced channels. These can be replayed from interrogators' files too."""

    spacing_m: Positive = 1.0
    start_m: Annotated[float, Field(strict=True)] = 0.0
    channel_range: ChannelRange | None = None

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in VENDOR_SUFFIXES or is_table(path)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        return read_vendor_files(paths, layout, progress)

    def _placed(self, whole: Layout) -> Layout:
        layout = replace(whole, start_m=self.start_m)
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
    channels: Annotated[int, Field(ge=1, le=MOST_CHANNELS, strict=True)]
    rate_hz: Rate

    def layout(self, recording: Path | None = None) -> Layout:
        return self._placed(Layout(self.channels, self.rate_hz, spacing_m=self.spacing_m))


Sender = Annotated[Network, PlainValidator(parse_sender, json_schema_input_type=str)]


class UdpSource(FibreSource):
    listen: HostAndPort = Address("127.0.0.1", 5600)
    senders: list[Sender] | None = None

    @field_validator("senders")
    @classmethod
    def _not_empty(cls, senders: list[Network]) -> list[Network]:
        if not senders:
            raise ValueError("an empty list would refuse everyone; leave it out to hear anyone")
        return senders

    def describe(self) -> str:
        return f"UDP on {self.listen}"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.fibre.links import UdpLink  # brings in numba

        return UdpLink(*self.listen, self.layout(), counts, self.senders)


class SerialSource(FibreSource):
    port: str
    baud: Count = 921_600

    def describe(self) -> str:
        return f"serial on {self.port} at {self.baud} baud"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.fibre.links import SerialLink  # brings in numba

        return SerialLink(self.port, self.baud, self.layout(), counts)


class OptoDasSource(FibreSource):
    connect: HostAndPort

    def describe(self) -> str:
        return f"OptoDAS at {self.connect}"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        try:
            return OptoDasLink(f"tcp://{self.connect}", self.layout(), counts)
        except ImportError:
            raise UsageError("an optodas source needs Tocsin's `das` extra") from None


class FileSource(ArraySource):
    live: ClassVar[bool] = False

    rate_hz: Rate | None = None

    def layout(self, recording: Path | None = None) -> Layout:
        stated = Layout(0, self.rate_hz or 0, spacing_m=self.spacing_m)
        if recording is None:
            return self._placed(stated)
        if not is_table(recording):
            found = vendor_layout(recording, self.spacing_m)
            # What the site states stands, so that a file which disagrees is refused.
            spacing_m = (stated if "spacing_m" in self.model_fields_set else found).spacing_m
            return self._placed(
                Layout(found.channels, self.rate_hz or found.rate_hz, None, spacing_m)
            )
        if not self.rate_hz:
            raise UsageError(f"{recording}: a table has no times; give its source a rate_hz")
        columns = table_columns(recording)
        return self._placed(replace(stated, channels=columns.count, names=columns.names))

    def describe(self) -> str:
        return "recordings only"


SOURCES: dict[str, type[Source]] = {
    "can": CanSource,
    "udp": UdpSource,
    "serial": SerialSource,
    "optodas": OptoDasSource,
    "file": FileSource,
}
