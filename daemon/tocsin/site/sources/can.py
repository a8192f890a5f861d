"""The settings of a CAN bus: `type = "can"`."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field, field_validator

from tocsin.site.sources.base import Rate, Source
from tocsin.site.values import (
    Count,
    SitePath,
)
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.canbus import LOG_SUFFIXES
from tocsin_drivers.canbus.formats import log_format
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table

if TYPE_CHECKING:
    from tocsin_drivers.canbus.buses import BusChoice
    from tocsin_drivers.canbus.dbc import Channel
    from tocsin_drivers.canbus.frames import Frames


class CanSource(Source):
    """Signals on a CAN bus, which a DBC describes.

    python-can and cantools take half a second to import. So they are imported inside the methods,
    and a site without CAN does not wait for them.
    """

    interface: str = "socketcan"
    channel: str | int = "can0"
    log_bus: str | int | None = None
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

        database = load_dbc(self.dbc, self.encoding) if self.dbc else load_dbc(BUILT_IN)
        return choose_channels(database, self.signals, self.counter)

    def layout(self, recording: Path | None = None) -> Layout:
        from tocsin_drivers.canbus.dbc import layout_of

        return layout_of(self._channels, self.rate_hz)

    def describe(self) -> str:
        return f"CAN on {self.interface} {self.channel}"

    def identity(self) -> object:
        return super().identity(), self.dbc and self.dbc.read_bytes()

    def decode(self, batches: "Iterable[Frames]", counts: Counter[str]) -> Iterator[Block]:
        """Yield the samples in frames that were recorded, such as those of a capture."""
        from tocsin_drivers.canbus.align import Aligner
        from tocsin_drivers.canbus.decode import Decoder

        moduli = [channel.modulus for channel in self._channels]
        aligner = Aligner(moduli, self.layout().rate_hz, counts, bulk=True)
        decoder = Decoder(self._channels, counts)
        for frames in batches:
            for part in aligner.portions(decoder.decode(frames)):
                yield from aligner.push(part)
        yield from aligner.finish()

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.canbus.bus import CanLink

        bus = {"interface": self.interface, "channel": self.channel, **self.options}
        if self.bitrate:
            bus["bitrate"] = self.bitrate
        return CanLink(bus, self._channels, self.layout().rate_hz, counts, cadence)

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in LOG_SUFFIXES or bool(log_format(path)) or is_table(path)

    def bus_choice(self) -> "BusChoice":
        """Return what tells this source's bus from the others in a log."""
        from tocsin_drivers.canbus.buses import BusChoice

        stated = None if self.log_bus is None else str(self.log_bus)
        return BusChoice([each.frame_id for each in self._channels], str(self.channel), stated)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block]:
        from tocsin_drivers.canbus.logs import read_logs

        return read_logs(
            paths,
            self._channels,
            layout.rate_hz,
            counts,
            progress,
            self.bus_choice(),
            self.time_zone,
        )
