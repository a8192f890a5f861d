"""Connecting to a broker, again and again."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import aiomqtt
from aiomqtt import ProtocolVersion

from tocsin.errors import UsageError
from tocsin.faults import ActiveFaults
from tocsin.mqtt.client import Client, Unanswered
from tocsin.site.broker import Mqtt
from tocsin_drivers.logs import log

TIMEOUT_S = 5.0  # a broker that takes longer to answer is taken as frozen
_KEEPALIVE_S = 10  # the broker sends the will after one and a half of these without a packet
# The first wait before reconnecting, and the longest. Both are short, since alarms may be waiting.
_RETRY_S = (0.1, 2.0)
_UNSUPPORTED_VERSION = (1, 132)  # the CONNACK codes for it in MQTT 3.1.1 and in MQTT 5


@asynccontextmanager
async def connected(
    broker: Mqtt, *, answers: bool = False, **options: Any
) -> AsyncIterator[Client]:
    """With `answers`, by MQTT 5 where the broker has it, so that a refusal can be told."""
    # Files are read for each connection, so that a renewed certificate needs no restart.
    access = await asyncio.to_thread(broker.access)

    def new_client(protocol: ProtocolVersion, **options: Any) -> Client:
        """One for each connection: a reused client resends publishes that have already failed."""
        return Client(
            broker.url.address.host,
            broker.url.address.port,
            protocol=protocol,
            timeout=TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            max_queued_incoming_messages=100_000,
            # Without it, an alarm that follows a score waits 40 ms for an acknowledgement.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **access._asdict(),
            **options,
        )

    # The trial connection has no will, since some older brokers fail on one of MQTT 5.
    modern = answers and await _speaks_5(partial(new_client, identifier=options.get("identifier")))
    async with new_client(
        ProtocolVersion.V5 if modern else ProtocolVersion.V311, **options
    ) as client:
        if answers and not modern:
            log.info("this broker lacks MQTT 5, so it cannot say if it refuses an alarm")
        yield client


async def _speaks_5(new_client: Callable[[ProtocolVersion], Client]) -> bool:
    """A broker that ignores MQTT 5 twice, and answers 3.1.1 in between, is taken to lack it."""
    for first_try in (True, False):
        try:
            async with new_client(ProtocolVersion.V5):
                return True
        except Unanswered:
            if first_try:
                async with new_client(ProtocolVersion.V311):
                    pass
        except aiomqtt.MqttCodeError as error:
            if error.rc not in _UNSUPPORTED_VERSION:
                raise
            break
    return False


async def stay_connected(
    broker: Mqtt,
    session: Callable[[Client], Awaitable[None]],
    faults: ActiveFaults | None = None,
    **options: Any,
) -> None:
    """Run `session` on one connection after another, until it returns."""
    wait_s, faults = _RETRY_S[0], faults or ActiveFaults()
    while True:
        began = asyncio.get_running_loop().time()
        try:
            async with connected(broker, **options) as client:
                faults.clear("broker")
                log.info("connected to the broker", broker=str(broker.url))
                await session(client)
                return
        except (aiomqtt.MqttError, UsageError) as error:
            faults.report("broker", f"no broker at {broker.url}; retrying: {explain(error)}")
        if asyncio.get_running_loop().time() - began > 2 * _RETRY_S[1]:
            wait_s = _RETRY_S[0]
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, _RETRY_S[1])


def explain(error: Exception) -> str:
    if getattr(error, "rc", 0) in (4, 5, 134, 135):
        return f"it refuses this user name, password or certificate ({error})"
    return str(error).replace("Disconnected during message iteration", "the connection was lost")
