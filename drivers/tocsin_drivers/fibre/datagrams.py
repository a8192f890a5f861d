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

from tocsin_drivers.fibre.packet import Datagrams

_SLOTS = 256
_SLOT_BYTES = 65_536 + 64  # the odd cache line keeps the slots out of each other's cache sets
_RECVMMSG = (
    getattr(ctypes.CDLL(None, use_errno=True), "recvmmsg", None)
    if sys.platform == "linux"
    else None
)


class _Iovec(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Msghdr(ctypes.Structure):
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
    _fields_ = (("header", _Msghdr), ("length", ctypes.c_uint))


class Inbox:
    def __init__(self) -> None:
        self._slots = np.empty((_SLOTS, _SLOT_BYTES), np.uint8)
        self._vectors = (_Iovec * _SLOTS)(
            *(_Iovec(slot.ctypes.data, _SLOT_BYTES) for slot in self._slots)
        )
        self._messages = (_Mmsghdr * _SLOTS)()
        for message, vector in zip(self._messages, self._vectors, strict=True):
            message.header.iov, message.header.iov_count = ctypes.addressof(vector), 1
        words = np.frombuffer(memoryview(self._messages), np.uint32).reshape(_SLOTS, -1)
        self._lengths = words[:, _Mmsghdr.length.offset // 4]
        self.full = False  # so more may be waiting

    def drain(self, udp: socket.socket) -> Datagrams:
        """What a non-blocking socket holds. It is good until the next call."""
        count = 0
        if _RECVMMSG is None:
            with contextlib.suppress(BlockingIOError):
                while count < _SLOTS:
                    self._lengths[count] = udp.recv_into(self._slots[count].data)
                    count += 1
        elif (count := _RECVMMSG(udp.fileno(), self._messages, _SLOTS, 0, None)) < 0:
            if (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
                raise OSError(code, os.strerror(code))
            count = 0
        self.full = count == _SLOTS
        return Datagrams(self._slots[:count], self._lengths[:count].astype(np.int64))
