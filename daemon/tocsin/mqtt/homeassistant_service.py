"""Keeping Home Assistant up to date: its entities, and the alarms that it may have missed.

Home Assistant acknowledges nothing, and its broker keeps nothing for it. So each alarm is offered
again whenever Home Assistant may have returned, and the event entity's template drops repeats.
"""

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import aiomqtt
from pydantic import Field

from tocsin.errors import UsageError
from tocsin.events import Alarm, to_json
from tocsin.faults import ActiveFaults
from tocsin.mqtt import homeassistant
from tocsin.mqtt.catchup import EventStore
from tocsin.mqtt.publisher import Publisher
from tocsin.news import news_in
from tocsin.site.model import Site
from tocsin.state.documents import Document, StoredDocument
from tocsin.state.history import alarms_after
from tocsin.state.operators import has_roster

# After a connection or a birth message. Home Assistant may need some seconds to subscribe to the
# topic of an entity that it has only just discovered.
_ROUNDS_S = (0.0, 3.0, 15.0)
# A broker sends the will of a dead Home Assistant within 90 s. An alarm has surely arrived if it
# was sent to one that had said `online`, and no will has come for longer than that.
SURE_AFTER_S = 120.0
_MOST_REMOVED = 200  # entities that are still named as removed, for a Home Assistant that was away


class _Memory(Document):
    """What the next run must know."""

    after: int | None = None  # the seq up to which no alarm needs to be offered again
    # Each component that has been announced, with its platform.
    components: dict[str, str] = Field(default_factory=dict)


@dataclass(slots=True)
class _Offer:
    """An alarm for the event entity."""

    alarm: Alarm
    sent_at: float | None = None  # to a Home Assistant that was known to listen
    arrived: bool = False


class HomeAssistantService:
    """It does nothing unless the site asks for Home Assistant."""

    def __init__(
        self, site: Site, publisher: Publisher, event_store: EventStore, faults: ActiveFaults
    ) -> None:
        self._site, self._publisher, self._event_store = site, publisher, event_store
        self._stored = StoredDocument(_Memory, site.state_dir / "home-assistant.json", faults)
        self._offers: dict[str, dict[str, _Offer]] = {}  # by detector, and then by key
        self._queue: deque[tuple[_Offer, bool]] = deque()  # and whether it is late
        self._rounds: list[float] = []
        self._work = asyncio.Event()
        self._listening = self._serving = self._asks_code = False
        if (after := self._stored.content.after) is not None and self._wanted:
            with contextlib.suppress(UsageError):  # the outbox has reported it
                for alarm in alarms_after(site.state_dir, after):
                    self.submit(alarm)

    @property
    def _wanted(self) -> bool:
        return bool(self._site.mqtt and self._site.mqtt.home_assistant)

    def arrange(self, site: Site) -> dict[str, str]:
        """At the start and after each reload. Returns the discovery topic and its text, if any."""
        self._site, memory = site, self._stored.content
        self._asks_code = has_roster(site.state_dir)
        if self._wanted:
            now = homeassistant.components(site)
            removed = [item for item in memory.components.items() if item[0] not in now]
            memory.components = dict(removed[-_MOST_REMOVED:]) | now
            self._offers = {name: o for name, o in self._offers.items() if name in site.detectors}
            if memory.after is None or memory.after > self._event_store.last_seq:
                memory.after = self._event_store.last_seq
        else:
            memory.after, memory.components, self._offers = None, {}, {}
        self._stored.save()
        return homeassistant.discovery(site, memory.components)

    def submit(self, alarm: Alarm) -> None:
        if not (self._wanted and news_in(alarm)):
            return
        offers = self._offers.setdefault(alarm.detector, {})
        if (key := homeassistant.key_of(alarm)) in offers:
            return
        offers[key] = _Offer(alarm)
        if len(offers) > homeassistant.MOST_OFFERED:
            del offers[next(iter(offers))]
        if self._serving and len(self._queue) < homeassistant.MOST_OFFERED * len(self._offers):
            self._queue.append((offers[key], False))
            self._work.set()

    def check(self) -> None:
        """Note which alarms have surely arrived, so that no later run offers them."""
        if not self._wanted:
            return
        if self._asks_code != has_roster(self._site.state_dir):
            self._announce()
        offers, sure_before = self._all_offers(), time.monotonic() - SURE_AFTER_S
        for offer in offers:
            offer.arrived |= offer.sent_at is not None and offer.sent_at < sure_before
        if offers:
            unsure = [offer.alarm.seq - 1 for offer in offers if not offer.arrived]
            self._stored.content.after = min(unsure, default=offers[-1].alarm.seq)
        self._stored.save()

    def close(self, wait_s: float) -> None:
        self._stored.wait(wait_s)

    def topics(self) -> Sequence[str]:
        if not (self._site.mqtt and self._wanted):
            return []
        # Its birth topic stays the same whatever the discovery prefix, unless the user moves it.
        births = {"homeassistant/status", f"{self._site.mqtt.discovery_prefix}/status"}
        return [*sorted(births), homeassistant.config_topic(self._site)]

    def hear(self, message: aiomqtt.Message) -> None:
        if message.topic.value.endswith("/config"):
            if message.retain:
                self._adopt(message.payload)
        elif message.payload != b"online":
            self._lose_contact()
        elif not message.retain:
            if self._listening:  # it was away without a will, for nobody knows how long
                for offer in self._all_offers():
                    offer.arrived = False
            self._lose_contact()
            self._listening = True
            self._publisher.send_all_again()
            self._begin_rounds()

    async def serve(self) -> None:
        self._serving = True
        self._begin_rounds()
        try:
            while True:
                self._work.clear()
                if self._queue:
                    await self._send(*self._queue.popleft())
                elif self._rounds and self._rounds[0] <= time.monotonic():
                    del self._rounds[0]
                    self._queue.extend((o, True) for o in self._all_offers() if not o.arrived)
                else:
                    wait_s = self._rounds[0] - time.monotonic() if self._rounds else None
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(wait_s):
                            await self._work.wait()
        finally:
            self._serving = False
            self._queue.clear()
            self._lose_contact()

    async def _send(self, offer: _Offer, late: bool) -> None:
        topic = homeassistant.event_topic(self._site, offer.alarm.detector)
        payload = homeassistant.event_of(offer.alarm, late=late)
        if len(text := to_json(payload)) > self._publisher.room(topic):
            text = to_json(homeassistant.event_of(offer.alarm, late=late, brief=True))
        if await self._publisher.post(topic, text) and self._listening:
            offer.sent_at = time.monotonic()

    def _all_offers(self) -> list[_Offer]:
        offers = (offer for each in self._offers.values() for offer in each.values())
        return sorted(offers, key=lambda offer: offer.alarm.seq)

    def _begin_rounds(self) -> None:
        self._rounds = [time.monotonic() + delay_s for delay_s in _ROUNDS_S]
        self._work.set()

    def _lose_contact(self) -> None:
        self._listening = False
        for offer in self._all_offers():
            offer.sent_at = None

    def _adopt(self, config: bytes) -> None:
        """Remove what the broker's copy of the discovery names, and this site knows nothing of.

        That is what an earlier release announced, or a run whose state folder is gone.
        """
        try:
            named = {key: each["p"] for key, each in json.loads(config)["cmps"].items()}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return
        known = self._stored.content.components
        if new := {
            k: p for k, p in named.items() if k not in known and p in homeassistant.PLATFORMS
        }:
            known |= new
            self._announce()

    def _announce(self) -> None:
        for topic, text in self.arrange(self._site).items():
            self._publisher.retain(topic, text)
