"""One site's alarm events for a subscriber: each once, in order, and with the gaps filled."""

import bisect
import math
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from tocsin.events import Payload
from tocsin.mqtt.cursor import Cursor
from tocsin.mqtt.messages import Fetch, Fetched, Heartbeat, seq_of
from tocsin_drivers.logs import log

# How long a new alarm waits for older ones. Past that it matters more than their order.
HOLD_S = 3.0
_ASK_AGAIN_S = 1.0  # a request or its answer may be lost, since neither is queued


class _Held(NamedTuple):
    """An event that the subscriber has yet to be shown."""

    seq: int
    since: float
    event: Payload
    acknowledge: Callable[[], None]


class Sequencer:
    """An event counts as had, and is acknowledged, only once `show` has returned."""

    def __init__(
        self, site: str, cursor: Cursor, show: Callable[[Payload], Awaitable[None]], began: float
    ) -> None:
        """`began` is when the subscriber started to listen, by the monotonic clock."""
        self._site, self._cursor, self._show = site, cursor, show
        # A new subscriber has no seq to go by, so it first asks for what was sent since it began.
        self._began = began if cursor.done is None else None
        # The daemon counts those seconds back from when it hears the request, so they must allow
        # for the request's journey.
        self._asked_at, self._allowed_s = math.inf, 0.0
        self._held: list[_Held] = []
        self._ask_at: float | None = 0.0
        self._gap: tuple[int, float] | None = None  # its start, and since when that has stood
        self.unanswered = False  # nobody fills the gap, so new events do not wait for it

    def ask_soon(self) -> None:
        self._ask_at = 0.0

    async def take(self, event: Payload, acknowledge: Callable[[], None]) -> None:
        if (seq := seq_of(event)) is None:
            await self._show(event)
            acknowledge()
            return
        self._cursor.reach_back(seq - 1)
        self.hear_of(seq)
        self._hold(seq, event, acknowledge)
        await self.release(seq if self.unanswered else 0)

    def hear_of(self, seq: int) -> None:
        self._cursor.latest = max(self._cursor.latest, seq)

    def take_heartbeat(self, beat: Heartbeat) -> None:
        self._cursor.follow(beat.series, beat.seq, contested=bool(beat.rivals))
        if self._cursor.has_gap or self._began is not None:
            self.ask_soon()

    async def take_answer(self, answer: Fetched) -> None:
        self._cursor.follow(answer.series, answer.seq)
        if self._began is not None:
            if (journey_s := min(time.monotonic() - self._asked_at, HOLD_S)) > self._allowed_s:
                self._allowed_s = 2 * journey_s
                self.ask_soon()
                return
            self._began = None
            self._cursor.reach_back(answer.after)
        done = self._cursor.done or 0
        if answer.after <= done < answer.through:  # or it answers a request that is out of date
            self.unanswered = False
            for event in answer.events:
                if (seq := seq_of(event)) and seq > done and {"type", "time"} <= event.keys():
                    self._hold(seq, event, lambda: None)
            await self.release(answer.through)
            if lost := self._cursor.skip_to(answer.through):
                log.error(
                    "alarm events were missed, and the daemon's history does not have them",
                    site=self._site,
                    events=lost,
                    seq=f"{done + 1} to {answer.through}",
                )
        await self.release()
        self._ask_at = 0.0 if self._cursor.has_gap else None

    async def release(self, through: float = 0) -> None:
        """Show the events whose turn has come, and those up to `through` whatever they lack."""
        while self._held and self._held[0].seq <= max(through, (self._cursor.done or 0) + 1):
            seq, _, event, acknowledge = self._held[0]
            if not self._cursor.has_had(event):
                await self._show(event)
            self._cursor.note(seq, event)
            del self._held[0]
            acknowledge()

    async def tick(self, reply: str) -> Fetch | None:
        """Release what has waited too long. Returns a request, if one is due."""
        now, done = time.monotonic(), self._cursor.done or 0
        if not self._cursor.has_gap:
            self._gap, self.unanswered = None, False
        elif self._gap is None or self._gap[0] != done:
            if self._ask_at is None:
                self.ask_soon()
            self._gap = done, now
        elif now - self._gap[1] > HOLD_S and not self.unanswered:
            self.unanswered = True
            log.warning(
                "alarm events are missing, and the daemon does not answer; it will be asked again",
                site=self._site,
                seq=f"{done + 1} to at most {self._cursor.latest}",
            )
        overdue = (e.seq for e in self._held if self.unanswered or now - e.since > HOLD_S)
        await self.release(max(overdue, default=0))
        if self._ask_at is None or now < self._ask_at:
            return None
        self._ask_at = now + _ASK_AGAIN_S if self._gap and not self.unanswered else None
        if self._began is not None:
            self._asked_at = time.monotonic()
            return Fetch(reply=reply, within_s=self._asked_at - self._began + self._allowed_s)
        return Fetch(reply=reply, after=self._cursor.done)

    def _hold(self, seq: int, event: Payload, acknowledge: Callable[[], None]) -> None:
        held = _Held(seq, time.monotonic(), event, acknowledge)
        bisect.insort(self._held, held, key=lambda each: each.seq)
