"""A small broker on loopback, for the demo."""

import socket
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from tocsin.site.values import Address, Broker


def free_port(kind: socket.SocketKind = socket.SOCK_STREAM) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[Broker | None]:
    """None without the `demo` extra."""
    try:
        import amqtt.broker
    except ImportError:
        yield None
        return
    address = Address("127.0.0.1", free_port())
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": str(address)}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    with warnings.catch_warnings(action="ignore"):
        server = amqtt.broker.Broker(settings)
    await server.start()
    try:
        yield Broker(address)
    finally:
        await server.shutdown()
