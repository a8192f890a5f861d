"""The kinds of source. To add one, write its settings class and enter it in `SOURCES`."""

import difflib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field, field_validator

from tocsin.errors import UsageError
from tocsin.site.values import Address, Count, Duration, Listen, Positive, Settings, SitePath
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.canbus.bus import INTERFACES, CanLink
from tocsin_drivers.canbus.dbc import BUILT_IN, Channel, choose_channels, layout_of, load_dbc
from tocsin_drivers.canbus.logs import LOG_SUFFIXES, read_logs
from tocsin_drivers.fibre.links import SerialLink, UdpLink
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table, read_tables, table_columns

MOST_CHANNELS = 2_000_000
Rate = Annotated[float, Field(gt=0, le=1e7, strict=True)]


class Source(Settings):
    """Every source can be replayed from tables."""

    live: ClassVar[bool] = True

    type: str
    silence: Duration | None = None

    def layout(self, recording: Path | None = None) -> Layout:
        """Some sources know their channels only from a recording, and report 0 without one."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def link(self, counts: Counter[str]) -> Link:
        raise NotImplementedError

    def silence_s(self, layout: Layout) -> float:
        return self.silence or max(1.0, 5 / layout.rate_hz)

    def reads(self, path: Path) -> bool:
        return is_table(path)

    def read(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        return read_tables(paths, layout, progress)


class CanSource(Source):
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
        if name not in INTERFACES:
            near = difflib.get_close_matches(name, INTERFACES, 1) or ["socketcan"]
            raise ValueError(f"python-can has no interface {name!r}; did you mean {near[0]!r}?")
        return name

    @cached_property
    def _channels(self) -> list[Channel]:
        return choose_channels(load_dbc(self.dbc or BUILT_IN), self.signals, self.counter)

    def layout(self, recording: Path | None = None) -> Layout:
        return layout_of(self._channels, self.rate_hz)

    def describe(self) -> str:
        return f"CAN on {self.interface} {self.channel}"

    def link(self, counts: Counter[str]) -> Link:
        bus = {"interface": self.interface, "channel": self.channel, **self.options}
        if self.bitrate:
            bus["bitrate"] = self.bitrate
        return CanLink(bus, self._channels, self.layout().rate_hz, counts)

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in LOG_SUFFIXES or is_table(path)

    def read(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        tables = [is_table(path) for path in paths]
        if all(tables):
            return super().read(paths, layout, counts, progress)
        if any(tables):
            raise UsageError("give one source either CAN logs or tables, not both")
        return read_logs(paths, self._channels, layout.rate_hz, counts, progress)


class FibreSource(Source):
    channels: Annotated[int, Field(ge=1, le=MOST_CHANNELS, strict=True)]
    rate_hz: Rate
    spacing_m: Positive = 1.0

    def layout(self, recording: Path | None = None) -> Layout:
        return Layout(self.channels, self.rate_hz, spacing_m=self.spacing_m)


class UdpSource(FibreSource):
    listen: Listen = Address("127.0.0.1", 5600)

    def describe(self) -> str:
        return f"UDP on {self.listen}"

    def link(self, counts: Counter[str]) -> Link:
        return UdpLink(*self.listen, self.layout(), counts)


class SerialSource(FibreSource):
    port: str
    baud: Count = 921_600

    def describe(self) -> str:
        return f"serial on {self.port} at {self.baud} baud"

    def link(self, counts: Counter[str]) -> Link:
        return SerialLink(self.port, self.baud, self.layout(), counts)


class FileSource(Source):
    live: ClassVar[bool] = False

    rate_hz: Rate
    spacing_m: Positive = 1.0

    def layout(self, recording: Path | None = None) -> Layout:
        if recording is None:
            return Layout(0, self.rate_hz, spacing_m=self.spacing_m)
        columns = table_columns(recording)
        return Layout(columns.count, self.rate_hz, columns.names, self.spacing_m)

    def describe(self) -> str:
        return "recordings only"


SOURCES: dict[str, type[Source]] = {
    "can": CanSource,
    "udp": UdpSource,
    "serial": SerialSource,
    "file": FileSource,
}
