"""The two transports that carry Tocsin's fibre packets: UDP and a serial line."""

import contextlib
import ipaddress
import select
import socket
import sys
import time
from collections import Counter
from collections.abc import Sequence

import serial

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.datagrams import BatchReader
from tocsin_drivers.fibre.framing import Deframer
from tocsin_drivers.fibre.packet import Datagrams
from tocsin_drivers.fibre.senders import Network, Senders
from tocsin_drivers.logs import log
from tocsin_drivers.receiver import POLL_S

# The socket buffer to ask for, in bytes. It holds about a quarter of a second of 20,000 int16
# channels at 3 kHz, so that a short stall of the reader loses nothing.
RECEIVE_BUFFER = 32 * 2**20
# Linux caps SO_RCVBUF at net.core.rmem_max. Option 33, SO_RCVBUFFORCE, has no cap but needs
# privilege, so both are tried.
_BUFFER_OPTIONS = (socket.SO_RCVBUF, 33) if sys.platform == "linux" else (socket.SO_RCVBUF,)
# Packets are left to pile up for this long, if the buffer allows, and are then taken at once. A
# longer time would cost less CPU, but would delay every sample more.
_GATHER_S = 0.01


class UdpLink:
    """A `Link` that listens for packets on a UDP port, from `senders` only if those are given."""

    def __init__(
        self,
        host: str,
        port: int,
        layout: Layout,
        counts: Counter[str],
        senders: Sequence[Network] | None = None,
    ) -> None:
        self._address = (host, port)
        self._assembler = Assembler(layout, counts)
        self._bytes_per_s = 2 * layout.width * layout.rate_hz  # at two bytes for an int16 sample
        self._reader = BatchReader(None if senders is None else Senders(senders))
        self._warn_if_exposed = senders is None
        self._socket: socket.socket | None = None

    def open(self) -> None:
        family, kind, _, _, address = socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)[0]
        if self._warn_if_exposed and not _is_loopback(str(address[0])):
            self._warn_if_exposed = False
            log.warning(
                "anyone who can reach this UDP port can feed the detector; set `senders`",
                host=self._address[0],
                port=self._address[1],
            )
        with contextlib.ExitStack() as unless_bound:
            udp = unless_bound.enter_context(socket.socket(family, kind))
            for option in _BUFFER_OPTIONS:
                with contextlib.suppress(OSError):
                    udp.setsockopt(socket.SOL_SOCKET, option, RECEIVE_BUFFER)
            udp.bind(address)
            udp.setblocking(False)
            unless_bound.pop_all()
        self._socket = udp
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        # Gathering may fill only a sixteenth of the buffer, which leaves the rest for stalls.
        self._gather_s = min(_GATHER_S, granted / self._bytes_per_s / 16)
        # The warning comes if a stall of 0.2 s would overflow the buffer, and more could be
        # granted.
        if granted < min(RECEIVE_BUFFER, 0.2 * self._bytes_per_s):
            log.warning(
                f"the UDP buffer is small for this stream; set net.core.rmem_max={RECEIVE_BUFFER}",
                granted_bytes=granted,
            )

    def read(self) -> list[Block] | None:
        assert self._socket is not None
        if not self._reader.full:
            time.sleep(self._gather_s)
        datagrams = self._reader.drain(self._socket)
        if len(datagrams.lengths):
            return self._assembler.push(datagrams, time.monotonic())
        return [] if select.select([self._socket], [], [], POLL_S)[0] else None

    def flush(self) -> list[Block]:
        return self._assembler.flush(time.monotonic())

    def close(self) -> None:
        udp, self._socket = self._socket, None
        if udp is not None:
            udp.close()


def _is_loopback(host: str) -> bool:
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


class SerialLink:
    """A `Link` that reads framed packets from a serial port."""

    def __init__(self, port: str, baud: int, layout: Layout, counts: Counter[str]) -> None:
        self._port = serial.Serial(baudrate=baud, timeout=POLL_S, exclusive=True)
        self._port.port = port
        self._deframer = Deframer(counts)
        self._assembler = Assembler(layout, counts)

    def open(self) -> None:
        self._port.open()

    def read(self) -> list[Block] | None:
        data = self._port.read(max(1, self._port.in_waiting))
        if not data:
            return None
        packets = self._deframer.push(data)
        return self._assembler.push(Datagrams.of(packets), time.monotonic()) if packets else []

    def flush(self) -> list[Block]:
        return self._assembler.flush(time.monotonic())

    def close(self) -> None:
        self._port.close()
