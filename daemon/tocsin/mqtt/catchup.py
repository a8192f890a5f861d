"""Answering subscribers who ask for the alarm events that they have missed."""

import asyncio
import json
from collections.abc import Sequence
from typing import Protocol

import aiomqtt

from tocsin.mqtt.heartbeat import Numbering
from tocsin.mqtt.limits import forms
from tocsin.mqtt.messages import Fetch, Fetched
from tocsin.mqtt.publisher import Publisher

# However much is asked, the work is bounded, and it gives way to every alarm and state.
MOST_EVENTS = 100  # in one answer
_MOST_BYTES = 100_000  # in one answer, which is under the 128 kB that hosted brokers allow
_MOST_REQUESTS = 32  # that wait; a subscriber who gets no answer asks again
_PAUSE_S = 0.05  # between answers


class EventStore(Numbering, Protocol):
    """What the catch-up needs of the outbox and the history."""

    def seq_before(self, within_s: float) -> int: ...

    async def events_after(self, seq: int, most: int) -> dict[int, str] | None: ...


class CatchUpService:
    """It only reads, and only answers under the site's own `fetched/`."""

    def __init__(self, publisher: Publisher, event_store: EventStore) -> None:
        self._publisher, self._event_store = publisher, event_store
        self._requests: dict[str, int] = {}  # the seq that each wants the events after, by reply
        self._asked = asyncio.Event()

    def topics(self) -> Sequence[str]:
        return [self._publisher.prefix + "fetch"]

    def hear(self, message: aiomqtt.Message) -> None:
        request = None if message.retain else Fetch.read(message.payload)
        if request and (request.reply in self._requests or len(self._requests) < _MOST_REQUESTS):
            after = request.after
            if after is None:
                after = self._event_store.seq_before(request.within_s or 0)
            self._requests[request.reply] = after
            self._asked.set()

    async def serve(self) -> None:
        await self._publisher.started.wait()
        while True:
            while not self._requests:
                self._asked.clear()
                await self._asked.wait()
            reply = next(iter(self._requests))
            await self._answer(
                f"{self._publisher.prefix}fetched/{reply}", self._requests.pop(reply)
            )
            await asyncio.sleep(_PAUSE_S)

    async def _answer(self, topic: str, after: int) -> None:
        latest, site = self._event_store.last_seq, self._publisher.site
        found = await self._event_store.events_after(after, MOST_EVENTS) if after < latest else {}
        if found is None:  # the disk has failed, which is no reason to call the events lost
            return
        found = {seq: text for seq, text in found.items() if seq <= latest}
        through = max(found) if len(found) == MOST_EVENTS else max(after, latest)
        answer = Fetched(
            series=self._event_store.series, seq=latest, after=after, through=through, events=[]
        )
        room = min(_MOST_BYTES, self._publisher.room(topic)) - len(answer.text(site))
        for seq, text in found.items():
            if answer.events and len(text) >= room:  # it may fit whole into the next answer
                answer = answer.model_copy(update={"through": seq - 1})
                break
            if form := next((form for form in forms(text) if len(form) < room), None):
                answer.events.append(json.loads(form))
                room -= len(form) + 1
        await self._publisher.post(topic, answer.text(site))
