"""Loopback ports that stay a test's own, even while its server is down."""

import itertools
import socket

# Linux gives out ports from 32768 on to any socket that names none. A client could get one of those
# while a test restarts its server, and the server would then find its port taken.
_CANDIDATES = itertools.cycle(range(20_000, 32_768))
_claims = []


def free_port(kind=socket.SOCK_STREAM):
    """Each port is claimed by a name in Linux's abstract namespace, against the other workers."""
    while True:
        port, claim = next(_CANDIDATES), socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0tocsin-test-port-{port}")
            with socket.socket(type=kind) as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
