"""The running daemon's archive. Detectors only gather peaks, and one thread does the rest."""

import math
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from tocsin.archive import store
from tocsin.archive.cell_buffer import CellBuffer
from tocsin.archive.samples import Item, keeps_samples, sample_chunks
from tocsin.archive.store import NOTES, Stream
from tocsin.archive.writer import SPARE_BYTES, Chunk, Writer
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.runner import DecisionListener, Runner
from tocsin.events import Area, Event, Payload, State
from tocsin.faults import ActiveFaults, cause
from tocsin.site.areas import split_place
from tocsin.site.model import Site
from tocsin.state.database import is_damage, set_aside
from tocsin_detectors.arrays import Indices
from tocsin_detectors.decisions import Decisions
from tocsin_drivers.block import NS, Block
from tocsin_drivers.changes import Changes
from tocsin_drivers.logs import log
from tocsin_drivers.receiver import MAX_QUEUED_BYTES

# A commit, and the row that is still filling at one, keep what a kill loses under five seconds.
_COMMIT_S, _FILLING_S = 3.5, 1.25
_OBJECT_BYTES = 1000  # a round allowance for what surrounds the arrays
_JUMP_S = 60  # decisions that are further apart show that the clock or the source has jumped
_STATE_KEYS = {"state", "reason", "unwatched", "suppressed"}
_AREA_KEYS = {"state", "mode", "by", "until_ns", "incident"}


