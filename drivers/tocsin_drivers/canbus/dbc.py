"""Choosing signals from a DBC."""

import difflib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from cantools.database.can import Database, Message, Signal

from tocsin_drivers.block import Layout
from tocsin_drivers.canbus.channel import Channel, bytes_of
from tocsin_drivers.canbus.j1939 import group_of
from tocsin_drivers.canbus.statements import for_cantools
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import open_text
from tocsin_drivers.quoting import describe_names

BUILT_IN = Path(__file__).with_name("modules.dbc")  # the PIR modules of docs/inputs.md
BUILT_IN_TILT = ("accel_x", "accel_y", "accel_z")
LARGEST_DBC = 2**25  # characters; a DBC is parsed whole, so a wrong file could fill the memory
_CYCLES_MS = (1e-3, 1e10)  # a message's cycle outside these is a mistake


def load_dbc(path: Path, encoding: str | None = None) -> Database:
    with reading(path, "a DBC"), open_text(path, encoding=encoding) as file:
        text = file.read(LARGEST_DBC + 1).rstrip("\x1a")
        if len(text) > LARGEST_DBC:
            raise InputError(f"{path}: is over the limit of {LARGEST_DBC:,} characters for a DBC")
        if "\0" in text.rstrip("\0") or not any(word in text for word in ("BO_", "VERSION")):
            raise InputError(f"{path}: is not a DBC, which is text with BO_ and SG_ lines")
        database = Database(strict=False)
        database.add_dbc_string(for_cantools(text.rstrip("\0")))
    return database


