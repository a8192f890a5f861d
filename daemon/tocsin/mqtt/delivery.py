"""Sending one message at a time to a broker that may refuse it, in any of the ways it has."""

import time
from collections import Counter
from collections.abc import Collection
from enum import Enum, auto

from tocsin.faults import ActiveFaults
from tocsin.mqtt.client import Client, Refused
from tocsin.mqtt.limits import SizeLimit
from tocsin_drivers.logs import log

ASK_AGAIN_S = 2.0  # after a refusal, so that a mended ACL takes effect without a restart
# Some brokers refuse by hanging up. What the daemon can do without is then rarely tried again.
_HANGUPS = 3  # in a row over one thing, which are unlikely to be chance
_REST_S = 600.0
_SUBSCRIBING = ""  # stands in for a topic, and cannot be one


class Outcome(Enum):
    """What became of a message."""

    ACCEPTED = auto()
    REFUSED = auto()  # for now
    TOO_LARGE = auto()  # however much it is shortened


class Delivery:
    """Remembers from one connection to the next what the broker has refused, and reports it."""

    def __init__(self, faults: ActiveFaults) -> None:
        self._faults = faults
        self._barred: dict[str, float] = {}  # refused topics, and when to try them again
        self._hangups: Counter[str] = Counter()  # connections lost in a row over each topic
        self._unanswered: tuple[str, str] | None = None  # the message that is on its way
        self._reported: set[str] = set()
        self._warned: set[str] = set()
        self.size = SizeLimit()

    def begin(self, client: Client) -> None:
        self._client, self._unanswered = client, None
        if client.limits.packet != self.size.announced:
            self.size = SizeLimit(client.limits.packet)
            for part in [part for part in self._reported if part.startswith("size")]:
                self._faults.clear(part)
        if drawbacks := client.limits.drawbacks():
            self._report("limits", "; ".join(drawbacks))
        else:
            self._faults.clear("limits")
        # A topic that seems to end the connection must let the others have their turn first.
        later = time.monotonic() + ASK_AGAIN_S
        self._barred = {topic: later for topic, times in self._hangups.items() if times > 1}

    def end(self) -> None:
        """After the connection, whose end may have been a refusal."""
        if self._unanswered and self._client.found_too_large:
            self.size.note_refusal(*self._unanswered)
            del self._hangups[self._unanswered[0]]

    def forget_faults(self) -> None:
        for part in self._reported:
            self._faults.forget(part)

    def barred(self) -> set[str]:
        """The topics that were refused a moment ago."""
        now = time.monotonic()
        return {topic for topic, until in self._barred.items() if until > now}

    async def deliver(
        self, topic: str, text: str, *, retain: bool = False, life_s: float | None = None
    ) -> Outcome:
        """Send what must arrive. A failure is reported as a fault."""
        if (form := self.size.fit(topic, text)) is None:
            self._report(
                f"size/{topic}", f"{self.size}, so {topic} cannot be sent; raise its limit"
            )
            self._barred[topic] = time.monotonic() + (ASK_AGAIN_S if retain else 0)
            return Outcome.TOO_LARGE
        if form != text and '"shortened":true' in form:
            self._report("size", f"{self.size}, so events are shortened; raise its limit")
        if refusal := await self._attempt(topic, form, retain, life_s):
            self._barred[topic] = time.monotonic() + ASK_AGAIN_S
            self._report(topic, f"{refusal}; it is kept, and tried again")
            return Outcome.REFUSED
        self._barred.pop(topic, None)
        self._faults.clear(topic)
        if retain:  # whereas an alarm that was too large stays lost to subscribers
            self._faults.clear(f"size/{topic}")
        return Outcome.ACCEPTED

    async def offer(self, topic: str, text: str, *, surely: bool) -> bool:
        """Send what an ACL for alarms and states alone may deny. A failure is only logged."""
        if (form := self.size.fit(topic, text)) is None:
            self._warn(f"{self.size}, so {topic} cannot be sent")
        elif self._hangups[topic] >= _HANGUPS and self._resting(topic):
            self._warn(f"the broker hangs up on {topic}")
        elif not surely:
            await self._client.send(topic, form)
            return True
        elif refusal := await self._attempt(topic, form, False, None):
            self._warn(str(refusal))
        else:
            return True
        return False

    async def renew(self, topic: str, text: str, life_s: float | None) -> None:
        """Repeat a retained message. At QoS 0 it takes no room in an absent subscriber's queue."""
        if (form := self.size.fit(topic, text)) is not None:
            await self._client.send(topic, form, retain=True, life_s=life_s)

    async def subscribe(self, topics: Collection[str], flagged: Collection[str] = ()) -> bool:
        """False if it is to be tried later, since the broker hangs up on it."""
        if self._hangups[_SUBSCRIBING] >= _HANGUPS and self._resting(_SUBSCRIBING):
            self._warn(f"the broker hangs up on a subscription to {', '.join(topics)}")
            return False
        self._hangups[_SUBSCRIBING] += 1  # unless an answer comes
        denied = await self._client.listen_to(dict.fromkeys(topics, 0), flagged)
        del self._hangups[_SUBSCRIBING]
        if denied:
            self._warn(f"the broker denies a subscription to {', '.join(denied)}")
        return True

    async def _attempt(
        self, topic: str, text: str, retain: bool, life_s: float | None
    ) -> Refused | None:
        self._hangups[topic] += 1  # unless an answer comes
        self._unanswered, refusal = (topic, text), None
        try:
            await self._client.deliver(topic, text, retain=retain, life_s=life_s)
        except Refused as error:
            refusal = error
            if self._client.found_too_large:
                self.size.note_refusal(topic, text)
        del self._hangups[topic]
        self._unanswered = None
        return refusal

    def _resting(self, topic: str) -> bool:
        """Whether this connection is still too young to be risked on the topic again."""
        return time.monotonic() < self._barred.get(topic, -_REST_S) + _REST_S

    def _report(self, part: str, problem: str) -> None:
        self._reported.add(part)
        self._faults.report(part, problem)

    def _warn(self, problem: str) -> None:
        if problem not in self._warned and len(self._warned) < 100:  # reply topics have no end
            self._warned.add(problem)
            log.warning(problem)
