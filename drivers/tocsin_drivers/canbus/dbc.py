"""Choosing signals from a DBC."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import cantools.database
from cantools.database.can import Database, Message, Signal

from tocsin_drivers.block import Layout
from tocsin_drivers.canbus.frames import EXTENDED
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import open_text

BUILT_IN = Path(__file__).with_name("modules.dbc")  # the PIR modules of docs/wire-formats.md
LARGEST_DBC = 2**25  # characters; a DBC is parsed whole, so a wrong file could fill the memory


@dataclass(frozen=True, slots=True)
class Channel:
    """One chosen signal, with the message that carries it."""

    message: Message
    signal: Signal
    counter: Signal | None

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"

    @property
    def frame_id(self) -> int:
        return self.message.frame_id | (EXTENDED if self.message.is_extended_frame else 0)

    @property
    def modulus(self) -> int:
        """How many values the counter runs through; 0 without one."""
        if self.counter is None:
            return 0
        # Capping the length keeps the arithmetic on counters within 64 bits.
        values: int = 2 ** min(self.counter.length, 32)
        return min(values, int(self.counter.maximum) + 1) if self.counter.maximum else values

    @property
    def rails(self) -> tuple[float, float]:
        """The signal's lowest and highest value: as the DBC states, or else as its bits allow."""
        signal = self.signal
        if signal.minimum is not None and signal.maximum is not None:
            return signal.minimum, signal.maximum
        if signal.is_float:
            return -float("inf"), float("inf")
        low = -(2 ** (signal.length - 1)) if signal.is_signed else 0
        ends = [raw * signal.scale + signal.offset for raw in (low, low + 2**signal.length - 1)]
        return min(ends), max(ends)


def bytes_of(signal: Signal) -> tuple[range, int]:
    """Return where a signal lies in a frame's data.

    That is the indices of its bytes, least significant first, and the position of its lowest bit
    within the first of them.
    """
    byte, bit = divmod(signal.start, 8)
    if signal.byte_order == "little_endian":
        return range(byte, (signal.start + signal.length + 7) // 8), bit
    # A DBC gives the start of a big-endian signal as its most significant bit.
    last, from_top = divmod(8 * byte + 7 - bit + signal.length - 1, 8)
    return range(last, byte - 1, -1), 7 - from_top


def load_dbc(path: Path, encoding: str | None = None) -> Database:
    with reading(path, "a DBC"), open_text(path, encoding=encoding) as file:
        text = file.read(LARGEST_DBC + 1).rstrip("\x1a")
        if len(text) > LARGEST_DBC:
            raise InputError(f"{path}: is over the limit of {LARGEST_DBC:,} characters for a DBC")
        if "\0" in text.rstrip("\0") or not any(word in text for word in ("BO_", "VERSION")):
            raise InputError(f"{path}: is not a DBC, which is text with BO_ and SG_ lines")
        database = cantools.database.load_string(
            text.rstrip("\0"), database_format="dbc", strict=False
        )
    assert isinstance(database, Database)
    return database


def choose_channels(
    database: Database, patterns: Sequence[str], counter: str | None = None
) -> list[Channel]:
    """The signals that match `Message.signal` patterns. `counter` names the rolling counter."""
    offered = [
        Channel(message, signal, _counter_of(message, signal, counter))
        for message in sorted(database.messages, key=lambda message: message.frame_id)
        for signal in message.signals
    ]
    chosen: dict[str, Channel] = {}
    for pattern in patterns:
        matches = [c for c in offered if fnmatchcase(c.name, pattern) or c.signal.name == pattern]
        if not matches:
            names = [channel.name for channel in offered]
            # Up to three names are suggested, with a low cut-off since even a loose match shows the
            # form.
            near = difflib.get_close_matches(pattern, names, 3, 0.3) or names[:3]
            raise InputError(
                f"signals: nothing in the DBC matches {pattern!r}; write Message.signal, "
                f"such as {', '.join(near) or 'Module1.pir'}"
            )
        chosen |= {channel.name: channel for channel in matches}
    for name, channel in chosen.items():
        places = bytes_of(channel.signal)[0]
        if not 0 < len(places) <= 8 or max(places) >= channel.message.length:
            raise InputError(f"signals: {name} must lie in its message, within eight bytes")
    if counter and not any(channel.counter for channel in chosen.values()):
        raise InputError(f"counter: no chosen message has a signal that matches {counter!r}")
    return list(chosen.values())


def _counter_of(message: Message, signal: Signal, pattern: str | None) -> Signal | None:
    """Return the message's rolling counter, if it has one that can number this signal's samples."""
    if signal.multiplexer_signal:  # the counter counts frames that do not carry this signal
        return None
    wanted = ("counter" if pattern is None else pattern).lower()
    counters = [s for s in message.signals if fnmatchcase(s.name.lower(), wanted)]
    # A counter of one bit cannot tell a lost frame from a repeated one.
    return next((s for s in counters if s.length > 1 and not s.multiplexer_signal), None)


def layout_of(channels: Sequence[Channel], rate_hz: float | None = None) -> Layout:
    """Describe the channels as a source. Without `rate_hz`, the DBC's cycle time sets the rate."""
    if rate_hz is None:
        cycles = {channel.message.cycle_time for channel in channels}
        if len(cycles) > 1:
            raise InputError(
                "signals: the chosen messages have different cycle times; "
                "make one source for each, or set rate_hz"
            )
        if not (cycle_ms := cycles.pop()):
            raise InputError("rate_hz: the DBC gives no GenMsgCycleTime; set rate_hz, such as 100")
        rate_hz = 1000 / cycle_ms
    names = tuple(channel.name for channel in channels)
    return Layout(len(channels), rate_hz, names, rails=tuple(c.rails for c in channels))
