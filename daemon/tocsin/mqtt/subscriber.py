"""Following a site's topics, so that no alarm is missed and no stale state is believed."""

import asyncio
import hashlib
import json
import math
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

import aiomqtt

from tocsin.errors import TocsinError
from tocsin.events import Payload
from tocsin.mqtt.client import Client
from tocsin.mqtt.connection import stay_connected
from tocsin.mqtt.cursor import Cursors
from tocsin.mqtt.messages import Fetched, Heartbeat, seq_of
from tocsin.mqtt.ongoing import Ongoing
from tocsin.mqtt.presence import Presence
from tocsin.mqtt.sequencer import Sequencer
from tocsin.site.broker import Mqtt
from tocsin_drivers.logs import log

Show = Callable[[Payload], Awaitable[None] | None]

_NUMBERED = ("alarm", "incident")
_TICK_S = 0.25  # how often the clocks are looked at while no message comes
_SAVE_S = 1.0  # between writes of the subscriber's place; a kill repeats at most so much
_SILENCE_S = 3.0  # a broker sends what it has retained well within this


class Denied(TocsinError):
    """The broker does not let this user subscribe."""


async def follow(
    broker: Mqtt,
    site: str,
    kinds: Sequence[str],
    show: Show,
    *,
    client_id: str | None = None,
    subscribed: asyncio.Event | None = None,
    already_open: Show | None = None,
) -> None:
    """Show the events of a `site`, or with "+" of every site, until cancelled.

    With a `client_id`, the broker keeps alarms while the subscriber is away, and the subscriber
    keeps its place. An alarm for which `show` raises, or does not return, comes again next time.
    `already_open` is given each alarm and incident that is open, but that `show` has not had.
    """
    follower = Follower(broker, site, kinds, show, client_id, already_open)
    follower.subscribed = subscribed or follower.subscribed
    try:
        await stay_connected(
            broker, follower.session, identifier=client_id, clean_session=client_id is None
        )
    finally:
        follower.cursors.save()


class Followed(NamedTuple):
    """What is known of one site."""

    alarms: Sequencer
    presence: Presence
    ongoing: Ongoing


