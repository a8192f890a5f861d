"""One live source, fed to its pipeline."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import structlog

from tocsin.engine.events import Event, rounded
from tocsin.engine.pipeline import Pipeline
from tocsin.errors import UsageError
from tocsin.site.model import Site
from tocsin.site.sources import Source
from tocsin_drivers.block import Block
from tocsin_drivers.receiver import LinkChange, Receiver

log = structlog.get_logger()
T = TypeVar("T")

HEALTH_S = 10.0
_TICK_S = 0.2
_UNUSABLE = {
    "packets_beyond_channels": "the packets hold more columns than the source's channels",
    "malformed_packets": "what arrives is not in the expected packet format",
    "corrupt_frames": "only corrupt frames arrive; check the baud rate",
    "error_frames": "the bus carries only error frames; check its bitrate and wiring",
    "short_frames": "the frames are shorter than the DBC says",
    "foreign_frames": "the bus carries none of the configured frames",
}


class Feed:
    """The pipeline has a thread to itself, so that a heavy fibre cannot delay a room's alarm."""

    def __init__(
        self, source: Source, pipeline: Pipeline, emit: Callable[[list[Event]], None]
    ) -> None:
        self.pipeline, self._source, self._emit = pipeline, source, emit
        self._worker = ThreadPoolExecutor(1, f"engine-{pipeline.source}")
        cadence = math.gcd(*(runner.detector.cadence for runner in pipeline.runners))
        self._link = source.link(pipeline.counts, cadence)
        self._stopping = False
        self._counts_when_heard: dict[str, int] = {}
        self._reported_rows = 0.0
        self._odd_reports = 0
        self._log = log.bind(source=pipeline.source)
        self.tried = asyncio.Event()  # the link has opened, or failed to

    async def call(self, work: Callable[[], T]) -> T:
        """Run something that touches the pipeline, between two blocks."""
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        """Until stopped and drained."""
        heard = reported = time.monotonic()
        overruns = 0
        receiver = Receiver(self._link, self.pipeline.counts, self.pipeline.layout.rate_hz)
        try:
            while (items := await receiver.take(_TICK_S)) is not None:
                now = time.monotonic()
                if self._stopping:
                    receiver.stop()
                for item in items:
                    if isinstance(item, LinkChange):
                        self._announce(item)
                        heard = now
                before = self.pipeline.last_ns
                if items:
                    self._emit(await self.call(lambda: self._process(items)))
                if self.pipeline.last_ns != before:
                    heard, self._counts_when_heard = now, dict(self.pipeline.counts)
                elif self.tried.is_set() and now - heard > self.pipeline.silence_s:
                    self._emit(self.pipeline.fall_silent(self._why_silent(), time.time_ns()))
                if now - reported >= HEALTH_S:
                    self._report_health(now - reported)
                    reported = now
                if overruns != (overruns := self.pipeline.counts["overrun_samples"]):
                    self._log.error("overloaded: samples were dropped", total=overruns)
            self._emit(await self.call(lambda: self.pipeline.finish(time.time_ns())))
        finally:
            receiver.stop()

    def _why_silent(self) -> str | None:
        """Input that comes, but is of no use, points to the site file rather than the cable."""
        for name, reason in _UNUSABLE.items():
            if self.pipeline.counts[name] > self._counts_when_heard.get(name, 0) + 10:
                return reason
        return None

    def _report_health(self, elapsed_s: float) -> None:
        pipeline, layout = self.pipeline, self.pipeline.layout
        rows = pipeline.counts["samples"] / layout.channels
        measured, self._reported_rows = (rows - self._reported_rows) / elapsed_s, rows
        health = pipeline.health(pipeline.last_ns or time.time_ns())
        self._emit([replace(health, body=health.body | {"measured_rate_hz": rounded(measured)})])
        odd = measured and abs(measured - layout.rate_hz) > layout.rate_hz / 5 + 2 / elapsed_s
        self._odd_reports = self._odd_reports + 1 if odd else 0
        if self._odd_reports == 2:  # one may only hold a start or a gap
            self._log.warning(f"rows come at {measured:.4g} Hz, but rate_hz is {layout.rate_hz:g}")

    def _announce(self, change: LinkChange) -> None:
        if change.error:
            self._log.error(f"cannot read {self._source.describe()}", cause=change.error)
        else:
            self._log.info(f"reading {self._source.describe()}")
        self.tried.set()

    def _process(self, items: list[Block | LinkChange]) -> list[Event]:
        events: list[Event] = []
        for item in items:
            if isinstance(item, Block):
                events += self.pipeline.push(item)
            elif item.error:
                reason = f"cannot read {self._source.describe()}: {item.error}"
                events += self.pipeline.fall_silent(reason, time.time_ns())
        return events


def live_pipelines(site: Site) -> list[Pipeline]:
    pipelines = []
    for name, source in site.sources.items():
        if source.live and site.detectors_of(name):
            pipelines.append(Pipeline(site, name, source.layout()))
        elif site.detectors_of(name):
            log.warning("left out, since it is for recordings only", source=name)
    if not pipelines:
        raise UsageError(
            "no detector has a live source; give recordings to `replay` or `calibrate`"
        )
    return pipelines
