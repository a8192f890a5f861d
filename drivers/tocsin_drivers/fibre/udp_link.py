"""A UDP port as a live source."""

import contextlib
import ipaddress
import select
import socket
import sys
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.datagrams import BatchReader
from tocsin_drivers.fibre.decoders import Decoders
from tocsin_drivers.fibre.packet import MAGIC
from tocsin_drivers.fibre.reassembly import compile_reassembly
from tocsin_drivers.fibre.senders import Network, Senders
from tocsin_drivers.logs import log
from tocsin_drivers.receiver import POLL_S, LinkChange
from tocsin_drivers.rejects import Reject
from tocsin_drivers.tables.options import DEFAULTS, TableOptions
from tocsin_drivers.text.decode import LineDecoder, is_text

# The socket buffer to ask for holds this much of the stream, so that a short stall of the reader
# loses nothing. It is within these bounds, in bytes. Only what waits in it takes memory.
_STALL_S = 0.5
_LEAST_BUFFER, MOST_BUFFER = 32 * 2**20, 256 * 2**20
# Linux caps SO_RCVBUF at net.core.rmem_max. Option 33, SO_RCVBUFFORCE, has no cap but needs
# privilege, so both are tried.
_BUFFER_OPTIONS = (socket.SO_RCVBUF, 33) if sys.platform == "linux" else (socket.SO_RCVBUF,)
# Packets are left to pile up for this long, if the buffer allows, and are then taken at once. A
# longer time would cost less CPU, but would delay every sample more.
_GATHER_S = 0.01


class UdpLink:
    """A `Link` that listens on a UDP port, from `senders` only if those are given."""

    def __init__(
        self,
        host: str,
        port: int,
        layout: Layout,
        counts: Counter[str],
        senders: Sequence[Network] | None = None,
        options: TableOptions = DEFAULTS,
        fields: Sequence[str | int] | None = None,
    ) -> None:
        self._address, self._counts = (host, port), counts
        lines = LineDecoder(layout, counts, options, fields)
        self._decoders = Decoders(layout, counts, options, lines)
        self.latch = lines.latch
        self._bytes_per_s = 2 * layout.width * layout.rate_hz  # at two bytes for an int16 sample
        self._buffer = min(max(_LEAST_BUFFER, round(_STALL_S * self._bytes_per_s)), MOST_BUFFER)
        self._reader = BatchReader(None if senders is None else Senders(senders))
        self._warn_if_exposed = senders is None
        self._socket: socket.socket | None = None

    @property
    def complaint(self) -> str | None:
        return self._decoders.lines.complaint

    def open(self) -> None:
        if self._bytes_per_s > self._buffer:  # it would overflow while the first packet waited
            compile_reassembly()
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
                    udp.setsockopt(socket.SOL_SOCKET, option, self._buffer)
            udp.bind(address)
            udp.setblocking(False)
            unless_bound.pop_all()
        self._socket = udp
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        # Gathering may fill only a sixteenth of the buffer, which leaves the rest for stalls.
        self._gather_s = min(_GATHER_S, granted / self._bytes_per_s / 16)
        # The warning comes if a stall of 0.2 s would overflow the buffer, and more could be
        # granted.
        if granted < min(self._buffer, 0.2 * self._bytes_per_s):
            log.warning(
                f"the UDP buffer is small for this stream; set net.core.rmem_max={MOST_BUFFER}",
                granted_bytes=granted,
            )

    def read(self) -> list[Block | LinkChange] | None:
        assert self._socket is not None
        if not self._reader.full:
            time.sleep(self._gather_s)
        datagrams = self._reader.drain(self._socket)
        if not len(datagrams.lengths):
            return [] if select.select([self._socket], [], [], POLL_S)[0] else self._decoders.idle()
        allowed = (
            np.ones(len(datagrams.lengths), bool)
            if datagrams.allowed is None
            else datagrams.allowed
        )
        marked = (datagrams.slots[:, : len(MAGIC)] == list(MAGIC)).all(axis=1)
        if (marked & allowed).any():
            return self._decoders.push_packets(datagrams)
        if refused := int(np.count_nonzero(~allowed)):
            self._counts[Reject.REFUSED_PACKETS] += refused
        slots = np.flatnonzero(allowed)
        return self._unmarked([bytes(datagrams.slots[i, : datagrams.lengths[i]]) for i in slots])

    def _unmarked(self, contents: list[bytes]) -> list[Block | LinkChange]:
        """Read datagrams that are no packets as lines. Each is whole, even with no line end."""
        # C programs often send the zero that ends a string.
        texts = [content.rstrip(b"\0") for content in contents]
        packets = self._decoders.sends_packets
        if malformed := sum(packets or not is_text(text) or not text for text in texts):
            self._counts["packets"] += malformed
            self._counts[Reject.MALFORMED_PACKETS] += malformed
        if packets or not texts:
            return self._decoders.idle() or []
        lines = [text or content for text, content in zip(texts, contents, strict=True)]
        return self._decoders.lines.push(b"\n".join([b"", *lines, b""]), time.time_ns())

    def flush(self) -> list[Block]:
        return self._decoders.flush()

    def close(self) -> None:
        udp, self._socket = self._socket, None
        if udp is not None:
            udp.close()


def _is_loopback(host: str) -> bool:
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
