"""Events to their topics, through any outage of the broker."""

import asyncio
from collections import Counter, deque

import aiomqtt
import structlog

from tocsin.engine.events import Payload, to_json
from tocsin.mqtt.connection import stay_connected
from tocsin.site.values import Broker
from tocsin.stopping import wait_for_any

log = structlog.get_logger()

MOST_ALARMS = 100_000  # waiting for the broker
_MOST_SCORES = 1000


class Publisher:
    """`submit` never waits. Alarms queue in order, states keep their newest, scores may drop."""

    def __init__(self, broker: Broker, site: str, client_id: str) -> None:
        self._prefix = f"tocsin/{site}/"
        self._alarms: deque[tuple[str, str]] = deque()
        self._scores: deque[tuple[str, str]] = deque()
        self._retained: dict[str, str] = {}
        self._stale: dict[str, None] = {}  # retained topics to send, in order
        self._work = asyncio.Event()
        self._closing = False
        self._connected = False
        self.dropped: Counter[str] = Counter()
        will = aiomqtt.Will(self._prefix + "status", "offline", 1, retain=True)
        connection = stay_connected(broker, self._session, identifier=client_id, will=will)
        self._task = asyncio.create_task(connection)

    def submit(self, payload: Payload) -> None:
        kind = payload["type"]
        topic = f"{kind}/{payload['source' if kind == 'health' else 'detector']}"
        if kind in ("state", "health"):
            self.retain(topic, to_json(payload))
            return
        queue, most = (
            (self._alarms, MOST_ALARMS) if kind == "alarm" else (self._scores, _MOST_SCORES)
        )
        if len(queue) >= most:
            del queue[1]  # the first may be on its way
            self.dropped[kind] += 1
            if kind == "alarm":
                log.error("the queue for the broker is full; an old alarm event was dropped")
        queue.append((topic, to_json(payload)))
        self._work.set()

    def retain(self, topic: str, text: str) -> None:
        self._retained[topic] = text
        self._stale.pop(topic, None)
        self._stale[topic] = None
        self._work.set()

    async def close(self, wait_s: float) -> int:
        """Send what is left, and `offline`. Returns how many alarm events did not get through."""
        self.retain("status", "offline")
        self._closing = True
        self._work.set()
        if self._connected or self._alarms:
            await asyncio.wait([self._task], timeout=wait_s)
        self._task.cancel()
        await asyncio.wait([self._task], timeout=0.5)
        return len(self._alarms)

    async def _session(self, client: aiomqtt.Client) -> None:
        self._stale = dict.fromkeys(self._retained) | self._stale  # the broker may have lost them
        self.dropped["score"] += len(self._scores)
        self._scores.clear()
        self._connected = True
        # A publish does not notice a lost connection until it times out, but a reader does.
        try:
            await wait_for_any(self._send(client), _until_lost(client))
        finally:
            self._connected = False

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            if self._alarms:
                topic, text = self._alarms[0]
                await client.publish(self._prefix + topic, text, qos=1)
                self._alarms.popleft()
            elif self._scores:
                topic, text = self._scores.popleft()
                await client.publish(self._prefix + topic, text)
            elif self._stale:
                del self._stale[topic := next(iter(self._stale))]
                await client.publish(self._prefix + topic, self._retained[topic], 1, retain=True)
            elif self._closing:
                return
            else:
                self._work.clear()
                await self._work.wait()


async def _until_lost(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass
