"""Publishing from code that has no event loop, and can afford to wait."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import aiomqtt

from tocsin.engine.events import Payload, to_json
from tocsin.errors import TocsinError
from tocsin.mqtt.connection import new_client
from tocsin.site.values import Broker

T = TypeVar("T")


@contextmanager
def publishing(broker: Broker, site: str) -> Iterator[Callable[[Payload], None]]:
    """Alarms and scores only: the retained topics belong to the site's daemon."""
    loop = asyncio.new_event_loop()
    # The loop has its own thread, so that the connection is kept alive between events.
    threading.Thread(target=loop.run_forever, name="mqtt", daemon=True).start()

    def call(work: Coroutine[Any, Any, T]) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(work, loop).result()
        except aiomqtt.MqttError as error:
            raise TocsinError(f"cannot publish to {broker}: {error}") from None

    async def connect() -> aiomqtt.Client:
        return await new_client(broker).__aenter__()

    def send(payload: Payload) -> None:
        if (kind := payload["type"]) in ("alarm", "score"):
            topic = f"tocsin/{site}/{kind}/{payload['detector']}"
            call(client.publish(topic, to_json(payload), qos=int(kind == "alarm")))

    try:
        client = call(connect())
        try:
            yield send
        finally:
            with suppress(TocsinError):  # every alarm has been acknowledged by now
                call(client.__aexit__(None, None, None))
    finally:
        loop.call_soon_threadsafe(loop.stop)