class Archive:
    """Any thread may call it, and none waits for the disk. What a bad disk refuses is left out."""

    def __init__(self, state_dir: Path, faults: ActiveFaults) -> None:
        self._state_dir, self._faults = state_dir, faults
        self._site: Site | None = None
        self._listeners: dict[Runner, DecisionListener] = {}
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._jobs: list[Callable[[], None]] = []
        self._bytes, self._dropped = 0, False
        self._thread = threading.Thread(target=self._work, name="archive", daemon=True)
        # The rest belongs to that thread.
        self._writer: Writer | None = None
        self._buffers: set[CellBuffer] = set()
        self._samples: dict[tuple[Stream, int], list[Item]] = defaultdict(list)
        self._notes: list[Chunk] = []
        self._noted: dict[tuple[str, str | None], Payload] = {}  # by detector and area
        self._reached_ns: dict[str, int] = {}  # each detector's time

    def arrange(self, site: Site, runners: Sequence[Runner]) -> None:
        """At the start and after a reload."""
        self._site, wanted = site, runners if site.archive.enabled else []
        for runner in self._listeners.keys() - wanted:
            runner.listeners.remove(self._listeners.pop(runner))
        for runner in set(wanted) - self._listeners.keys():
            longest_s = _JUMP_S + site.sources[runner.settings.source].silence_s(runner.layout)
            self._listeners[runner] = partial(
                self._decided, CellBuffer(runner), round(longest_s * NS)
            )
            runner.listeners.append(self._listeners[runner])
        if not wanted:
            self._faults.forget("archive")
        elif self._thread.ident is None:
            self._thread.start()

    def add(self, pipeline: Pipeline, item: object, events: list[Event]) -> None:
        """An input of a source, and the events that it caused."""
        if not self._listeners:
            return
        if isinstance(item, Changes):
            self._put(item.values.nbytes, self._keep_samples, pipeline, 0, item)
        elif isinstance(item, Block) and pipeline.needs_rows and keeps_samples(pipeline.layout):
            self._put(item.samples.nbytes, self._keep_samples, pipeline, pipeline.stream_row, item)
        for event in events:
            if isinstance(event, State):
                self._put(0, self._keep_state, event)

    def note_area(self, event: Event) -> None:
        """Any other event is passed over."""
        if isinstance(event, Area) and self._listeners:
            self._put(0, self._keep_area, event)

    def close(self, wait_s: float) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(wait_s)

    def _decided(
        self,
        buffer: CellBuffer,
        longest_ns: int,
        runner: Runner,
        times_ns: Indices,
        decisions: Decisions,
    ) -> None:
        first_ns, last_ns = int(times_ns[0]), int(times_ns[-1])
        # When the clock steps forward, a contact tells of decisions all the way. Nobody made those.
        if (runner.settings.learns or last_ns - first_ns <= longest_ns) and self._has_room():
            try:
                size = buffer.add(times_ns, decisions, time.monotonic())
            except Exception as error:  # whatever it is, it must not cost an alarm
                self._report(cause(error))
            else:
                if size:  # a row that has been begun is already known to the archive's thread
                    self._put(size, self._keep_buffer, runner.name, buffer, first_ns, last_ns)

    def _has_room(self) -> bool:
        if full := self._bytes > MAX_QUEUED_BYTES:
            self._dropped = True
            self._report("the disk is too slow, so it has a gap")
        return not full

    def _put(self, size: int, work: Callable[..., None], *arguments: object) -> None:
        if self._has_room():
            with self._lock:
                self._jobs.append(partial(work, *arguments))
                self._bytes += size + _OBJECT_BYTES

    def _work(self) -> None:
        now_s, closing = time.monotonic(), False
        while not closing:
            closing = self._closing.wait(now_s + _COMMIT_S - time.monotonic())
            with self._lock:
                jobs, self._jobs, self._bytes, now_s = self._jobs, [], 0, time.monotonic()
            try:
                for job in jobs:
                    job()
                self._commit(list(self._chunks(math.inf if closing else now_s - _FILLING_S)))
            except Exception as error:  # whatever it is, the next few seconds may fare better
                self._disconnect()  # a connection made while the disk was read-only stays so
                self._report(cause(error))
        self._disconnect()

    def _chunks(self, begun_by_s: float) -> Iterator[Chunk]:
        samples, notes, self._samples, self._notes = (
            self._samples,
            self._notes,
            defaultdict(list),
            [],
        )
        yield from notes
        for (stream, stream_row), items in samples.items():
            yield from sample_chunks(stream, items, stream_row)
        for buffer in self._buffers:
            yield from buffer.take(begun_by_s)
        self._buffers = {buffer for buffer in self._buffers if not buffer.is_empty}

    def _commit(self, chunks: list[Chunk]) -> None:
        if not chunks:
            return
        try:
            grows = self._write(chunks)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            self._disconnect()
            log.warning("the archive was damaged", kept_as=set_aside(self._path))
            grows = self._write(chunks)
        dropped, self._dropped = self._dropped, False
        if not grows:
            self._report(f"under {SPARE_BYTES // 10**6} MB of the disk are free, so it cannot grow")
        elif not dropped:
            self._faults.clear("archive")

    def _write(self, chunks: list[Chunk]) -> bool:
        assert self._site
        if not self._path.exists():  # somebody may have deleted it
            self._disconnect()
        self._writer = self._writer or Writer(self._state_dir)
        return self._writer.write(chunks, self._site.archive.quota)

    @property
    def _path(self) -> Path:
        return store.archive_path(self._state_dir)

    def _disconnect(self) -> None:
        """Notes may have been lost, so the next decisions make them again."""
        writer, self._writer = self._writer, None
        self._reached_ns.clear()
        if writer:
            writer.close()

    def _report(self, problem: str) -> None:
        self._faults.report("archive", f"the archive {self._path} is incomplete: {problem}")

    def _keep_samples(self, pipeline: Pipeline, stream_row: int, item: Item) -> None:
        if len(item.samples if isinstance(item, Block) else item.values):
            self._samples[Stream("samples", pipeline.source, pipeline.layout), stream_row].append(
                item
            )

    def _keep_buffer(self, name: str, buffer: CellBuffer, first_ns: int, last_ns: int) -> None:
        """Notes must hold in the data's time, which may be far from the clock that areas go by."""
        self._buffers.add(buffer)
        before_ns, self._reached_ns[name] = self._reached_ns.get(name), last_ns
        if before_ns is None or abs(first_ns - before_ns) > (_JUMP_S + buffer.step_s) * NS:
            for (detector, area), note in self._noted.items():
                if detector == name:
                    self._store_note(name, area, first_ns, note)

    def _keep_state(self, state: State) -> None:
        """Alarms are in the history, so they are no news here."""
        note = state.model_dump(include=_STATE_KEYS, by_alias=True)
        if note["state"] not in ("learning", "fault"):
            note["state"] = "watching"
        self._note(state.detector, None, state.time_ns, note)

    def _keep_area(self, area: Area) -> None:
        assert self._site
        note = area.model_dump(include=_AREA_KEYS, by_alias=True)
        watched = self._site.areas[area.area].watches if area.area in self._site.areas else ()
        for name in {split_place(each)[0] for each in watched} & self._site.detectors.keys():
            self._note(name, area.area, self._reached_ns.get(name, area.time_ns), note)

    def _note(self, detector: str, area: str | None, time_ns: int, note: Payload) -> None:
        if self._noted.get((detector, area)) != note:
            self._noted[detector, area] = note
            self._store_note(detector, area, time_ns, note)

    def _store_note(self, detector: str, area: str | None, time_ns: int, note: Payload) -> None:
        stream, time_s = Stream("notes", detector, area=area), time_ns // NS
        self._notes.append(Chunk(stream, NOTES, time_s, time_s + 1, store.pack([], note)))
