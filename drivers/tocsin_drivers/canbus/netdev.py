"""What Linux says a network interface is.

Only netlink tells a vcan from a real adapter: anything can be renamed `vcan0`, and slcan is under
/sys/devices/virtual too.
"""

import os
import socket
import struct
from dataclasses import dataclass

_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
_LINK = struct.Struct("=BxHiII")  # ifinfomsg: family, hardware type, index, flags, change
_ATTRIBUTE = struct.Struct("=HH")  # rtattr: length, type
# These numbers, and their names, are those of the kernel's headers.
_RTM_NEWLINK, _RTM_GETLINK, _NLM_F_REQUEST = 16, 18, 1
_IFLA_LINKINFO, _IFLA_INFO_KIND, _NLA_TYPE_MASK = 18, 1, 0x3FFF
_ARPHRD_CAN, _IFF_UP = 280, 1


@dataclass(frozen=True, slots=True)
class Netdev:
    """What the kernel reports about one network interface."""

    kind: str  # as in `ip link add type KIND`; empty where the driver gives none
    is_can: bool
    is_up: bool


def find_netdev(name: str) -> Netdev | None:
    """Ask the kernel about an interface. Returns None if there is none of that name."""
    try:
        index = socket.if_nametoindex(name)
    except (OSError, ValueError):
        return None
    header = _HEADER.pack(_HEADER.size + _LINK.size, _RTM_GETLINK, _NLM_F_REQUEST, 1, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.settimeout(5)  # the kernel answers at once, so this only guards against a hang
        kernel.sendto(header + _LINK.pack(socket.AF_UNSPEC, 0, index, 0, 0), (0, 0))
        return parse_netdev(kernel.recv(2**16))


def parse_netdev(reply: bytes) -> Netdev:
    """Read the kernel's reply to RTM_GETLINK, and raise OSError if it is an error."""
    length, message_type, *_ = _HEADER.unpack_from(reply)
    if message_type != _RTM_NEWLINK:
        code = -struct.unpack_from("=i", reply, _HEADER.size)[0]
        raise OSError(code, os.strerror(code))
    _, hardware, _, flags, _ = _LINK.unpack_from(reply, _HEADER.size)
    link_info = _attribute(reply[_HEADER.size + _LINK.size : length], _IFLA_LINKINFO)
    kind = _attribute(link_info, _IFLA_INFO_KIND).rstrip(b"\0").decode()
    return Netdev(kind, hardware == _ARPHRD_CAN, bool(flags & _IFF_UP))


def _attribute(attributes: bytes, wanted: int) -> bytes:
    """Return the content of the netlink attribute of the wanted type, or nothing if absent."""
    at = 0
    while at + _ATTRIBUTE.size <= len(attributes):
        length, kind = _ATTRIBUTE.unpack_from(attributes, at)
        if kind & _NLA_TYPE_MASK == wanted:
            return attributes[at + _ATTRIBUTE.size : at + length]
        at += max(_ATTRIBUTE.size, -(-length // 4) * 4)  # attributes are padded to four bytes
    return b""
