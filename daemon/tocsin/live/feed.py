"""One live source, fed to its pipeline."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from tocsin.engine.pipeline import SILENT, Pipeline
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import EndReason, Event, rounded
from tocsin.live.pipeline import LivePipeline
from tocsin.live.precompiling import precompile_in_background
from tocsin.live.rates import RateCheck, ReadingRateCheck
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.model import Site
from tocsin.site.sources.base import Source
from tocsin_drivers.block import Block, Silence
from tocsin_drivers.capture.messages import Item
from tocsin_drivers.changes import Changes, latch_of
from tocsin_drivers.logs import log
from tocsin_drivers.receiver import LinkChange, Received, Receiver
from tocsin_drivers.rejects import complaint_of, diagnose_silence

T = TypeVar("T")
# Sees each input with the events that it caused. Returns the files of their alarms, by id.
Record = Callable[[Pipeline, Item | None, list[Event]], Mapping[str, Path]]

HEALTH_S = 10.0  # between periodic health events, which subscribers take as a heartbeat
_TICK_S = 0.2  # the longest wait for input, so that silence and a stop are noticed promptly
_DRAIN_S = 1.0  # for the input that is still queued at a stop, which must take under 5 s
_LONGEST_FIT_S = 600.0  # a fit that takes longer has hung, even on a small machine


@dataclass(slots=True)
class Batch:
    """What one step of a pipeline gave, on its way to the outputs."""

    events: list[Event] = field(default_factory=list)
    captures: dict[str, Path] = field(default_factory=dict)  # of its alarms, by id
    heartbeat: bool = False  # it only repeats how things stand, so it is published but not printed
    link_changed: bool = False


class Feed:
    """The pipeline has a thread to itself, so that a heavy fibre cannot delay a room's alarm."""

    def __init__(
        self,
        source: Source,
        pipeline: LivePipeline,
        emit: Callable[[Batch], None] = lambda batch: None,
        record: Record = lambda pipeline, item, events: {},
    ) -> None:
        self.pipeline, self._source, self._emit, self._record = pipeline, source, emit, record
        self.identity = source.identity()
        self._worker = ThreadPoolExecutor(1, f"engine-{pipeline.source}")
        cadence = math.gcd(*(runner.timing.cadence for runner in pipeline.runners))
        self._link = source.link(pipeline.counts, cadence)
        # The link and the detectors share it, so that a calibration and a header must agree.
        self.setup: dict[str, str] = getattr(self._link, "setup", {})
        for runner in pipeline.runners:
            runner.setup = self.setup
        self.ask_for_changes(runner.settings for runner in pipeline.runners)
        self._ending: tuple[EndReason, str] | None = None
        self._receiver: Receiver | None = None
        self._called = False  # other work waits for the engine's thread
        self._link_error: str | None = None
        self._heard_at = math.inf  # when the last sample came, or the link opened or failed
        self._overruns = 0
        self._complaint: str | None = None
        self._counts_when_heard: dict[str, int] = {}
        self._reported_rows = 0.0
        # A CAN source with `stale` holds its readings, since they come at no fixed rate.
        check = ReadingRateCheck if source.type == "can" and not source.stale else RateCheck
        self._rate_check = check(pipeline.layout, pipeline.silence_s)
        self._log = log.bind(source=pipeline.source)
        self.tried = asyncio.Event()  # the link has opened, or failed to
        self.progressed = time.monotonic()  # when the engine last finished a step
        self.health_wanted = False
        self.precompiled: Future[None] | None = None  # done once its kernels are ready

    async def call(self, work: Callable[[], T]) -> T:
        """Run something that touches the pipeline, between two blocks."""
        job = asyncio.get_running_loop().run_in_executor(self._worker, work)
        self._ask_for_a_turn()
        return await job

    async def step(self, work: Callable[[], list[Event]]) -> None:
        """The same for work that makes events, which are then sent on."""
        batch = Batch()
        await self.call(lambda: self._gather(batch, None, work()))
        self._emit(batch)

    async def command(self, runner: Runner, work: Callable[[Runner, int], list[Event]]) -> None:
        """The same for work on one detector, which is given the data's time."""
        outcome: Future[None] = Future()

        def give() -> list[Event]:
            timed = partial(work, runner, self.pipeline.now_ns(time.time_ns()))
            return self.pipeline.command(runner, timed, outcome)

        await self.step(give)
        await asyncio.wrap_future(outcome)

    async def replace_runners(self, runners: list[Runner]) -> None:
        def swap() -> list[Event]:
            new = [runner for runner in runners if runner not in self.pipeline.runners]
            for runner in new:
                runner.setup = self.setup
            events = self.pipeline.replace_runners(runners, time.time_ns())
            self.ask_for_changes(runner.settings for runner in runners)
            self._precompile(new)
            return events

        await self.step(swap)

    def ask_for_changes(self, detectors: Iterable[DetectorSettings]) -> None:
        """Have the link give its readings at their own times too, if any of these needs that."""
        if (latch := latch_of(self._link)) and not all(each.learns for each in detectors):
            latch.wanted = True

    def announce_start(self) -> None:
        """Replace whatever an earlier run left retained, before the first sample comes."""
        self._emit(Batch(self.pipeline.starting(time.time_ns())))
        self._precompile(self.pipeline.runners)
        self._heartbeat()

    def has_progressed(self, since_s: float) -> bool:
        """A fit may be slow on a small machine. Restarting would only begin the learning again."""
        fitting = any(runner.fitting for runner in self.pipeline.runners_without_worker())
        hung = (
            time.monotonic() - min(self.progressed, self.pipeline.workers_progressed())
            > _LONGEST_FIT_S
        )
        return (self.progressed > since_s or fitting) and not hung

    def stop(self, ending: EndReason = "stopped", reason: str = "the daemon has stopped") -> None:
        self._ending = (ending, reason)

    async def run(self) -> None:
        """Until stopped and drained."""
        loop, deadline = asyncio.get_running_loop(), math.inf
        reported = self.progressed = time.monotonic()
        receiver = Receiver(self._link, self.pipeline.counts, self.pipeline.layout)
        self._receiver, read = receiver, partial(self._read, receiver)
        try:
            while batch := await loop.run_in_executor(self._worker, read, reported + HEALTH_S):
                self._emit(batch)
                if batch.link_changed:
                    self.tried.set()
                if (now := time.monotonic()) - reported >= HEALTH_S:
                    self._report_rate(now - reported)
                    reported = now
                elif self.health_wanted:
                    self._heartbeat()
                if self._ending:
                    receiver.stop()
                    deadline = min(deadline, now + _DRAIN_S)
                if now > deadline:  # an adapter that hangs must not keep the alarms open
                    break
            assert self._ending is not None
            await self.step(partial(self.pipeline.stop, time.time_ns(), *self._ending))
            await self.step(self.pipeline.finish_workers)
        finally:
            receiver.stop()
            self._ask_for_a_turn()
            self.pipeline.release_workers()

    def _ask_for_a_turn(self) -> None:
        self._called = True
        if self._receiver:
            self._receiver.interrupt()

    def _read(self, receiver: Receiver, until_s: float) -> Batch | None:
        """Process input until the event loop is needed. None if the receiver has ended.

        Most blocks give no event. Passing each through the loop would cost processor time, and
        would make an alarm wait for the loop's thread once more.
        """
        while (items := receiver.take(_TICK_S)) is not None:
            batch = self._process(items, time.monotonic())
            self.progressed = time.monotonic()
            wanted = (
                self._called or self._ending or self.health_wanted or self.progressed >= until_s
            )
            if batch.events or batch.link_changed or wanted:
                self._called = False
                return batch
        return None

    def _precompile(self, runners: list[Runner]) -> None:
        layout = self.pipeline.layout
        waiting = [runner for runner in runners if runner.settings.narrow_copy(layout)]
        self.precompiled = precompile_in_background(self._source, [r.settings for r in waiting])
        for runner in waiting:
            self.pipeline.hold(runner, self.precompiled)

    def _heartbeat(self, measured_rate_hz: float | None = None) -> None:
        self.health_wanted = False
        health = self.pipeline.health(self.pipeline.last_ns or time.time_ns())
        health = health.model_copy(update={"measured_rate_hz": measured_rate_hz})
        self._emit(Batch([health], heartbeat=True))

    def _report_rate(self, elapsed_s: float) -> None:
        layout = self.pipeline.layout
        rows = self.pipeline.counts["samples"] / layout.channels
        measured, self._reported_rows = (rows - self._reported_rows) / elapsed_s, rows
        self._heartbeat(rounded(measured))

    def _process(self, items: list[Received], now_s: float) -> Batch:
        batch, before = Batch(), self.pipeline.last_ns
        if late := self.pipeline.collect():
            self._gather(batch, None, late)
        for item in items:
            if isinstance(item, Changes) and item.fault:
                self._take(batch, replace(item, fault=self._cannot_read(item.fault)))
            elif isinstance(item, Block | Changes):
                self._take(batch, item)
            elif isinstance(item, LinkChange):
                self._heard_at = now_s
                self._announce(batch, item)
            else:
                self._gather(batch, item, [])
        if self.pipeline.last_ns != before:
            self._heard_at, self._counts_when_heard = now_s, dict(self.pipeline.counts)
            self._link_error = self._link_error if self.pipeline.is_silent() else None
        elif now_s - self._heard_at > self.pipeline.silence_s and not self._link_error:
            cause = diagnose_silence(self.pipeline.counts, self._counts_when_heard)
            self._take(batch, Silence(complaint_of(self._link) or cause or SILENT))
        if self.pipeline.needs_rows:
            self._check_rate(batch, [item for item in items if isinstance(item, Block)], now_s)
        elif self._complaint != (complaint := complaint_of(self._link)):
            self._complaint = complaint  # such a source is never silent, which would have told it
            if complaint:
                self._log.warning(complaint)
        if self._overruns != (overruns := self.pipeline.counts["overrun_samples"]):
            self._overruns = overruns
            self._log.error("overloaded: samples were dropped", total=overruns)
        return batch

    def _check_rate(self, batch: Batch, blocks: list[Block], now_s: float) -> None:
        before = self._rate_check.fault
        self._rate_check.add(blocks, self.pipeline.counts, now_s)
        if (fault := self._rate_check.fault) != before:
            if fault:
                self._log.error(fault)
            self._gather(batch, None, self.pipeline.doubt(fault))

    def _announce(self, batch: Batch, change: LinkChange) -> None:
        self._link_error = change.error
        if change.error:
            self._log.error(f"cannot read {self._source.describe()}", cause=change.error)
            self._take(batch, Silence(self._cannot_read(change.error)))
        else:
            self._log.info(f"reading {self._source.describe()}")
        batch.link_changed = True

    def _cannot_read(self, cause: str) -> str:
        return f"cannot read {self._source.describe()}: {cause}"

    def _take(self, batch: Batch, item: Block | Changes | Silence) -> None:
        if not (isinstance(item, Silence) and self.pipeline.is_silent(item.reason)):
            self._gather(batch, item, self.pipeline.take(item, time.time_ns()))

    def _gather(self, batch: Batch, item: Item | None, events: list[Event]) -> None:
        batch.events += events
        batch.captures |= self._record(self.pipeline, item, events)


def live_pipelines(site: Site) -> list[LivePipeline]:
    for name, source in site.sources.items():
        if site.detectors_of(name) and not source.live:
            log.warning("left out, since it is for recordings only", source=name)
        elif idle := source.idle_keys():
            log.warning("these keys bear only on recordings", source=name, keys=", ".join(idle))
    if not site.live_sources():
        raise UsageError(
            "no detector has a live source; give recordings to `replay` or `calibrate`"
        )
    return [LivePipeline(site, name, site.sources[name].layout()) for name in site.live_sources()]
