"""Receiving many datagrams with one call.

A full-scale fibre sends 15,000 a second. With a call for each, the reader would queue for the
interpreter's lock 15,000 times a second too, and lose packets whenever another thread was busy.
"""

import contextlib
import ctypes
import errno
import os
import socket
import sys

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.fibre.packet import Datagrams
from tocsin_drivers.fibre.senders import V4_MAPPED, Senders

_SLOTS = 256  # datagrams per call; more would save calls, but each slot takes 64 KiB
# A slot fits any datagram. The extra cache line keeps the slots' starts out of each other's cache
# sets.
_SLOT_BYTES = 65_536 + 64
_NAME_BYTES = 28  # the size of a sockaddr_in6, the larger kind of sender's address
# Where the IP address lies within a sockaddr of each family.
_ADDRESS_AT = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}
# Python's socket module lacks recvmmsg(2), so it is called in the C library where that has it.
_RECVMMSG = (
    getattr(ctypes.CDLL(None, use_errno=True), "recvmmsg", None)
    if sys.platform == "linux"
    else None
)


class _Iovec(ctypes.Structure):
    """C's `struct iovec`, which points to the buffer for one datagram."""

    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Msghdr(ctypes.Structure):
    """C's `struct msghdr`, which says where to put a datagram and its sender's address."""

    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("iov", ctypes.c_void_p),
        ("iov_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Mmsghdr(ctypes.Structure):
    """C's `struct mmsghdr`: a `msghdr`, and the number of bytes that were received into it."""

    _fields_ = (("header", _Msghdr), ("length", ctypes.c_uint))


class BatchReader:
    """Reads a socket's waiting datagrams into buffers that are allocated once and reused."""

    def __init__(self, senders: Senders | None = None) -> None:
        self._senders = senders
        self._names = np.zeros((_SLOTS, _NAME_BYTES), np.uint8)
        self._slots = np.empty((_SLOTS, _SLOT_BYTES), np.uint8)
        self._vectors = (_Iovec * _SLOTS)(
            *(_Iovec(slot.ctypes.data, _SLOT_BYTES) for slot in self._slots)
        )
        self._messages = (_Mmsghdr * _SLOTS)()
        for message, vector, name in zip(self._messages, self._vectors, self._names, strict=True):
            message.header.name = name.ctypes.data if senders else None
            message.header.iov, message.header.iov_count = ctypes.addressof(vector), 1
        # The length fields are viewed as arrays, so that no Python loop has to visit each message.
        words = np.frombuffer(memoryview(self._messages), np.uint32).reshape(_SLOTS, -1)
        self._lengths = words[:, _Mmsghdr.length.offset // 4]
        self._name_lengths = words[:, _Msghdr.name_length.offset // 4]
        self.full = False  # whether the last call filled every slot, so that more may be waiting

    def drain(self, udp: socket.socket) -> Datagrams:
        """Return the datagrams that wait on a non-blocking socket, up to `_SLOTS` of them.

        The next call overwrites their content.
        """
        count = self._receive_each(udp) if _RECVMMSG is None else self._receive_all(udp)
        self.full = count == _SLOTS
        allowed = self._senders.allow(self._addresses(udp, count)) if self._senders else None
        return Datagrams(self._slots[:count], self._lengths[:count].astype(np.int64), allowed)

    def _receive_all(self, udp: socket.socket) -> int:
        """Fill the slots with one system call, and return how many were filled."""
        assert _RECVMMSG is not None
        self._name_lengths[:] = _NAME_BYTES  # the kernel overwrites them
        count: int = _RECVMMSG(udp.fileno(), self._messages, _SLOTS, 0, None)
        if count < 0 and (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise OSError(code, os.strerror(code))
        return max(count, 0)

    def _receive_each(self, udp: socket.socket) -> int:
        """Fill the slots with one call for each datagram, on systems without `recvmmsg`."""
        count = 0
        with contextlib.suppress(BlockingIOError):
            while count < _SLOTS:
                self._lengths[count], sender = udp.recvfrom_into(self._slots[count].data)
                if self._senders:
                    address = socket.inet_pton(udp.family, sender[0].partition("%")[0])
                    self._names[count, _ADDRESS_AT[udp.family]] = list(address)
                count += 1
        return count

    def _addresses(self, udp: socket.socket, count: int) -> NDArray[np.uint8]:
        """Return each sender's address as the 16 bytes of IPv6, to which IPv4 is mapped."""
        given = self._names[:count, _ADDRESS_AT[udp.family]]
        addresses = np.empty((count, 16), np.uint8)
        addresses[:, : len(V4_MAPPED)] = np.frombuffer(V4_MAPPED, np.uint8)
        addresses[:, -given.shape[1] :] = given
        return addresses
