"""Turning the daemon's events and faults into notices, without waiting for a disk or a service."""

import contextlib
import threading
import time
from collections.abc import Sequence

from tocsin.errors import UsageError
from tocsin.events import Alarm, Event, Health, State
from tocsin.faults import ActiveFaults
from tocsin.news import news_in
from tocsin.notify.destination import Destination
from tocsin.notify.lasting import LastingFaults, fault_in
from tocsin.notify.notices import Notice, Notices, alarm_notice
from tocsin.notify.sender import Sender
from tocsin.site.model import Site
from tocsin.state.documents import StoredDocument
from tocsin.state.history import alarms_after
from tocsin.times import wall_clock


class Notifier:
    """It does nothing unless the site has a `[notify]` table.

    An alarm is in the history before it comes here. So if the daemon dies before the notice is
    stored, the next run finds the alarm after the stored `seq`, and makes the notice again.
    """

    def __init__(self, site: Site, faults: ActiveFaults) -> None:
        self._site, self._faults = site, faults
        self._stored = StoredDocument(Notices, site.state_dir / "notifications.json", faults)
        self._changed = threading.Condition()
        self._senders: dict[str, Sender] = {}
        self._conditions: dict[str, str] = {}  # the faults of detectors and sources, by name
        self._lasting = LastingFaults(self._stored.content.faults, time.monotonic())
        if site.notify and (seq := self._stored.content.seq) is not None:
            with contextlib.suppress(UsageError):  # the outbox has reported it
                for alarm in alarms_after(site.state_dir, seq):
                    self.submit(alarm)

    def arrange(self, site: Site, destinations: Sequence[Destination], last_seq: int) -> None:
        """At the start and after each reload. Alarms up to `last_seq` have been dealt with."""
        self._site = site
        names = {f"detector {name}" for name in site.detectors}
        names |= {f"source {name}" for name in site.live_sources()}
        self._conditions = {name: each for name, each in self._conditions.items() if name in names}
        with self._changed:
            if site.notify:
                self._stored.content.seq = last_seq
            else:  # so that a table which is added later starts afresh
                self._stored.content = Notices()
                self._lasting = LastingFaults(self._stored.content.faults, time.monotonic())
            self._stored.content.address_to([each.key for each in destinations])
            self._stored.save()
            before, self._senders = self._senders, {}
            for each in destinations:
                assert site.notify is not None
                sender = before.pop(each.key, None) or Sender(
                    site.name, each, site.notify, self._stored, self._changed, self._faults
                )
                sender.destination, sender.settings = each, site.notify
                self._senders[each.key] = sender
            for sender in before.values():
                sender.stop()

    def submit(self, event: Event) -> None:
        if isinstance(event, State | Health):
            name, words = fault_in(event)
            if words:
                self._conditions[name] = words
            else:
                self._conditions.pop(name, None)
        elif isinstance(event, Alarm) and self._site.notify:
            with self._changed:
                notices = self._stored.content
                notices.seq = event.seq
                if (kind := news_in(event)) and not notices.has(kind, event.id):
                    when = wall_clock(event.time_ns, self._site.time_zone)
                    notices.add(kind, alarm_notice(event, kind, when))
                    self._changed.notify_all()

    def check(self) -> None:
        """About once a second: look for faults that have lasted or are mended, and store."""
        if not (settings := self._site.notify):
            return
        faults = self._faults.now() | self._conditions
        now = wall_clock(time.time_ns(), self._site.time_zone)
        with self._changed:
            new, mended = self._lasting.update(faults, time.monotonic(), settings.fault_after)
            for name, words in (new | mended).items():
                text = f"fault at {now}: {words}" if name in new else f"over at {now}: {words}"
                notice = Notice(key=name, subject=name, text=text, mended=name in mended)
                self._stored.content.add("fault", notice)
                self._changed.notify_all()
            self._stored.save()

    def close(self, wait_s: float) -> None:
        """Give the senders a moment, and store what they have not sent for the next run."""
        deadline = time.monotonic() + wait_s
        with self._changed:
            self._stored.save()
            for sender in self._senders.values():
                sender.stop()
        for sender in self._senders.values():
            sender.wait(deadline - wait_s / 4 - time.monotonic())
        self._stored.wait(max(0.0, deadline - time.monotonic()))
