"""A thread for each destination, so that one which is slow or down holds up no other."""

import threading
import time

from tocsin.faults import ActiveFaults
from tocsin.notify.destination import Destination, Message
from tocsin.notify.notices import KINDS, Kind, Notices
from tocsin.site.notify import Notify
from tocsin.state.documents import StoredDocument

# The first wait after a failure, and the longest. An alarm is worth little once it is old.
RETRY_S = (1.0, 60.0)


class RateLimit:
    """A token bucket: a `burst` of messages at once, and then one in each `interval`."""

    def __init__(self) -> None:
        self._used, self._at = 0.0, 0.0

    def allowed(self, settings: Notify, now_s: float) -> int:
        self._used = max(0.0, self._used - (now_s - self._at) / settings.interval)
        self._at = now_s
        return max(0, int(settings.burst - self._used))

    def use(self) -> None:
        self._used += 1


class Sender:
    """A notice counts as sent only once the service has taken it, so it arrives at least once."""

    def __init__(
        self,
        site: str,
        destination: Destination,
        settings: Notify,
        stored: StoredDocument[Notices],
        changed: threading.Condition,
        faults: ActiveFaults,
    ) -> None:
        """`changed` guards the `stored` notices, and is notified when there are more."""
        self._site, self.destination, self.settings = site, destination, settings
        self._stored, self._changed, self._faults = stored, changed, faults
        self._limits = {kind: RateLimit() for kind in KINDS}
        self._key, self._retry_at = destination.key, 0.0
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="notify", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """It first sends what it can at once. Call this while holding `changed`."""
        self._stopping = True
        self._changed.notify_all()

    def wait(self, timeout_s: float) -> None:
        self._thread.join(max(0.0, timeout_s))

    def _run(self) -> None:
        part, wait_s = f"notify/{self._key}", RETRY_S[0]
        while due := self._wait_for_message():
            kind, message, told = due
            if why := self.destination.send(message):
                self._faults.report(part, f"cannot notify {self.destination.name}; retrying: {why}")
                self._retry_at, wait_s = time.monotonic() + wait_s, min(2 * wait_s, RETRY_S[1])
                continue
            wait_s = RETRY_S[0]
            self._faults.clear(part)
            self._limits[kind].use()
            with self._changed:
                self._stored.content.note_sent(self._key, kind, told)
                self._stored.save()
        self._faults.forget(part)

    def _wait_for_message(self) -> tuple[Kind, Message, int] | None:
        """None when it is time to stop."""
        with self._changed:
            while self._key in (notices := self._stored.content).sent:
                now = time.monotonic()
                for kind in KINDS if now >= self._retry_at else ():
                    waiting = notices.waiting(self._key, kind)
                    if waiting > 0 and (most := self._limits[kind].allowed(self.settings, now)):
                        return kind, *notices.message(self._site, kind, waiting, most)
                if self._stopping:
                    break
                self._changed.wait(RETRY_S[0] / 2)
        return None
