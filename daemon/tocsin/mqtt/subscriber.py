"""Following a site's topics."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Sequence

import aiomqtt

from tocsin.events import Payload
from tocsin.mqtt.connection import stay_connected
from tocsin.site.broker import Mqtt
from tocsin_drivers.logs import log


async def follow(
    broker: Mqtt,
    site: str,
    kinds: Sequence[str],
    show: Callable[[Payload], Awaitable[None] | None],
    *,
    client_id: str | None = None,
    subscribed: asyncio.Event | None = None,
) -> None:
    """Until cancelled. With a `client_id`, the broker keeps alarms while the subscriber is away."""

    async def session(client: aiomqtt.Client) -> None:
        topics = ["status", *(f"{kind}/+" for kind in kinds)]
        await client.subscribe([(f"tocsin/{site}/{topic}", 1) for topic in topics])
        log.info("watching", topic=f"tocsin/{site}/#")
        if subscribed:
            subscribed.set()
        async for message in client.messages:
            topic, text = str(message.topic), message.payload.decode(errors="replace")
            if not text:  # a retained topic is being removed
                continue
            if topic.count("/") == 2:
                report = log.info if text == "online" else log.warning
                report(f"the daemon is {text}", site=topic.split("/")[1])
            elif (payload := _event(text)) is None:
                log.warning("not a Tocsin event", topic=topic)
            elif payload["type"] in kinds:  # a kept session may hold other subscriptions
                await (show(payload) or asyncio.sleep(0))

    await stay_connected(broker, session, identifier=client_id, clean_session=client_id is None)


def _event(text: str) -> Payload | None:
    try:
        payload = json.loads(text)
        json.dumps(payload, allow_nan=False)
    except (ValueError, RecursionError):
        return None
    return payload if isinstance(payload, dict) and {"type", "time"} <= payload.keys() else None