def choose_channels(
    database: Database, patterns: Sequence[str], counter: str | None = None, key: str = "signals"
) -> list[Channel]:
    """The signals that match the `Message.signal` patterns of a `key` of the site file.

    `counter` names the rolling counter.
    """
    offered = [
        Channel(message, signal, None)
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
            near = difflib.get_close_matches(pattern[:80], names, 3, 0.3) or names[:3]
            mend = f"write Message.signal, such as {', '.join(near):.200}"
            raise InputError(
                f"{key}: nothing in the DBC matches {pattern!r:.80}; "
                + (mend if names else "it has no signals, which are SG_ lines")
            )
        for each in matches:
            chosen[each.name] = replace(
                each, counter=_counter_of(each.message, each.signal, counter)
            )
    for channel in chosen.values():
        if flaw := _flaw_of(channel):
            raise InputError(f"dbc: {flaw}; mend the DBC, or leave that out of {key}")
    if counter and not any(channel.counter for channel in chosen.values()):
        raise InputError(
            f"counter: no chosen message has a signal that matches {counter!r:.80} and can "
            "count its readings, which takes two bits or more, and no multiplexing"
        )
    groups = Counter(
        group_of(each.frame_id) for each in database.messages if each.is_extended_frame
    )
    return [
        replace(
            channel,
            counter_is_named=bool(counter and channel.counter),
            j1939=_is_j1939(database, channel.message),
            shares_pgn=groups[group_of(channel.message.frame_id)] > 1,
        )
        for channel in chosen.values()
    ]


def _flaw_of(channel: Channel) -> str | None:
    """Say what the DBC has wrong about a signal, its counter, its multiplexers or its message."""
    message = channel.message
    try:
        selectors = [selector for selector, _ in channel.selectors]
    except KeyError as error:
        return f"{channel.name:.100} has the multiplexer {error!s:.100}, which its message lacks"
    for signal in filter(None, [channel.signal, channel.counter, *selectors]):
        name, places = f"{message.name:.100}.{signal.name:.100}", bytes_of(signal)[0]
        if not places or places[8:] or not 0 <= min(places) <= max(places) < message.length:
            return f"{name} must lie in its message, within eight bytes"
        if signal.is_float and signal.length not in (32, 64):
            return f"{name} is a float, but not of 32 or 64 bits"
    if message.cycle_time and not _CYCLES_MS[0] <= message.cycle_time <= _CYCLES_MS[1]:
        return f"{message.name:.100} has a GenMsgCycleTime of {message.cycle_time:g} ms"
    return None


def companions(
    database: Database, channels: Sequence[Channel], key: str, pattern: str
) -> list[Channel]:
    """For each channel, the matching signal in its own message, or else the next in order."""
    matches = choose_channels(database, [pattern], key=key)
    own = [[m for m in matches if m.message is each.message] for each in channels]
    if all(len(each) == 1 for each in own):
        return [each for (each,) in own]
    if len(matches) != len(channels):
        raise InputError(
            f"{key}: {pattern!r:.80} must match one signal for each of the {len(channels)} "
            f"channels, but matches {describe_names([each.name for each in matches], 8)}"
        )
    return matches


def _is_j1939(database: Database, message: Message) -> bool:
    """A DBC marks J1939 on each message, or on the whole bus."""
    stated = database.dbc.attributes.get("ProtocolType") if database.dbc else None
    defined = database.dbc.attribute_definitions.get("ProtocolType") if database.dbc else None
    protocol = stated.value if stated else defined and defined.default_value
    marked = message.protocol == "j1939" or "J1939" in str(protocol).upper()
    return marked and message.is_extended_frame


def with_senders(channels: Sequence[Channel], stated: int | Mapping[str, int]) -> list[Channel]:
    """Apply `source_address`: one address for all the messages, or one for each that it names.

    An address for a message says that it is J1939, even if the DBC does not.
    """
    extended = {each.message.name: each for each in channels if each.message.is_extended_frame}
    if not extended:
        raise InputError("source_address: is for J1939, but no chosen message has a 29-bit id")
    addresses = dict.fromkeys(extended, stated) if isinstance(stated, int) else stated
    if unknown := [name for name in addresses if name not in extended]:
        raise InputError(
            f"source_address: {unknown[0]!r:.80} is not among the chosen J1939 messages, "
            f"which are {describe_names(list(extended))}"
        )
    routes = Counter((group_of(extended[name].frame_id), at) for name, at in addresses.items())
    if max(routes.values(), default=0) > 1:
        raise InputError(
            "source_address: would give two messages of one PGN the same frames; "
            f"give each its own, as in {{ {next(iter(extended))} = 0x21 }}"
        )
    return [
        replace(each, j1939=True, source_address=addresses[each.message.name])
        if each.message.name in addresses
        else each
        for each in channels
    ]


def _counter_of(message: Message, signal: Signal, pattern: str | None) -> Signal | None:
    """Return the message's rolling counter, if it has one that can number this signal's samples."""
    if signal.multiplexer_signal:  # the counter counts frames that do not carry this signal
        return None
    wanted = ("counter" if pattern is None else pattern).lower()
    counters = [s for s in message.signals if fnmatchcase(s.name.lower(), wanted)]
    # A counter of one bit cannot tell a lost frame from a repeated one.
    return next((s for s in counters if s.length > 1 and not s.multiplexer_signal), None)


def layout_of(
    channels: Sequence[Channel], rate_hz: float | None = None, held: bool = False
) -> Layout:
    """Describe the channels as a source. Without `rate_hz`, the fastest message sets the rate.

    `held` says that `stale` is set, as a message that is sent only on a change needs.
    """
    if rate_hz is None:
        cycles = {channel.message.name: channel.message.cycle_time or 0 for channel in channels}
        if not any(cycles.values()):
            raise InputError(
                "rate_hz: the DBC gives no GenMsgCycleTime; set rate_hz, such as 100, "
                "and also stale if frames are sent only on a change"
            )
        if not (held or all(cycles.values())):
            raise InputError(
                f"stale: the DBC gives {min(cycles, key=cycles.__getitem__)} no GenMsgCycleTime; "
                'state the longest that it may stay quiet, as in stale = "10s"'
            )
        rate_hz = 1000 / min(filter(None, cycles.values()))
    names = tuple(channel.name for channel in channels)
    return Layout(len(channels), rate_hz, names, rails=tuple(c.rails for c in channels))
