"""Drafts the settings of a source and a detector that suit a recording."""

import itertools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from tocsin.errors import UsageError
from tocsin_drivers.block import NS, Layout
from tocsin_drivers.canbus.formats import log_format
from tocsin_drivers.capture import SUFFIX, reader
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES, vendor_holes_m, vendor_start_m
from tocsin_drivers.files import format_suffix

Table = dict[str, Any]  # a table of the site file

_SAMPLED_BATCHES = 4  # of a CAN log, which hold tens of thousands of frames, to find its messages
# Signals with these words in their names keep the bus in order, and measure nothing.
_BOOKKEEPING = ("counter", "alive", "checksum", "crc", "chksum")
# A message is sent on a change if its longer pauses (the 90th percentile) are this many times its
# usual one. A cyclic message's are all but equal.
_IRREGULAR = 1.5
_ARRAY_CHANNELS = 64  # more unnamed channels than this are a fibre's, and not separate sensors
_PIR_RATES_HZ = (20, 1000)  # a few channels at such a rate hold waveforms, as PIR sensors give
# Such an array is too slow for a fibre at these rates, which a mesh of radio links has. A table
# without times is taken as 1 Hz, and could be either.
_LINK_RATES_HZ = (1, 5)
_COUNTED_HZ = 0.2  # people are counted less often than this
_FOLLOWED_S = 600  # readings that are further apart cannot follow anybody's movements
# The usual bands for a fence, of which those below the recording's Nyquist limit are used.
_BANDS_HZ = ([5, 40], [40, 150], [150, 600])


def draft_source(path: Path, stated: Table) -> Table:
    """Return a source that can read the recording, with the user's `stated` keys in it."""
    if format_suffix(path) in VENDOR_SUFFIXES and (start_m := vendor_start_m(path)):
        return {"type": "file", "start_m": start_m, **stated}
    if format_suffix(path) == SUFFIX or not log_format(path):
        return {"type": "file", **stated}
    return {"type": "can", **_can_keys(path, stated), **stated}


def source_name(path: Path) -> str:
    """A capture's sources go by name, so its first one's is used."""
    if format_suffix(path) == SUFFIX:
        return next(iter(reader.read_preface(path).layouts))
    return "fibre" if format_suffix(path) in VENDOR_SUFFIXES else "sensors"


def draft_detector(path: Path, layout: Layout, *, head_counts: bool, kind: str | None) -> Table:
    """Return a detector of this `kind`, or else of the one that suits such channels."""
    kind = kind or _suitable(path, layout, head_counts)
    if kind == "markov":
        return {"type": kind, **_building(layout)}
    bands = [band for band in _BANDS_HZ if band[1] < layout.rate_hz / 2]
    holes = vendor_holes_m(path, layout) if format_suffix(path) in VENDOR_SUFFIXES else []
    keys = {"bands_hz": bands, "ignore_m": holes} if kind == "aca" else {}
    return {"type": kind} | {key: value for key, value in keys.items() if value}


def _suitable(path: Path, layout: Layout, head_counts: bool) -> str:
    if format_suffix(path) in VENDOR_SUFFIXES:
        return "aca"
    if not layout.names and layout.channels > _ARRAY_CHANNELS:
        return "entropy" if _LINK_RATES_HZ[0] < layout.rate_hz < _LINK_RATES_HZ[1] else "aca"
    if head_counts and 1 < layout.channels <= _ARRAY_CHANNELS and layout.rate_hz < _COUNTED_HZ:
        return "markov"
    waveform = _PIR_RATES_HZ[0] <= layout.rate_hz <= _PIR_RATES_HZ[1]
    pir = not layout.names or all(map(_is_pir, layout.names))
    return "fusion" if waveform and pir else "prediction"


def _building(layout: Layout) -> Table:
    """A zone for each column, and a group of them all, in which one person's rounds add up."""
    zones = {
        re.sub(r"\W+", "_", layout.name(each), flags=re.ASCII).strip("_")[:32]: each
        for each in range(layout.channels)
    }
    if len(zones) < layout.channels or "" in zones or "all" in zones:
        zones = {f"zone{each + 1}": each for each in range(layout.channels)}
    keys: Table = {"zones": zones, "learn": "28d"}
    if len(zones) > 1:
        keys["groups"] = {"all": list(zones)}
    if 1 / layout.rate_hz > _FOLLOWED_S:
        keys["tests"] = ["occupancy"]
    return keys


