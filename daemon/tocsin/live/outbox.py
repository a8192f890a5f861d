"""Alarm events on their way to the broker: on the disk first, if there is a disk to be had."""

import asyncio
import contextlib
import itertools
import sqlite3
import time
from collections import defaultdict, deque
from collections.abc import Container, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from tocsin.events import Numbered
from tocsin.faults import ActiveFaults, cause
from tocsin.state.history import History, Past, Row

MOST_WAITING = 100_000  # about 80 MB on the disk, and weeks of a busy site's alarms
DISK_PATIENCE_S = 1.5  # a disk that takes longer must not hold an alarm back
_RETRY_S = 5.0  # between writes to a disk that fails, which is seldom mended any sooner
_IN_MEMORY = 1000  # events whose text is kept at hand, so that a long outage costs little memory
_READ_AHEAD = 200  # events read back with one query, well within SQLite's limit on parameters


class Outbox:
    """Each topic has a lane, so that one which the broker refuses holds up no other."""

    def __init__(self, history: History, faults: ActiveFaults, most: int = MOST_WAITING) -> None:
        self._history, self._faults, self._most = history, faults, most
        self._disk = ThreadPoolExecutor(1, "outbox")
        self._lanes: defaultdict[str, deque[int]] = defaultdict(deque)
        self._texts: dict[int, str] = {}  # the first few events; the rest are read back when due
        self._unstored: dict[int, Row] = {}
        self._settled: set[int] = set()  # no longer waiting, which the disk has yet to learn
        self._changed, self._written = asyncio.Event(), asyncio.Event()
        self._failing = self._stalled = False
        self._writable = True
        self.dropped = 0
        try:
            past = history.recover()
        except (sqlite3.Error, OSError, ValueError) as error:
            # Nobody knows what is in it, and new events could overwrite some of that.
            past, self._writable = Past(last_seq=history.numbering.resume(0, intact=False)), False
            self._report(f"{cause(error)}; mend that, and restart")
        self.past_events, self.topics, self._topics_stored = past.events, past.topics, True
        self._areas: Mapping[str, str] = past.areas
        self._stored_areas: Mapping[str, str] = past.areas
        self.past_areas = past.areas
        self.series, self.last_seq = history.numbering.series, past.last_seq
        self._published: deque[tuple[float, int]] = deque(maxlen=most)  # when, and which seq
        self._fetching = ThreadPoolExecutor(1, "catch-up")
        self.report_damage()
        self._reading: asyncio.Task[None] | None = None
        for seq, detector in past.waiting:
            self._lanes[detector].append(seq)

    def __len__(self) -> int:
        return sum(map(len, list(self._lanes.values())))

    async def add(
        self,
        events: Sequence[Numbered],
        areas: Mapping[str, str] | None = None,
        *,
        for_broker: bool,
    ) -> None:
        """`areas`, if given, replace the stored open incidents."""
        self._areas = self._areas if areas is None else areas
        crowded = len(self) >= self._most // 2
        rows = [Row.of(e, for_broker and not (crowded and _repeats(e))) for e in events]
        self._unstored |= {row.seq: row for row in rows}
        await self.save()
        for row in rows:
            if not row.waiting:
                self.dropped += for_broker
                continue
            if len(self) >= self._most:
                self._drop_oldest()
            self._lanes[row.detector].append(row.seq)
            if len(self._texts) < _IN_MEMORY:
                self._texts[row.seq] = row.payload
        self.last_seq = max([self.last_seq, *(row.seq for row in rows)])

    def report_damage(self) -> None:
        """A history that was found damaged stays a fault until somebody has removed its remains."""
        if copies := self._history.damaged_copies():
            self._faults.report(
                "damage",
                "the alarm history was damaged, and events may be lost; "
                f"it is kept as {copies[-1]}: remove that and reload to clear this",
            )
        else:
            self._faults.clear("damage")

    def seq_before(self, within_s: float) -> int:
        """The last seq before all that was published in the last seconds, or is yet to be."""
        since = time.monotonic() - within_s
        recent = itertools.takewhile(lambda each: each[0] >= since, reversed(self._published))
        waiting = (lane[0] for lane in self._lanes.values() if lane)
        return min([self.last_seq + 1, *waiting, *(seq for _, seq in recent)]) - 1

    async def events_after(self, seq: int, most: int) -> dict[int, str] | None:
        """The JSON of the first `most` events after `seq`, in order. None if the disk fails."""
        found = {each: row.payload for each, row in self._unstored.items() if each > seq}
        if seq + 1 not in found:
            try:
                read = partial(self._history.after, seq, most)
                found |= await asyncio.get_running_loop().run_in_executor(self._fetching, read)
            except (sqlite3.Error, OSError):
                return None
        return dict(sorted(found.items())[:most])

    @property
    def only_in_memory(self) -> int:
        """How many of the waiting events the disk does not have."""
        return sum(row.waiting and seq not in self._settled for seq, row in self._unstored.items())

    async def first(self, but: Container[str]) -> tuple[str, int, str] | None:
        """The oldest event of any detector `but` these: its detector, seq and payload."""
        unread: set[str] = set()
        while heads := [
            (lane[0], name)
            for name, lane in self._lanes.items()
            if lane and name not in but and name not in unread
        ]:
            seq, detector = min(heads)
            if (
                text := self._unstored[seq].payload
                if seq in self._unstored
                else self._texts.get(seq)
            ):
                return detector, seq, text
            if self._reading and not self._reading.done():  # the disk has stalled
                unread.add(detector)
                continue
            self._reading = asyncio.create_task(self._read_ahead(detector))
            await asyncio.wait([self._reading], timeout=DISK_PATIENCE_S)
        return None

    def note_topics(self, topics: frozenset[str]) -> None:
        """Store the retained topics, so that a later run can remove those that it does not have."""
        if topics != self.topics:
            self.topics, self._topics_stored = topics, False
            self._changed.set()

    def settle(self, detector: str, seq: int, *, dropped: bool = False) -> None:
        """The broker has accepted the event, or it is `dropped` and stays in the history only."""
        self._leave(detector, seq)
        self.dropped += dropped
        self._published.append((time.monotonic(), seq))
        self._settled.add(seq)
        if not self._failing:
            self._changed.set()
        if not len(self):
            self._faults.clear("outbox")

    async def save(self) -> None:
        self._changed.set()
        if self._stalled:
            return
        try:
            await asyncio.wait_for(self._written.wait(), DISK_PATIENCE_S)
        except TimeoutError:
            self._stalled = True
            self._report("the disk is not responding")

    async def finish(self) -> None:
        """Store what is left and the last number that was given out, and close the history."""
        await self.save()
        if self._writable and not self._stalled:
            self._disk.submit(self._history.numbering.settle, self.last_seq)
            closing = asyncio.wrap_future(self._disk.submit(self._history.close))
            with contextlib.suppress(OSError, sqlite3.Error):  # which includes a time-out
                await asyncio.wait_for(closing, DISK_PATIENCE_S)

    async def keep_writing(self) -> None:
        """Until cancelled. The first write shows a bad disk before any alarm needs it."""
        try:
            while True:
                self._changed.clear()
                written, self._written = self._written, asyncio.Event()
                await self._write()
                written.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_S if self._failing else None):
                        await self._changed.wait()
        finally:
            self._disk.submit(self._history.close)
            self._disk.shutdown(wait=False)
            self._fetching.shutdown(wait=False)

    async def _write(self) -> None:
        rows, settled = list(self._unstored.values()), set(self._settled)
        self._failing = not self._writable
        topics, self._topics_stored = None if self._topics_stored else self.topics, True
        areas = self._areas
        try:
            if self._writable:
                news = None if areas is self._stored_areas else areas
                write = partial(self._history.write, rows, settled, topics, news)
                await asyncio.get_running_loop().run_in_executor(self._disk, write)
                self._stored_areas = areas
        except (sqlite3.Error, OSError) as error:
            self._failing, self._topics_stored = True, False
            self._report(cause(error))
        self._stalled = False
        if self._failing:  # keep what the broker lacks, and the newest for when the disk is back
            rows = [row for row in rows[:-_IN_MEMORY] if not row.waiting or row.seq in settled]
            settled = {row.seq for row in rows}
        else:
            self._faults.clear("history")
            if self._history.is_untidy:
                self._disk.submit(self._history.tidy)
        for row in rows:
            del self._unstored[row.seq]
        self._settled -= settled

    async def _read_ahead(self, detector: str) -> None:
        lane = self._lanes[detector]
        wanted = list(itertools.islice(lane, _READ_AHEAD))
        try:
            found = await asyncio.to_thread(self._history.payloads, wanted)
        except (sqlite3.Error, OSError) as error:
            self._report(cause(error))
            found = {}
        self._texts |= {seq: text for seq, text in found.items() if lane and seq >= lane[0]}
        # What cannot be read still waits on the disk, for the next run. New alarms cannot wait.
        while (
            lane and lane[0] in wanted and not (lane[0] in self._texts or lane[0] in self._unstored)
        ):
            lane.popleft()
            self.dropped += 1

    def _leave(self, detector: str, seq: int) -> None:
        lane = self._lanes[detector]
        if lane and lane[0] == seq:  # or it was dropped while on its way
            lane.popleft()
        self._texts.pop(seq, None)

    def _drop_oldest(self) -> None:
        detector = max(self._lanes, key=lambda name: len(self._lanes[name]))
        self.settle(detector, self._lanes[detector][0], dropped=True)
        self._faults.report("outbox", "the outbox is full: its oldest alarm events are dropped")

    def _report(self, problem: str) -> None:
        self._faults.report(
            "history", f"alarms still go out, but cannot be kept in {self._history.path}: {problem}"
        )


def _repeats(event: Numbered) -> bool:
    """An alarm's update only says that it is still open, so those make way first."""
    return event.type == "alarm" and event.state == "update"
