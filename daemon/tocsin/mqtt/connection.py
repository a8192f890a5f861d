"""Connecting to a broker, again and again."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any

import aiomqtt
import structlog

from tocsin.site.values import Broker

log = structlog.get_logger()

TIMEOUT_S = 5.0
_KEEPALIVE_S = 10
_RETRY_S = (0.1, 2.0)  # the first wait, and the longest


def new_client(broker: Broker, **options: Any) -> aiomqtt.Client:
    """One for each connection: a reused client resends publishes that have already failed."""
    return aiomqtt.Client(
        *broker.address,
        username=broker.username,
        password=broker.password,
        tls_context=ssl.create_default_context() if broker.tls else None,
        timeout=TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        max_queued_incoming_messages=100_000,
        # Without it, an alarm that follows a score waits 40 ms for an acknowledgement.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )


async def stay_connected(
    broker: Broker, session: Callable[[aiomqtt.Client], Awaitable[None]], **options: Any
) -> None:
    """Run `session` on one connection after another, until it returns."""
    wait_s, reported = _RETRY_S[0], None
    while True:
        try:
            async with new_client(broker, **options) as client:
                log.info("connected to the broker", broker=str(broker))
                wait_s, reported = _RETRY_S[0], None
                await session(client)
                return
        except aiomqtt.MqttError as error:
            if str(error) != reported:
                reported = str(error)
                log.warning("no broker; retrying", broker=str(broker), cause=reported)
        task = asyncio.current_task()
        if task and task.cancelling():  # a failing disconnect can swallow the cancellation
            raise asyncio.CancelledError
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, _RETRY_S[1])
