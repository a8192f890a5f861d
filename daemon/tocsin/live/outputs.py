"""Where the daemon's events go: to the disk first, and then to everyone else, in order."""

import asyncio
import contextlib
import hashlib
import itertools
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable

from tocsin.console.board import MOST_ALARMS, Board, Vitals
from tocsin.engine.events import Event, Payload
from tocsin.engine.ledger import Ledger
from tocsin.errors import UsageError
from tocsin.live.outbox import Outbox
from tocsin.mqtt.homeassistant import discovery
from tocsin.mqtt.publisher import Publisher
from tocsin.site.model import Site
from tocsin.state.history import History, past_alarms
from tocsin.troubles import Troubles
from tocsin_drivers.logs import log

_FLUSH_S = 2.0


class Outputs:
    def __init__(
        self, site: Site, show: Callable[[Payload], None], board: Board, troubles: Troubles
    ) -> None:
        self._site, self._show, self._troubles = site, show, troubles
        self._outbox = Outbox(History(site.state_dir), troubles)
        self._ledger = Ledger(site.name, self._outbox.past_events)
        self._publisher = Publisher(site.name, _client_id(site), self._outbox, troubles)
        # Bounded by the outbox's patience with the disk, which is all that this ever waits for.
        self._queue: asyncio.Queue[list[tuple[Payload, bool]]] = asyncio.Queue()
        self._board = board
        with contextlib.suppress(UsageError):  # the outbox has reported it
            recent = itertools.islice(past_alarms(site.state_dir), MOST_ALARMS)
            for alarm, _ in reversed(list(recent)):
                board.remember(alarm)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as tasks:
            helpers = [tasks.create_task(w) for w in (self._outbox.keep_writing(), self._pass_on())]
            self._connect(self._site, None)
            if ends := self._ledger.abandon("crash"):
                log.warning("the last run left alarms open; ending them", alarms=len(ends))
                self.emit(ends)
            try:
                yield
                await self._queue.join()
            finally:
                await self._publisher.close(_FLUSH_S)
            self._outbox.note_topics(self._publisher.topics)
            await self._outbox.save()
            for helper in helpers:
                helper.cancel()
        if lost := self._outbox.only_in_memory:
            log.error("neither the broker nor the disk took some alarm events", lost=lost)
        if self._site.mqtt and (waiting := len(self._outbox) - lost):
            log.warning("alarm events wait in the outbox for the next run", events=waiting)

    def emit(self, events: list[Event], counts: Counter[str] | None = None) -> None:
        """`counts` are the source's, for its health events."""
        entries = []
        for event in events:
            payload = self._ledger.enter(event)
            routine = event.type == "health" and "counts" in payload
            if event.type == "health":
                payload |= {"counts": dict((counts or Counter()).copy())} | self._condition()
            entries.append((payload, routine))
        if entries:
            self._queue.put_nowait(entries)

    async def announce_online(self) -> None:
        await self._queue.join()  # so that no state of the last run is trusted
        self._publisher.go_online()

    async def change_site(self, site: Site) -> None:
        await self._queue.join()
        before, self._site = self._site, site
        if site.mqtt != before.mqtt:
            await self._publisher.close(_FLUSH_S)
        self._connect(site, before)

    def check(self) -> None:
        self._publisher.check()
        self._outbox.note_topics(self._publisher.topics)

    def _connect(self, site: Site, before: Site | None) -> None:
        announced = discovery(site, before)
        kept = {f"health/{source}" for source in site.live_sources()}
        kept |= {f"state/{name}" for s in site.live_sources() for name in site.detectors_of(s)}
        kept = {f"tocsin/{site.name}/{topic}" for topic in kept} | announced.keys()
        # A detector that is gone must not stay "clear".
        gone = (self._publisher.topics | self._outbox.topics) - kept
        for topic, text in (dict.fromkeys(sorted(gone), "") | announced).items():
            self._publisher.retain(topic, text)
        if site.mqtt and not (before and before.mqtt == site.mqtt):
            self._publisher.open(site.mqtt)

    def vitals(self) -> Vitals:
        """From any thread."""
        dropped = Counter(alarm=self._outbox.dropped, score=self._publisher.dropped_scores)
        connected = self._publisher.connected if self._site.mqtt else None
        troubles = list(self._troubles.now().values())
        return Vitals(0, connected, len(self._outbox), dict(+dropped), troubles)

    def _condition(self) -> Payload:
        vitals = self.vitals()
        sending = {"waiting_events": vitals.waiting, "dropped_messages": vitals.dropped}
        return (sending if self._site.mqtt else {}) | {"troubles": vitals.troubles}

    async def _pass_on(self) -> None:
        while True:
            batches = [await self._queue.get()]
            batches += [self._queue.get_nowait() for _ in range(self._queue.qsize())]
            entries = [entry for batch in batches for entry in batch]
            if alarms := [payload for payload, _ in entries if payload["type"] == "alarm"]:
                await self._outbox.add(alarms, for_broker=self._site.mqtt is not None)
            for payload, routine in entries:
                self._publisher.submit(payload)
                self._board.show(payload)
                if not routine:
                    self._show(payload)
            for _ in batches:
                self._queue.task_done()


def _client_id(site: Site) -> str:
    """The same after a restart, so that the old connection's will cannot follow `online`."""
    place = f"{socket.gethostname()}:{site.state_dir.resolve()}:{site.name}"
    return "tocsin-" + hashlib.sha256(place.encode()).hexdigest()[:16]
