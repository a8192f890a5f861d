"""The settings of a CAN bus: `type = "can"`."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from tocsin.site.sources.base import SHAPE_KEYS, Rate, Source
from tocsin.site.values import (
    Count,
    Positive,
    SitePath,
)
from tocsin_drivers.block import Block, Layout, Silence
from tocsin_drivers.canbus import LOG_SUFFIXES
from tocsin_drivers.canbus.formats import lists_frames, log_format
from tocsin_drivers.changes import Changes
from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.receiver import Link
from tocsin_drivers.tables import is_table

if TYPE_CHECKING:
    from cantools.database.can import Database

    from tocsin_drivers.canbus.buses import BusChoice
    from tocsin_drivers.canbus.channel import Channel
    from tocsin_drivers.canbus.extras import ExtraSignals, ExtrasReader
    from tocsin_drivers.canbus.frames import Frames


def _as_number(address: object) -> object:
    """Take "0x21" in quotes as the number."""
    try:
        return int(address, 0) if isinstance(address, str) else address
    except ValueError:
        raise ValueError("must be a number from 0 to 254, as in 0x21") from None


# J1939 keeps 254 for a node without an address, and 255 for "everyone".
SourceAddress = Annotated[int, Field(ge=0, le=254, strict=True), BeforeValidator(_as_number)]


class CanSource(Source):
    """Signals on a CAN bus, which a DBC describes.

    python-can and cantools take half a second to import. So they are imported inside the methods,
    and a site without CAN does not wait for them.
    """

    replay_keys = (*SHAPE_KEYS, "time_format", "time_zone", "decimal", "log_bus")

    interface: str = "socketcan"
    """The kind of adapter, as python-can names it. That is also given `bitrate`, and a table of
    `options`."""
    channel: str | int = "can0"
    """The bus."""
    log_bus: str | int | None = None
    """Which bus of a log to read, where several carry the source's frames."""
    bitrate: Count | None = None
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)
    dbc: SitePath | None = None
    """The file that describes the frames. By default, the built-in layout."""
    signals: list[str] = Field(default=["Module*.pir"], min_length=1)
    """`Message.signal` patterns. Each match is a channel."""
    counter: str | None = None
    """A pattern for the rolling counter. By default, any signal named `counter`."""
    source_address: SourceAddress | dict[str, SourceAddress] | None = None
    """The J1939 sender to read, or a table of one for each message."""
    rate_hz: Rate | None = None
    """Samples a second. By default, from the DBC's shortest `GenMsgCycleTime`."""
    tilt: tuple[str, str, str] | Literal[False] | None = None
    """The three signals of each module's accelerometer, or `false` to ignore its position."""
    light: str = "light"
    """Each module's light signal."""
    dark: Positive | None = None
    """The light under which the room is dark. If it is set, a rise by so much alarms, as for a
    torch. So will a lamp or headlights, which the budget does not cover."""

    @field_validator("interface")
    @classmethod
    def _known_interface(cls, name: str) -> str:
        from tocsin_drivers.canbus.bus import INTERFACES

        if name not in INTERFACES:
            near = difflib.get_close_matches(name, INTERFACES, 1) or ["socketcan"]
            raise ValueError(f"python-can has no interface {name!r}; did you mean {near[0]!r}?")
        return name

    @cached_property
    def _database(self) -> "Database":
        from tocsin_drivers.canbus.dbc import BUILT_IN, load_dbc

        return load_dbc(self.dbc, self.encoding) if self.dbc else load_dbc(BUILT_IN)

    @cached_property
    def _channels(self) -> "list[Channel]":
        from tocsin_drivers.canbus.dbc import choose_channels, with_senders

        channels = choose_channels(self._database, self.signals, self.counter)
        if self.source_address is None:
            return channels
        return with_senders(channels, self.source_address)

    @cached_property
    def _extras(self) -> "ExtraSignals | None":
        from tocsin_drivers.canbus.dbc import BUILT_IN_TILT, companions, with_senders
        from tocsin_drivers.canbus.extras import ExtraSignals

        if "light" in self.model_fields_set and not self.dark:
            raise InputError("light: has no effect without dark, the level of a dark room")
        built_in = not self.dbc and all(each.signal.name == "pir" for each in self._channels)
        tilt = BUILT_IN_TILT if built_in and self.tilt is None else self.tilt or ()
        wanted = [("tilt", each) for each in tilt] + [("light", self.light)] * bool(self.dark)
        signals = [s for each in wanted for s in companions(self._database, self._channels, *each)]
        if self.source_address is not None:
            both = with_senders([*self._channels, *signals], self.source_address)
            signals = both[len(self._channels) :]
        return ExtraSignals(signals, bool(tilt), self.dark) if signals else None

    def extras_reader(self) -> "ExtrasReader | None":
        """Return what adds the modules' tilt and light to one stream's blocks, if they have any."""
        from tocsin_drivers.canbus.extras import ExtrasReader

        if self._extras is None:
            return None
        return ExtrasReader(self._extras, self.layout().rate_hz, self.table_options())

    def layout(self, recording: Path | None = None) -> Layout:
        from tocsin_drivers.canbus.dbc import layout_of

        _ = self._extras  # so that `check` finds a mistake in those keys
        return layout_of(self._channels, self.rate_hz, held=self.stale is not None)

    def describe(self) -> str:
        return f"CAN on {self.interface} {self.channel}"

    def identity(self) -> object:
        return super().identity(), self.dbc and self.dbc.read_bytes()

    def decode(self, batches: "Iterable[Frames]", counts: Counter[str]) -> Iterator[Block]:
        """Yield the samples in frames that were recorded, such as those of a capture."""
        from tocsin_drivers.canbus.decode import Decoder
        from tocsin_drivers.canbus.rows import row_maker

        rate_hz, options = self.layout().rate_hz, self.table_options()
        rows = row_maker(self._channels, rate_hz, counts, options, bulk=True)
        decoder = Decoder(self._channels, counts, options)
        extras = self.extras_reader()

        def blocks() -> Iterator[Block]:
            for frames in batches:
                if extras:
                    extras.take(frames)
                yield from rows.feed(decoder.decode(frames))
            yield from rows.finish()

        return extras.through(blocks()) if extras else blocks()

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.canbus.bus import CanLink
        from tocsin_drivers.canbus.extras import WithExtras

        bus = {"interface": self.interface, "channel": self.channel, **self.options}
        if self.bitrate:
            bus["bitrate"] = self.bitrate
        link = CanLink(
            bus, self._channels, self.layout().rate_hz, counts, cadence, self.table_options()
        )
        return WithExtras(link, extras) if (extras := self.extras_reader()) else link

    def reads(self, path: Path) -> bool:
        return format_suffix(path) in LOG_SUFFIXES or bool(log_format(path)) or is_table(path)

    def read(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block | Silence]:
        # A .log that is no CAN log could be a logger's table, but here it is more likely damaged.
        if any(format_suffix(path) == ".log" for path in paths) or all(map(lists_frames, paths)):
            return self.read_own(paths, layout, counts, progress)
        return super().read(paths, layout, counts, progress)

    def read_changes(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Changes] | None:
        from tocsin_drivers.canbus.changes import read_changes

        if not all(map(lists_frames, paths)):
            return super().read_changes(paths, layout, counts, progress)
        options = self.table_options()
        return read_changes(paths, self._channels, counts, progress, self.bus_choice(), options)

    def bus_choice(self) -> "BusChoice":
        """Return what tells this source's bus from the others in a log."""
        from tocsin_drivers.canbus.buses import BusChoice

        stated = None if self.log_bus is None else str(self.log_bus)
        return BusChoice(channel=str(self.channel), stated=stated).carrying(self._channels)

    def read_own(
        self, paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
    ) -> Iterator[Block | Silence]:
        from tocsin_drivers.canbus.logs import read_logs

        extras = self.extras_reader()
        blocks = read_logs(
            paths,
            self._channels,
            layout.rate_hz,
            counts,
            progress,
            self.bus_choice(),
            self.table_options(),
            extras.take if extras else None,
        )
        return extras.through(blocks) if extras else blocks
