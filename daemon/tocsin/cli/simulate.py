"""`tocsin simulate`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.progress import progress
from tocsin.errors import UsageError
from tocsin.site.values import parse_address, parse_duration
from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus.logs import write_log
from tocsin_drivers.simulate import fence, room, send
from tocsin_drivers.simulate.scene import Happening
from tocsin_drivers.tables import write_npy

LOG_ORIGIN_NS = 1_767_225_600 * NS  # 2026-01-01, so that a seed always gives the same file


@dataclass(frozen=True, slots=True)
class Fibre:
    channels: int
    rate_hz: float
    baud: int


def simulate(
    name: str,
    out: Path | None,
    to: str | None,
    duration: str,
    events: list[str],
    seed: int,
    fibre: Fibre,
    allow_real: bool = False,
) -> None:
    if (out is None) == (to is None):
        raise UsageError("give either --out FILE or --to BUS")
    seconds = option("--duration", parse_duration, duration)
    kinds = room.KINDS if name == "room" else fence.KINDS
    parse = partial(_happening, kinds=kinds, seconds=seconds, metres=fibre.channels - 1)
    happenings = [option("--event", parse, text) for text in events]
    scene: send.Scene = (
        room.Room(seed, happenings)
        if name == "room"
        else fence.Fence(seed, happenings, channels=fibre.channels, rate_hz=fibre.rate_hz)
    )
    with progress("Simulating", round(seconds * scene.rate_hz)) as advance:
        if to is not None:
            with _sender(name, to, fibre.baud, allow_real) as sender:
                blocks = send.scene_blocks(scene, seconds, time.time_ns(), 0.01)
                send.play(_counted(blocks, advance), sender)
        elif out is not None:
            blocks = send.scene_blocks(scene, seconds, LOG_ORIGIN_NS, 60 if name == "room" else 0.1)
            _write(name, out, round(seconds * scene.rate_hz), _counted(blocks, advance))
            print(f"Wrote {out}.", file=sys.stderr)


def _happening(text: str, kinds: dict[str, float], seconds: float, metres: float) -> Happening:
    kind, _, rest = text.partition("@")
    when, _, where = rest.partition("@")
    start, _, length = when.partition("+")
    if kind not in kinds or not start:
        raise ValueError(f"{text!r} is not KIND@START, with a kind among {', '.join(kinds)}")
    start_s = parse_duration(start, allow_zero=True)
    if start_s >= seconds:
        raise ValueError(f"{text!r} starts after the end; lengthen --duration")
    position = float(where.removesuffix("m")) if where else 0 if kind == "train" else metres / 2
    if not 0 <= position <= metres:
        raise ValueError(f"{text!r} is off the fibre, which runs from 0 to {metres:g} m")
    return Happening(kind, start_s, parse_duration(length) if length else kinds[kind], position)


def _counted(blocks: Iterator[Block], advance: Callable[[float], None]) -> Iterator[Block]:
    for block in blocks:
        yield block
        advance(len(block.samples))


def _sender(name: str, to: str, baud: int, allow_real: bool) -> AbstractContextManager[send.Sender]:
    if name == "room":
        return send.can_sender("socketcan", to, allow_real=allow_real)
    if to.startswith("udp://"):
        return send.udp_sender(*option("--to", parse_address, to.removeprefix("udp://")))
    if not Path(to).is_char_device():
        raise UsageError(f"--to: {to!r} is neither udp://HOST:PORT nor a serial device")
    return send.serial_sender(to, baud)


def _write(name: str, path: Path, rows: int, blocks: Iterator[Block]) -> None:
    if not path.parent.is_dir():
        raise UsageError(f"--out: there is no folder {path.parent}")
    if path.suffix.lower() == ".npy":
        write_npy(path, rows, (block.samples for block in blocks))
    elif name == "room":
        write_log(path, (room.module_frames(b.samples, b.first_row, b.origin_ns) for b in blocks))
    else:
        raise UsageError("--out: a fence is written as a .npy table")