def _is_pir(name: str) -> bool:
    return bool(re.search(r"(?<![a-z])(pir|Pir)(?![a-z])|PIR", name))


def _can_keys(path: Path, stated: Table) -> Table:
    """Find a DBC that describes the log's frames: as stated, beside it, or Tocsin's own."""
    from tocsin_drivers.canbus.dbc import BUILT_IN, choose_channels, load_dbc
    from tocsin_drivers.canbus.frames import describe_ids
    from tocsin_drivers.canbus.j1939 import group_of
    from tocsin_drivers.canbus.logs import read_traffic

    traffic = read_traffic(path, Counter(), None, stated.get("time_zone"))
    batches = [
        each.frames[each.frames.is_data] for each in itertools.islice(traffic, _SAMPLED_BATCHES)
    ]
    ids = np.concatenate([np.zeros(0, np.int64), *(frames.id for frames in batches)])
    stamps = np.concatenate([np.zeros(0, np.int64), *(frames.stamp_ns for frames in batches)])
    beside = sorted(each for each in path.parent.iterdir() if each.suffix.lower() == ".dbc")
    for dbc in [Path(stated["dbc"])] if "dbc" in stated else [*beside, BUILT_IN]:
        patterns = stated.get("signals", ["Module*.pir" if dbc == BUILT_IN else "*"])
        steps_s, cycles_ms = {}, set()
        for channel in choose_channels(load_dbc(dbc, stated.get("encoding")), patterns):
            own = ids == channel.frame_id
            if channel.j1939 and not channel.shares_pgn and not own.any():
                own = group_of(ids) == group_of(channel.frame_id)
            signal = channel.signal
            plain = not signal.is_multiplexer and not any(
                w in signal.name.lower() for w in _BOOKKEEPING
            )
            if (plain or "signals" in stated) and np.count_nonzero(own) > 1:
                steps_s[channel.name] = np.diff(np.unique(stamps[own])) / NS
                cycles_ms.add(channel.message.cycle_time)
        # Tocsin's own modules use common ids, so their frames must have the right length too.
        lengths = np.concatenate([np.zeros(0), *(frames.length for frames in batches)])
        # A PIR module's other signals are too unlike it to share a detector.
        if "signals" not in stated:
            steps_s = {name: each for name, each in steps_s.items() if _is_pir(name)} or steps_s
        if steps_s and (dbc != BUILT_IN or (lengths == 8).any()):
            keys: Table = {"signals": list(steps_s)} | ({} if dbc == BUILT_IN else {"dbc": dbc})
            return keys | _pace(list(steps_s.values()), all(cycles_ms))
    raise UsageError(
        f"{path}: no DBC here describes its frames ({describe_ids(np.unique(ids).tolist())}); "
        "name one with --set dbc=FILE"
    )


def _pace(steps_s: list[Any], dbc_has_cycles: bool) -> Table:
    """Return the rate and the hold that messages with these steps between their frames need."""
    from tocsin_drivers.tables.rates import usual_rate_hz

    steps_s = [steps for steps in steps_s if len(steps)]
    usual_s = [float(np.median(steps)) for steps in steps_s]
    irregular = any(np.quantile(each, 0.9) > _IRREGULAR * np.median(each) for each in steps_s)
    if dbc_has_cycles or not steps_s:
        return {}
    fastest = steps_s[int(np.argmin(usual_s))]
    keys: Table = {"rate_hz": usual_rate_hz((np.cumsum([0, *fastest]) * NS).astype(np.int64))}
    if irregular:  # such frames have no rate of their own, so a round one is as good
        keys["rate_hz"] = float(f"{keys['rate_hz']:.1g}")
    if irregular or max(usual_s) > _IRREGULAR * min(usual_s):
        # Twice the longest pause so far leaves room for a longer one.
        keys["stale"] = f"{np.ceil(2 * max(steps.max() for steps in steps_s)):.0f}s"
    return keys
