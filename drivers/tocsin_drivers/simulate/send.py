"""Playing simulated signals onto a live bus, at their own pace."""

import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import serial
from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus.transmit import transmitter
from tocsin_drivers.fibre.framing import frame
from tocsin_drivers.fibre.packet import encode_packets
from tocsin_drivers.simulate.room import module_frames

Sender = Callable[[Block], None]


class Scene(Protocol):
    """A simulator, which gives the samples of one source."""

    rate_hz: float

    def draw(self, rows: int) -> NDArray[Any]:
        """Return the next rows, as `[time, channel]`."""


class NamedScene(Scene, Protocol):
    """A simulator whose channels have names."""

    @property
    def names(self) -> tuple[str, ...]: ...


def scene_blocks(scene: Scene, seconds: float, origin_ns: int, block_s: float) -> Iterator[Block]:
    """Yield `seconds` of a scene as one stream, in blocks of about `block_s` each."""
    rows, step = round(seconds * scene.rate_hz), max(1, round(block_s * scene.rate_hz))
    for first in range(0, rows, step):
        yield Block(origin_ns, first, scene.rate_hz, scene.draw(min(step, rows - first)))


def play(blocks: Iterable[Block], send: Sender, stop: threading.Event | None = None) -> None:
    """Send each block when its last sample would have been taken."""
    stop = stop or threading.Event()
    began = time.monotonic()
    for block in blocks:
        if stop.wait(began + (block.end_ns - block.origin_ns) / NS - time.monotonic()):
            return
        send(block)


@contextmanager
def can_sender(interface: str, channel: str, *, allow_real: bool = False) -> Iterator[Sender]:
    with transmitter(interface, channel, allow_real=allow_real) as transmit:

        def send(block: Block) -> None:
            frames = module_frames(block.samples, block.first_row, block.origin_ns)
            for message in frames.messages():
                transmit(message)

        yield send


@contextmanager
def udp_sender(host: str, port: int) -> Iterator[Sender]:
    family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as udp:

        def send(block: Block) -> None:
            # Large datagrams keep the packet rate of a wide fibre low. These still fit a jumbo
            # frame.
            for packet in encode_packets(block, 8000):
                udp.sendto(packet, address)

        yield send


@contextmanager
def serial_sender(port: str, baud: int) -> Iterator[Sender]:
    with serial.Serial(port, baud) as line:

        def send(block: Block) -> None:
            line.write(b"".join(map(frame, encode_packets(block))))

        yield send
