"""Events to their topics, through any outage of the broker."""

import asyncio
import contextlib
import math
import time
from collections import Counter, deque
from collections.abc import Container, Sequence
from typing import Protocol

import aiomqtt

from tocsin.events import Activity, Adaptation, Area, Event, Health, Incident, Score, State, to_json
from tocsin.faults import ActiveFaults
from tocsin.mqtt.client import Client
from tocsin.mqtt.connection import stay_connected
from tocsin.mqtt.delivery import ASK_AGAIN_S, Delivery, Outcome
from tocsin.mqtt.identity import ClientId
from tocsin.mqtt.messages import MISSED_BEATS
from tocsin.mqtt.retained import RetainedTopics
from tocsin.site.broker import Mqtt
from tocsin.stopping import wait_for_any

_MOST_SCORES = 1000  # that wait for a slow broker; older ones would be of no use to anybody
_MOST_ACTIVITY = 200  # events that wait, also through an outage; the history has the older ones


class AlarmQueue(Protocol):
    """What the publisher needs of the outbox."""

    def __len__(self) -> int: ...

    async def first(self, but: Container[str]) -> tuple[str, int, str] | None: ...

    def settle(self, detector: str, seq: int, *, dropped: bool = False) -> None: ...


class Service(Protocol):
    """Something that shares the daemon's connection, to listen and to `post` messages."""

    def topics(self) -> Sequence[str]:
        """What it listens to, without wildcards."""

    def hear(self, message: aiomqtt.Message) -> None:
        """Take a message on one of those topics. It must not wait."""

    async def serve(self) -> None:
        """Run for as long as one connection lasts. It is cancelled, and must not return."""


def message_of(event: Event) -> tuple[str, str]:
    """The topic that an event goes to, and its text."""
    if isinstance(event, Incident | Area):
        subject = event.area
    else:
        subject = event.source if isinstance(event, Health) else event.detector
    return f"tocsin/{event.site}/{event.type}/{subject}", to_json(event.to_dict())


