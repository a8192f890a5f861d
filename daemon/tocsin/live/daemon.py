"""The daemon: every live source, its detectors, and the outputs."""

import asyncio
import contextlib
import hashlib
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import structlog

from tocsin.engine.events import Event, Payload
from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.runner import Runner
from tocsin.live.feed import Feed, live_pipelines
from tocsin.mqtt.publisher import Publisher
from tocsin.site.model import Site
from tocsin.state import calibrations
from tocsin.state.latest import load_latest, save_latest

log = structlog.get_logger()

CHECKPOINT_S = 60.0
_FLUSH_S = 3.0


class Daemon:
    def __init__(self, site: Site, show: Callable[[Payload], None]) -> None:
        """Does all that is slow or can be refused: compiling, and loading calibrations."""
        self._site, self._show = site, show
        self._pipelines = {pipeline.source: pipeline for pipeline in live_pipelines(site)}
        for pipeline in self._pipelines.values():
            for runner in pipeline.runners:
                runner.on_learnt = self._store
                if calibrations.load_calibration(site.state_dir, runner):
                    calibrations.load_checkpoint(site.state_dir, runner)
        self._ledger = Ledger(site.name, latest=load_latest(site.state_dir))
        self._disk = ThreadPoolExecutor(1, "disk")
        self._publisher: Publisher | None = None
        self.online = asyncio.Event()

    async def run(self, stop: asyncio.Event) -> None:
        sources = self._site.sources
        feeds = [Feed(sources[name], each, self._emit) for name, each in self._pipelines.items()]
        if self._site.mqtt:
            self._publisher = Publisher(self._site.mqtt.url, self._site.name, self._client_id())
        try:
            async with asyncio.TaskGroup() as tasks:
                for feed in feeds:
                    self._emit(feed.pipeline.starting(time.time_ns()))
                    tasks.create_task(feed.run())
                housekeeping = tasks.create_task(self._keep_house(feeds))
                await stop.wait()
                housekeeping.cancel()
                for feed in feeds:
                    feed.stop()
            for feed in feeds:
                await feed.call(partial(self._checkpoint, feed.pipeline))
        finally:
            if self._publisher and (lost := await self._publisher.close(_FLUSH_S)):
                log.error("the broker never got some alarm events", events=lost)
            self._disk.shutdown()

    async def _keep_house(self, feeds: list[Feed]) -> None:
        for feed in feeds:
            await feed.tried.wait()
        if self._publisher:
            self._publisher.retain("status", "online")
        log.info("online", site=self._site.name)
        self.online.set()
        while True:
            await asyncio.sleep(CHECKPOINT_S)
            for feed in feeds:
                await feed.call(partial(self._checkpoint, feed.pipeline))

    def _emit(self, events: list[Event]) -> None:
        seq = self._ledger.last_seq
        for event in events:
            payload = self._ledger.enter(event)
            routine = event.type == "health" and "counts" in payload
            if event.type == "health":
                payload["counts"] = dict(self._pipelines[event.subject].counts.copy())
            if self._publisher:
                if event.type == "health":
                    payload["dropped_messages"] = dict(+self._publisher.dropped)
                self._publisher.submit(payload)
            if not routine:
                self._show(payload)
        if self._ledger.last_seq != seq:
            self._disk.submit(save_latest, self._site.state_dir, dict(self._ledger.latest))

    def _client_id(self) -> str:
        """The same after a restart, so that the old connection's will cannot follow `online`."""
        place = f"{socket.gethostname()}:{self._site.state_dir}:{self._site.name}"
        return "tocsin-" + hashlib.sha256(place.encode()).hexdigest()[:16]

    def _store(self, runner: Runner) -> None:
        lines = dict(runner.detector.explain())
        log.info(
            "learnt the background",
            detector=runner.name,
            **{key: lines[key] for key in ("data", "threshold", "guarantee")},
        )
        with _reporting_disk_errors("calibration", runner):
            calibrations.save_calibration(self._site.state_dir, runner)

    def _checkpoint(self, pipeline: Pipeline) -> None:
        for runner in pipeline.runners:
            with _reporting_disk_errors("checkpoint", runner):
                calibrations.save_checkpoint(self._site.state_dir, runner)


@contextlib.contextmanager
def _reporting_disk_errors(what: str, runner: Runner) -> Iterator[None]:
    """A bad disk must not stop detection."""
    try:
        yield
    except OSError as error:
        log.error(f"cannot store the {what}", detector=runner.name, cause=str(error))
