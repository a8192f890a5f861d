"""Which senders a UDP source listens to."""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network

import numpy as np
from numpy.typing import NDArray

Network = IPv4Network | IPv6Network
V4_MAPPED = bytes(10) + b"\xff\xff"  # the prefix that makes an IPv4 address an IPv6 one


def parse_sender(text: object) -> Network:
    try:
        if isinstance(text, str):
            return ip_network(text.replace("[", "").replace("]", ""), strict=False)
    except ValueError:
        pass
    raise ValueError(f'{text!r} is not an IP address or network, as in "10.0.0.5" or "10.1.0.0/24"')


class Senders:
    """The networks whose datagrams are accepted.

    Everything is compared as IPv6, since a dual-stack socket reports IPv4 senders in that form.
    """

    def __init__(self, networks: Sequence[Network]) -> None:
        starts = (
            (V4_MAPPED if n.version == 4 else b"") + n.network_address.packed for n in networks
        )
        masks = (network.netmask.packed.rjust(16, b"\xff") for network in networks)
        self._starts, self._masks = (
            np.frombuffer(b"".join(each), np.uint64).reshape(-1, 2) for each in (starts, masks)
        )

    def allow(self, addresses: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """Return whether each address, given as a row of 16 bytes, is in one of the networks."""
        same = addresses.view(np.uint64)[:, None] & self._masks == self._starts
        allowed: NDArray[np.bool_] = (same[..., 0] & same[..., 1]).any(axis=1)
        return allowed
