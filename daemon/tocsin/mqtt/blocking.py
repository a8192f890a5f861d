"""Publishing from code that has no event loop, and can afford to wait."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import aiomqtt

from tocsin.errors import TocsinError
from tocsin.mqtt.connection import connected, explain
from tocsin.mqtt.limits import SizeLimit
from tocsin.site.broker import Mqtt

T = TypeVar("T")


@contextmanager
def publishing(broker: Mqtt) -> Iterator[Callable[[str, str, bool], None]]:
    """Gives a function of a topic, its text, and whether the broker must accept it."""
    loop = asyncio.new_event_loop()
    # The loop has its own thread, so that the connection is kept alive between events.
    threading.Thread(target=loop.run_forever, name="mqtt", daemon=True).start()

    def call(work: Coroutine[Any, Any, T]) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(work, loop).result()
        except aiomqtt.MqttError as error:
            raise TocsinError(f"cannot publish to {broker.url}: {explain(error)}") from None

    def send(topic: str, text: str, surely: bool) -> None:
        if (form := size.fit(topic, text)) is None:
            raise TocsinError(f"cannot publish {topic} to {broker.url}: {size}")
        call(client.deliver(topic, form) if surely else client.send(topic, form))

    try:
        connection = connected(broker, answers=True)
        client = call(connection.__aenter__())
        size = SizeLimit(client.limits.packet)
        try:
            yield send
        finally:
            with suppress(TocsinError):  # every alarm has been acknowledged by now
                call(connection.__aexit__(None, None, None))
    finally:
        loop.call_soon_threadsafe(loop.stop)