class Follower:
    """Hands each message to the site that it is from, and asks for what is missing."""

    def __init__(
        self,
        broker: Mqtt,
        site: str,
        kinds: Sequence[str],
        show: Show,
        client_id: str | None = None,
        already_open: Show | None = None,
        *,
        cursors: Cursors | None = None,
        began: float | None = None,
    ) -> None:
        """`began` is from when it wants a new site's alarms, by the monotonic clock."""
        self._pattern, self._kinds, self._callback = site, kinds, show
        self._already_open, self.subscribed = already_open, asyncio.Event()
        self.cursors = cursors or Cursors(client_id and f"{broker.url}/{client_id}")
        self._reply = hashlib.sha256((client_id or secrets.token_hex()).encode()).hexdigest()[:12]
        self._reply_on_open = f"{self._reply}-open"  # these answers are not for the sequencer
        self.sites: dict[str, Followed] = {}
        self._stirred: set[str] = set()  # the sites that have been heard from since the last tick
        self._saved_at = self._ticked_at = time.monotonic()
        self._began = self._saved_at if began is None else began
        if site != "+":
            self.expect(site)

    def expect(self, name: str) -> Followed:
        """Follow a site, which is then missed if its daemon is never heard."""
        if name not in self.sites:
            show = partial(self._show, name)
            alarms = Sequencer(name, self.cursors.of(name), show, self._began)
            self.sites[name] = Followed(alarms, Presence(name), Ongoing())
        return self.sites[name]

    async def session(self, client: Client) -> None:
        await self._subscribe(client)
        self._stirred.update(self.sites)
        for site in self.sites.values():
            site.presence.connect()
            site.alarms.ask_soon()  # whose answer is also the quickest sign of life
        warn_at = time.monotonic() + _SILENCE_S
        try:
            while True:
                await self._tick(client)
                if message := await client.receive(_TICK_S):
                    warn_at = math.inf
                    await self._take(message, partial(client.acknowledge, message))
                elif time.monotonic() > warn_at:
                    warn_at = math.inf
                    log.warning(
                        "nothing has come: either no daemon is running, or the broker's ACL does "
                        "not let this user read its topics"
                    )
        except aiomqtt.MqttError:
            self.subscribed.clear()
            for name, site in self.sites.items():
                await site.alarms.release(math.inf)
                site.presence.disconnect()
                await self._show_news(name)
            raise

    async def _subscribe(self, client: Client) -> None:
        prefix = f"tocsin/{self._pattern}/"
        needed = [prefix + topic for topic in ("status", *(f"{kind}/+" for kind in self._kinds))]
        helpful = [prefix + topic for topic in ("health/+", "heartbeat", f"fetched/{self._reply}")]
        helpful += [f"{prefix}fetched/{self._reply_on_open}"] if self._already_open else []
        # A user whose ACL lists the topics of an earlier release can do without those of areas.
        helpful += [topic for topic in needed if topic.endswith(("/incident/+", "/area/+"))]
        needed = [topic for topic in needed if topic not in helpful]
        # Only these are worth a place in the queue that the broker keeps while we are away.
        kept = [f"{prefix}{kind}/+" for kind in _NUMBERED]
        denied = await client.listen_to({topic: int(topic in kept) for topic in needed + helpful})
        if fatal := [topic for topic in denied if topic in needed]:
            raise Denied(f"the broker denies this user a subscription to {', '.join(fatal)}")
        if denied:
            log.warning(f"the broker denies {', '.join(denied)}, so missed alarms may stay missed")
        log.info("watching", topic=prefix + "#")
        self.subscribed.set()

    async def _take(self, message: aiomqtt.Message, acknowledge: Callable[[], None]) -> None:
        root, name, kind, *_ = [*(topic := message.topic.value).split("/"), "", ""]
        # A session that the broker has kept may hold other subscriptions.
        if root == "tocsin" and self._pattern in ("+", name):
            site = self.expect(name)
            self._stirred.add(name)
            if topic.endswith(f"/fetched/{self._reply_on_open}"):
                if _event(message.payload) and (got := Fetched.read(message.payload)):
                    await self._show_open(name, site.ongoing.take_answer(got))
            elif kind in ("status", "heartbeat", "fetched"):
                await self._take_signal(site, kind, message)
            elif not message.payload:
                site.presence.take(topic, None)
            elif (event := _event(message.payload)) is None:
                log.warning("not a Tocsin event", topic=topic)
            elif event["type"] in _NUMBERED:
                await site.alarms.take(event, acknowledge)
                return
            else:
                await self._take_event(name, topic, event, live=not message.retain)
            await self._show_news(name)
        acknowledge()

    async def _take_signal(self, site: Followed, kind: str, message: aiomqtt.Message) -> None:
        if kind == "status":
            if message.payload:
                status = message.payload.decode(errors="replace")
                site.presence.take_status(status, live=not message.retain)
        elif message.retain:
            return
        elif kind == "heartbeat" and (beat := Heartbeat.read(message.payload)):
            site.presence.take_heartbeat(beat)
            site.alarms.take_heartbeat(beat)
        elif (
            kind == "fetched" and _event(message.payload) and (got := Fetched.read(message.payload))
        ):
            site.presence.take_sign_of_life()
            await site.alarms.take_answer(got)

    async def _take_event(self, name: str, topic: str, event: Payload, *, live: bool) -> None:
        site = self.sites[name]
        if event["type"] not in ("state", "health", "area"):
            await self._show(name, event)
            return
        site.presence.take(topic, event)
        if event["type"] == "health" and live:  # the only heartbeat that older daemons have
            site.presence.take_sign_of_life()
        if isinstance(latest := event.get("latest_alarm"), dict):
            site.alarms.hear_of(seq_of(latest) or 0)

    async def _tick(self, client: Client) -> None:
        if len(client.messages):  # a heartbeat or an answer may be among those that wait
            return
        # Looking at every site after every message would take the square of their number.
        if time.monotonic() - self._ticked_at >= _TICK_S:
            self._stirred.update(self.sites)
            self._ticked_at = time.monotonic()
        while self._stirred:
            site = self.sites[name := self._stirred.pop()]
            requests = [await site.alarms.tick(self._reply)]
            if self._already_open and not site.presence.doubt():
                latest = self.cursors.of(name).latest
                requests.append(site.ongoing.request(self._reply_on_open, latest))
            for request in filter(None, requests):
                await client.send(f"tocsin/{name}/fetch", request.text(name))
            await self._show_news(name)
        if time.monotonic() - self._saved_at > _SAVE_S:
            self.cursors.save()
            self._saved_at = time.monotonic()

    async def _show_news(self, name: str) -> None:
        for event in self.sites[name].presence.news():
            await self._show(name, event)

    async def _show(self, name: str, event: Payload) -> None:
        if event["type"] in self._kinds and (showing := self._callback(_of_site(name, event))):
            await showing
        if self._already_open:
            await self._show_open(name, self.sites[name].ongoing.take(event))

    async def _show_open(self, name: str, events: list[Payload]) -> None:
        for event in events:
            if self._already_open and (showing := self._already_open(_of_site(name, event))):
                await showing


def _of_site(name: str, event: Payload) -> Payload:
    """The broker's ACL guards the topic and not the text, so the topic says whose an event is."""
    return event if event.get("site", name) == name else event | {"site": name}


def _event(content: bytes) -> Payload | None:
    try:
        payload = json.loads(content.decode(errors="replace"))
        json.dumps(payload, allow_nan=False)
    except (ValueError, RecursionError):
        return None
    return payload if isinstance(payload, dict) and {"type", "time"} <= payload.keys() else None
