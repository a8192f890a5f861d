"""Events to their topics, through any outage of the broker."""

import asyncio
import contextlib
from collections import Counter, deque
from collections.abc import Container
from typing import Protocol

import aiomqtt

from tocsin.events import Event, Health, Score, State, to_json
from tocsin.faults import ActiveFaults
from tocsin.mqtt.client import Client, Refused
from tocsin.mqtt.connection import stay_connected
from tocsin.site.broker import Mqtt
from tocsin.stopping import wait_for_any

_MOST_SCORES = 1000  # that wait for a slow broker; older ones would be of no use to anybody
_ASK_AGAIN_S = 2.0  # after a refusal, so that a mended ACL takes effect without a restart


class Alarms(Protocol):
    """What the publisher needs of the outbox."""

    def __len__(self) -> int: ...

    async def first(self, but: Container[str]) -> tuple[str, int, str] | None: ...

    def settle(self, detector: str, seq: int) -> None: ...


def message_of(event: Event) -> tuple[str, str]:
    """The topic that an event goes to, and its text."""
    subject = event.source if isinstance(event, Health) else event.detector
    return f"tocsin/{event.site}/{event.type}/{subject}", to_json(event.to_dict())


class Publisher:
    """Takes events without making its caller wait, and sends them when the broker allows.

    Alarms go first and in order. Only the newest of each state is sent, and scores may be dropped.
    """

    def __init__(self, site: str, client_id: str, alarms: Alarms, faults: ActiveFaults) -> None:
        self._prefix, self._client_id = f"tocsin/{site}/", client_id
        self._alarms, self._faults = alarms, faults
        self._scores: deque[tuple[str, str]] = deque()
        self._retained: dict[str, str] = {}
        self._stale: dict[str, None] = {}  # retained topics to send, in order
        self._refused: dict[str, float] = {}  # topics, and when to try them again
        self._work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._hangups: Counter[str] = Counter()  # connections lost in a row over each topic
        self._online = self._closing = False
        self._status: str | None = None  # what this connection last published on `status`
        self.connected = False
        self.dropped_scores = 0

    def open(self, broker: Mqtt) -> None:
        self._closing, self._broker = False, broker
        will = aiomqtt.Will(self._prefix + "status", "offline", 1, retain=True)
        options = {"answers": True, "identifier": self._client_id, "will": will}
        self._task = asyncio.create_task(
            stay_connected(broker, self._session, self._faults, **options)
        )

    async def close(self, wait_s: float) -> None:
        """Send what is left, and `offline`. If that takes too long, the will says it."""
        task, self._task, self._closing = self._task, None, True
        if task is None:
            return
        self._work.set()
        if self.connected or len(self._alarms):
            await asyncio.wait([task], timeout=wait_s)
        task.cancel()
        await asyncio.wait([task], timeout=0.3)
        for part in ("broker", *self._refused):
            self._faults.forget(part)
        self._refused.clear()

    def check(self) -> None:
        """Raise what ended the sending. A daemon that cannot send must not look alive."""
        if self._task and self._task.done():
            self._task.result()

    def submit(self, event: Event) -> None:
        """An alarm only wakes the sender, since it is in the outbox already."""
        if isinstance(event, State | Health):
            self.retain(*message_of(event))
        elif isinstance(event, Score) and self._task:
            if self.connected and len(self._scores) < _MOST_SCORES:
                self._scores.append(message_of(event))
            else:
                self.dropped_scores += 1
        self._work.set()

    @property
    def topics(self) -> frozenset[str]:
        """The topics that are retained, or are yet to be removed."""
        return frozenset(self._retained)

    def go_online(self) -> None:
        self._online = True
        self._work.set()

    def retain(self, topic: str, text: str) -> None:
        """Empty text removes the topic."""
        self._retained[topic] = text
        self._stale.pop(topic, None)
        self._stale[topic] = None
        self._work.set()

    def _send_all_again(self) -> None:
        """Others' topics first: Home Assistant must know an entity before it gets its state."""
        topics = self._retained.keys() - self._stale.keys()
        order = sorted([*sorted(topics), *self._stale], key=lambda t: t.startswith(self._prefix))
        self._stale, self._status = dict.fromkeys(order), None
        self._work.set()

    async def _session(self, client: Client) -> None:
        self._send_all_again()  # the broker may have lost them
        # Some brokers refuse by hanging up. Then the other topics must get their turn first.
        later = asyncio.get_running_loop().time() + _ASK_AGAIN_S
        self._refused = dict.fromkeys(self._refused, 0.0)
        self._refused |= {topic: later for topic, times in self._hangups.items() if times > 1}
        self.connected = True
        # A publish does not notice a lost connection until it times out, but a reader does.
        try:
            await wait_for_any(self._send(client), self._listen(client))
        finally:
            self.connected = False
            self.dropped_scores += len(self._scores)
            self._scores.clear()

    async def _listen(self, client: Client) -> None:
        if self._broker.home_assistant:
            await client.subscribe(f"{self._broker.discovery_prefix}/status")
        async for message in client.messages:
            if message.payload == b"online" and not message.retain:
                self._send_all_again()

    async def _send(self, client: Client) -> None:
        while True:
            self._work.clear()
            if await self._send_one(client):
                continue
            if self._closing:
                await self._deliver(client, self._prefix + "status", "offline", retain=True)
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(
                    _ASK_AGAIN_S if self._refused or len(self._alarms) else None
                ):
                    await self._work.wait()

    async def _send_one(self, client: Client) -> bool:
        now, lanes = asyncio.get_running_loop().time(), self._prefix + "alarm/"
        barred = {topic for topic, until in self._refused.items() if until > now}
        if alarm := await self._alarms.first(but={topic.removeprefix(lanes) for topic in barred}):
            detector, seq, text = alarm
            if await self._deliver(client, lanes + detector, text):
                self._alarms.settle(detector, seq)
        elif topic := next((topic for topic in self._stale if topic not in barred), None):
            del self._stale[topic]
            if not await self._deliver(client, topic, self._retained[topic], retain=True):
                self._stale[topic] = None
            elif not self._retained[topic] and topic not in self._stale:
                del self._retained[topic]
        elif (status := self._status_due()) and self._prefix + "status" not in barred:
            if await self._deliver(client, self._prefix + "status", status, retain=True):
                self._status = status
        elif self._scores:
            await client.publish(*self._scores.popleft())
        else:
            return False
        return True

    def _status_due(self) -> str | None:
        """`online` says that the retained states are true, so it waits for them."""
        untrue = any(topic.startswith(self._prefix + "state/") for topic in self._stale)
        status = "offline" if untrue else "online"
        return status if self._online and not self._closing and status != self._status else None

    async def _deliver(self, client: Client, topic: str, text: str, retain: bool = False) -> bool:
        self._hangups[topic] += 1  # unless an answer comes
        try:
            await client.deliver(topic, text, retain=retain)
        except Refused as refusal:
            del self._hangups[topic]
            self._refused[topic] = asyncio.get_running_loop().time() + _ASK_AGAIN_S
            self._faults.report(topic, f"{refusal}; it is kept, and tried again")
            return False
        del self._hangups[topic]
        self._refused.pop(topic, None)
        self._faults.clear(topic)
        return True
