"""The daemon: every live source and its detectors, from start through reloads to the stop."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from tocsin import systemd
from tocsin.archive.live import Archive
from tocsin.areas.system import AlarmSystem
from tocsin.captures.live import Captures
from tocsin.captures.rotating import RotatingCapture
from tocsin.console.status import DaemonHealth, LatestStatus
from tocsin.engine.pipeline import RELOADING, Pipeline
from tocsin.engine.runner import Runner
from tocsin.errors import TocsinError, UsageError
from tocsin.events import Event, Payload
from tocsin.faults import ActiveFaults
from tocsin.live.console import ConsoleSupervisor
from tocsin.live.feed import Batch, Feed, live_pipelines
from tocsin.live.outputs import SAVE_S, Outputs
from tocsin.live.saver import CalibrationSaver, SavedState
from tocsin.operation import control
from tocsin.operation.authenticator import Authenticator
from tocsin.operation.processor import CommandProcessor
from tocsin.responders import Destinations, destinations_of
from tocsin.site.model import Site
from tocsin.state.files import sole_daemon
from tocsin.state.unscaled import has_setup, is_unscaled, live_source, require_one_scale
from tocsin_drivers.capture.messages import Item
from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log

CHECKPOINT_S = 60.0  # a crash loses no more learning than this, and a memory card is not worn out
STALLED_S = 30.0  # an engine that takes no step for so long has hung; the unit's watchdog agrees
_LOAD_KERNELS_S = 5.0  # kernels that take longer are being compiled, and `online` does not wait
_FINISH_CAPTURES_S = 3.0  # which keeps a stop under its 5 s


@dataclass(frozen=True, slots=True)
class _Plan:
    """A site that is ready to take over, with whatever is unchanged taken from the running one."""

    site: Site
    feeds: dict[str, Feed]
    saved: dict[str, SavedState]
    destinations: Destinations

    def runners(self, source: str) -> list[Runner]:
        return [self.saved[name].runner for name in self.site.detectors_of(source)]


class Daemon:
    """Runs a site: a feed for each live source, and the outputs that they share."""

    def __init__(
        self, site: Site, show: Callable[[Event], None], capture: RotatingCapture | None = None
    ) -> None:
        """Does all that is slow or can be refused: locking, importing, loading calibrations."""
        self._site, self._faults, self._print = site, ActiveFaults(), show
        self._feeds: dict[str, Feed] = {}
        self._running: dict[Feed, asyncio.Task[None]] = {}
        self._changing = asyncio.Lock()
        self.online = asyncio.Event()
        self._status = LatestStatus(site, self._vitals)
        self.console_supervisor = ConsoleSupervisor(self._status, self._faults, self._from_console)
        with contextlib.ExitStack() as stack:
            stack.enter_context(sole_daemon(site.state_dir))
            self._saver = CalibrationSaver(site.state_dir, self._faults)
            self._captures = Captures(capture, self._saver.state_of, self._faults)
            self._archive = Archive(site.state_dir, self._faults)
            self._first = self._plan(site)
            system, emit = AlarmSystem(), partial(self._emit, None)
            self._processor = CommandProcessor(
                self._status, self._saver, self._faults, system, emit
            )
            self._submit = Authenticator(site.state_dir, self._processor, self._faults).submit
            self._outputs = Outputs(
                site, self._show, self._status, self._faults, system, self._submit
            )
            self._held = stack.pop_all()

    async def run(self, stop: asyncio.Event) -> None:
        self._loop = asyncio.get_running_loop()
        with self._held:
            self._held.callback(self.console_supervisor.serve, None)
            outputs = self._outputs.running(self._first.destinations)
            commands = control.listening(self._site.state_dir, self._answer)
            async with outputs, commands, asyncio.TaskGroup() as self._tasks:
                await self._take_over(self._first)
                del self._first
                self._arrange_status()
                self.console_supervisor.serve(self._site.web)
                works = (self._keep_watch(), self._keep_state(), self._processor.keep_time())
                chores = [self._tasks.create_task(work) for work in works]
                await stop.wait()
                systemd.notify(STOPPING=1, STATUS="stopping")
                async with self._changing:
                    self.online.clear()
                    self._processor.shut()
                    self._outputs.joiner.close()
                    for chore in chores:
                        chore.cancel()
                    await self._retire(list(self._feeds.values()))
                finishing = asyncio.gather(
                    asyncio.to_thread(self._captures.close, _FINISH_CAPTURES_S),
                    asyncio.to_thread(self._archive.close, _FINISH_CAPTURES_S),
                    asyncio.to_thread(self._saver.close),
                    asyncio.to_thread(self._processor.close, SAVE_S),
                )
            await finishing

    async def reload(self, load: Callable[[], Site]) -> None:
        """A site that cannot be used leaves the running one alone. One call at a time."""
        await self.online.wait()
        systemd.notify(RELOADING=1, STATUS="reloading")
        try:
            for feed in self._feeds.values():
                await self._checkpoint(feed)
            plan = await asyncio.to_thread(lambda: self._plan(load()))
        except Exception as error:  # whatever it is, it must not end detection
            expected = isinstance(error, TocsinError | InputError)
            why = str(error) if expected else f"{type(error).__name__}: {error}"
            self._faults.report(
                "reload", f"reload refused, so the old site still runs: {why}", again=True
            )
        else:
            async with self._changing:
                if not self.online.is_set():
                    return
                await self._take_over(plan)
                await self._outputs.change_site(plan.site, plan.destinations)
                self._arrange_status()
                await asyncio.to_thread(self.console_supervisor.serve, plan.site.web)
            self._faults.forget("reload")
            log.info("reloaded", site=plan.site.name)
        systemd.notify(READY=1, STATUS=self._status_line())

    def _plan(self, site: Site) -> _Plan:
        if (site.name, site.state_dir) != (self._site.name, self._site.state_dir):
            raise UsageError("a new site name or state_dir needs a restart")
        if site.mqtt:
            site.mqtt.access()
        if site.web:
            site.web.read_token()
            site.web.read_control_token()
        plan = _Plan(site, {}, {}, destinations_of(site))
        only_joins = site.remote_detectors() and not site.live_sources()
        for pipeline in [] if only_joins else live_pipelines(site):
            require_one_scale(site, pipeline.source)
            source, feed = live_source(site, pipeline.source), self._feeds.get(pipeline.source)
            unscaled = is_unscaled(site, pipeline.source)
            stays = feed is not None and feed.identity == source.identity()
            if stays := stays and has_setup(site, pipeline.source, feed.setup if feed else {}):
                plan.feeds[pipeline.source] = self._feeds[pipeline.source]
            else:
                emit = partial(self._emit, pipeline)
                plan.feeds[pipeline.source] = Feed(source, pipeline, emit, self._record)
            for runner in pipeline.runners:
                old = self._saver.saved.get(runner.name)
                if (
                    stays
                    and old
                    and old.runner.settings == runner.settings
                    and self._saver.is_current(runner.name)
                ):
                    plan.saved[runner.name] = old
                else:
                    plan.saved[runner.name] = replace(self._saver.load(runner), unscaled=unscaled)
        return plan

    async def _take_over(self, plan: _Plan) -> None:
        staying = [feed for feed in self._feeds.values() if feed in plan.feeds.values()]
        leaving = [feed for feed in self._feeds.values() if feed not in staying]
        await self._retire(leaving, reloading=True)  # first, to free their ports
        self._site, self._feeds, self._saver.saved = plan.site, plan.feeds, plan.saved
        self._archive.arrange(plan.site, [saved.runner for saved in plan.saved.values()])
        self._processor.arrange(
            plan.site, [(feed, r) for name, feed in plan.feeds.items() for r in plan.runners(name)]
        )
        self._outputs.joiner.arrange(plan.site)
        for feed in staying:
            await feed.replace_runners(plan.runners(feed.pipeline.source))
        self._captures.arrange(plan.site, [feed.pipeline for feed in plan.feeds.values()])
        for feed in plan.feeds.values():
            if feed not in staying:
                feed.announce_start()
                self._running[feed] = self._tasks.create_task(feed.run())

    async def _retire(self, feeds: list[Feed], *, reloading: bool = False) -> None:
        for feed in feeds:
            if reloading:
                feed.stop("reloaded", RELOADING)
            else:
                feed.stop()
        for feed in feeds:
            await self._running[feed]
            del self._running[feed]
            await self._checkpoint(feed)

    def _arrange_status(self) -> None:
        pipelines = [feed.pipeline for feed in self._feeds.values()]
        self._status.arrange(self._site, pipelines, pictures=self._site.web is not None)

    async def _answer(self, request: dict[str, object]) -> Payload:
        if request.get("action") == "status":
            return {"ok": True, "status": self._processor.overview()}
        if request.get("action") == "flush":
            await self._processor.store_availability()
            return {"ok": True}
        return await self._submit(request, "command")

    def _from_console(self, request: dict[str, object]) -> Future[Payload]:
        return asyncio.run_coroutine_threadsafe(self._submit(request, "console"), self._loop)

    def _vitals(self) -> DaemonHealth:
        progressed = min(
            (feed.progressed for feed in self._feeds.values()), default=time.monotonic()
        )
        return replace(self._outputs.vitals(), idle_s=time.monotonic() - progressed)

    def _emit(self, pipeline: Pipeline | None, batch: Batch) -> None:
        self._outputs.emit(batch, pipeline)

    def _show(self, event: Event) -> None:
        self._archive.note_area(event)
        self._print(event)

    def _record(self, pipeline: Pipeline, item: Item | None, told: list[Event]) -> dict[str, Path]:
        self._archive.add(pipeline, item, told)
        return self._captures.add(pipeline, item, told)

    async def _checkpoint(self, feed: Feed) -> None:
        await feed.call(lambda: self._saver.checkpoint(feed.pipeline.runners_without_worker()))

    async def _keep_state(self) -> None:
        while True:
            await asyncio.sleep(CHECKPOINT_S)
            for feed in list(self._feeds.values()):
                await self._checkpoint(feed)

    async def _keep_watch(self) -> None:
        for feed in self._feeds.values():
            await feed.tried.wait()
        await self._wait_for_kernels()
        await self._outputs.announce_online()
        log.info("online", site=self._site.name)
        systemd.notify(READY=1, STATUS=(status := self._status_line()))
        self.online.set()
        watchdog_s, last_ping = systemd.watchdog_s(), 0.0
        faults: dict[str, str] = {}
        while True:
            self._outputs.check(stalled=self._report_stall())
            if (
                self._site.web
                and not self.console_supervisor.console
                and not self._changing.locked()
            ):
                self.console_supervisor.serve(self._site.web)
            # The watchdog hears from us only if every engine has taken a step since the last ping.
            if watchdog_s and all(feed.has_progressed(last_ping) for feed in self._running):
                systemd.notify(WATCHDOG=1)
                last_ping = time.monotonic()
            if faults != (faults := self._faults.now()):
                for feed in self._feeds.values():
                    feed.health_wanted = True
            if status != (status := self._status_line()):
                systemd.notify(STATUS=status)
            await asyncio.sleep(min(1.0, (watchdog_s or 4) / 4))

    async def _wait_for_kernels(self) -> None:
        """Only for as long as loading them takes. Other detectors are watching meanwhile."""
        feeds = self._feeds.values()
        compilations = [asyncio.wrap_future(feed.precompiled) for feed in feeds if feed.precompiled]
        if compilations and (await asyncio.wait(compilations, timeout=_LOAD_KERNELS_S))[1]:
            log.warning("some detectors wait for their kernels; `tocsin compile` spares them that")

    def _report_stall(self) -> bool:
        since = time.monotonic() - STALLED_S
        if stalled := [f.pipeline.source for f in self._running if not f.has_progressed(since)]:
            self._faults.report("engine", f"detection has stalled on {', '.join(stalled)}")
        else:
            self._faults.clear("engine")
        return bool(stalled)

    def _status_line(self) -> str:
        subjects = self._status.states or self._status.areas  # a site may only join others
        states = ", ".join(f"{name} {each.state}" for name, each in subjects.items())
        return "; ".join([states, *self._faults.now().values()])[:2000]