class Publisher:
    """Takes events without making its caller wait, and sends them when the broker allows.

    Alarms go first and in order. Then come the newest of each retained topic, the status, renewals,
    what the services post, and last activity and scores, which may be dropped. Those two go at
    QoS 0, so that no alarm waits for their answer, or loses its place in a subscriber's queue.
    """

    def __init__(self, site: str, client_id: str, alarms: AlarmQueue, faults: ActiveFaults) -> None:
        self.site, self.prefix = site, f"tocsin/{site}/"
        self._status_topic = self.prefix + "status"
        self._client_id = ClientId(client_id, faults)
        self._alarms, self._faults = alarms, faults
        self._retained = RetainedTopics(self.prefix)
        self._scores: deque[tuple[str, str]] = deque()
        self._activity: deque[tuple[str, str]] = deque(maxlen=_MOST_ACTIVITY)
        self._posts: deque[tuple[str, str, bool, asyncio.Future[bool]]] = deque()
        self._work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._closing = False
        self._doubts: set[str] = set()  # reasons why the retained states cannot be trusted
        self._status: str | None = None  # what this connection last published on `status`
        self._status_due_at = math.inf
        self.started = asyncio.Event()  # the states are this run's own
        self.services: list[Service] = []
        self.connected = False
        self.dropped: Counter[str] = Counter()  # by the type of event

    def open(self, broker: Mqtt) -> None:
        self._closing, self.broker, self._delivery = False, broker, Delivery(self._faults)
        self._client_id.stated = broker.client_id
        will = aiomqtt.Will(self._status_topic, "offline", 1, retain=True)
        options = {"answers": True, "identifier": self._client_id.current, "will": will}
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
        self._faults.forget("broker")
        self._delivery.forget_faults()
        self._client_id.forget_fault()

    def check(self) -> None:
        """Raise what ended the sending. A daemon that cannot send must not look alive."""
        if self._task and self._task.done():
            self._task.result()

    def submit(self, event: Event) -> None:
        """Alarms and incidents are passed over, since they are in the outbox already."""
        if isinstance(event, State | Health | Area):
            self._retained.set(*message_of(event), lapses=event.state != "fault")
        elif isinstance(event, Adaptation):
            self._retained.set(*message_of(event))
        elif isinstance(event, Activity) and self._task:
            self.dropped["activity"] += len(self._activity) == _MOST_ACTIVITY
            self._activity.append(message_of(event))
        elif isinstance(event, Score) and self._task:
            if self.connected and len(self._scores) < _MOST_SCORES:
                self._scores.append(message_of(event))
            else:
                self.dropped["score"] += 1
        self._work.set()

    def wake(self) -> None:
        """The outbox has something new."""
        self._work.set()

    @property
    def topics(self) -> frozenset[str]:
        """The topics that are retained, or are yet to be removed."""
        return self._retained.topics

    def go_online(self) -> None:
        self.started.set()
        self._work.set()

    def doubt(self, reason: str, holds: bool) -> None:
        """While any reason holds, the status is `offline`, and claims are left to lapse."""
        if holds:
            self._doubts.add(reason)
        elif reason in self._doubts:
            self._doubts.remove(reason)
            self.send_all_again()
        self._work.set()

    def retain(self, topic: str, text: str) -> None:
        """Empty text removes the topic."""
        self._retained.set(topic, text)
        self._work.set()

    def send_all_again(self) -> None:
        self._retained.send_all_again()
        self._status = None
        self._work.set()

    async def post(self, topic: str, text: str, *, surely: bool = True) -> bool:
        """For a service: send a message when its turn comes. Returns whether it was taken."""
        taken: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._posts.append((topic, text, surely, taken))
        self._work.set()
        return await taken

    def room(self, topic: str) -> float:
        """How many bytes a service can post on this topic."""
        return self._delivery.size.room(topic)

    async def _session(self, client: Client) -> None:
        self._delivery.begin(client)
        # Home Assistant goes by when it last heard a state, whatever the broker retains.
        repeat = self.broker.home_assistant or not client.limits.retain
        self._retained.pace(self.broker.heartbeat, expiry=client.limits.expiry, repeat=repeat)
        self.send_all_again()  # the broker may have lost them
        self.connected = True
        # A publish does not notice a lost connection until it times out, but a reader does.
        try:
            await wait_for_any(
                self._subscribe(),
                self._listen(client),
                self._send(client),
                self._client_id.watch_connection(),
                *(service.serve() for service in self.services),
            )
        finally:
            self.connected = False
            self._delivery.end()
            self.dropped["score"] += len(self._scores)
            self._scores.clear()
            self._posts.clear()

    async def _subscribe(self) -> None:
        topics = [topic for service in self.services for topic in service.topics()]
        flagged = [self.prefix + "command"]
        while topics and not await self._delivery.subscribe(topics, flagged):  # noqa: ASYNC110
            await asyncio.sleep(ASK_AGAIN_S)
        await asyncio.Future()

    async def _listen(self, client: Client) -> None:
        while message := await client.receive():
            client.acknowledge(message)
            for service in self.services:
                if message.topic.value in service.topics():
                    service.hear(message)

    async def _send(self, client: Client) -> None:
        while True:
            self._work.clear()
            if (
                await self._send_lasting()
                or await self._renew()
                or await self._send_passing(client)
            ):
                continue
            if self._closing:
                await self._delivery.deliver(self._status_topic, "offline", retain=True)
                return
            wait_s = min(ASK_AGAIN_S, self._next_renewal()[0] - time.monotonic())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._work.wait()

    async def _send_lasting(self) -> bool:
        """Send one alarm, retained topic or change of status, if any waits."""
        barred = self._delivery.barred()
        # A detector's lane is its name, and an area's the end of its topic.
        lanes = {topic.removeprefix(self.prefix).removeprefix("alarm/") for topic in barred}
        if alarm := await self._alarms.first(but=lanes):
            lane, seq, text = alarm
            outcome = await self._delivery.deliver(
                self.prefix + "alarm/" * ("/" not in lane) + lane, text
            )
            if outcome is not Outcome.REFUSED:  # one that can never go must not block the rest
                self._alarms.settle(lane, seq, dropped=outcome is Outcome.TOO_LARGE)
        elif topic := self._retained.unsent(but=barred):
            text, life_s = self._retained.message(topic)
            outcome = await self._delivery.deliver(topic, text, retain=True, life_s=life_s)
            if outcome is Outcome.ACCEPTED:
                self._retained.note_sent(topic, text, time.monotonic())
        elif (status := self._status_change()) and self._status_topic not in barred:
            life_s = self._status_life_s(status)
            outcome = await self._delivery.deliver(
                self._status_topic, status, retain=True, life_s=life_s
            )
            if outcome is Outcome.ACCEPTED:
                self._status, self._status_due_at = status, time.monotonic() + self.broker.heartbeat
        else:
            return False
        return True

    async def _renew(self) -> bool:
        due_at, topic = self._next_renewal()
        if due_at > (now := time.monotonic()):
            return False
        if topic == self._status_topic:
            assert self._status is not None
            self._status_due_at = now + self.broker.heartbeat
            await self._delivery.renew(topic, self._status, self._status_life_s(self._status))
        else:
            text, life_s = self._retained.message(topic)
            self._retained.note_sent(topic, text, now)
            await self._delivery.renew(topic, text, life_s)
        return True

    async def _send_passing(self, client: Client) -> bool:
        """Send one post, activity or score, if any waits."""
        if self._posts:
            topic, text, surely, taken = self._posts.popleft()
            accepted = await self._delivery.offer(topic, text, surely=surely)
            if not taken.done():
                taken.set_result(accepted)
        elif self._activity:
            if not await self._delivery.offer(*self._activity.popleft(), surely=False):
                self.dropped["activity"] += 1
        elif self._scores:
            topic, text = self._scores.popleft()
            if len(text) <= self.room(topic):
                await client.send(topic, text)
            else:
                self.dropped["score"] += 1
        else:
            return False
        return True

    def _next_renewal(self) -> tuple[float, str]:
        if self._status is None or self._closing or self._status_change():
            return math.inf, ""
        status = self._status_due_at, self._status_topic
        return min(status, self._retained.next_renewal()) if self._status == "online" else status

    def _status_change(self) -> str | None:
        """`online` says that the retained states are true, so it waits for them."""
        status = "offline" if self._doubts or self._retained.has_unsent_state() else "online"
        due = self.started.is_set() and not self._closing and status != self._status
        return status if due else None

    def _status_life_s(self, status: str) -> float | None:
        return MISSED_BEATS * self.broker.heartbeat if status == "online" else None
