"""The daemon: every live source and its detectors, from start through reloads to the stop."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from tocsin import systemd
from tocsin.captures.series import Series
from tocsin.captures.tapes import Tapes
from tocsin.console.board import Board, Vitals
from tocsin.engine.events import Event, Payload
from tocsin.engine.pipeline import RELOADING
from tocsin.engine.runner import Runner
from tocsin.errors import TocsinError, UsageError
from tocsin.live.feed import Feed, live_pipelines
from tocsin.live.front import Front
from tocsin.live.keeper import Keeper, Kept
from tocsin.live.outputs import Outputs
from tocsin.site.model import Site
from tocsin.state.files import sole_daemon
from tocsin.troubles import Troubles
from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log

CHECKPOINT_S = 60.0
_FINISH_CAPTURES_S = 3.0


@dataclass(frozen=True, slots=True)
class _Plan:
    """A site that is ready to take over, with whatever is unchanged taken from the running one."""

    site: Site
    feeds: dict[str, Feed]
    kept: dict[str, Kept]

    def runners(self, source: str) -> list[Runner]:
        return [self.kept[name].runner for name in self.site.detectors_of(source)]


class Daemon:
    def __init__(
        self, site: Site, show: Callable[[Payload], None], series: Series | None = None
    ) -> None:
        """Does all that is slow or can be refused: locking, compiling, loading calibrations."""
        self._site, self._troubles = site, Troubles()
        self._feeds: dict[str, Feed] = {}
        self._running: dict[Feed, asyncio.Task[None]] = {}
        self._changing = asyncio.Lock()
        self.online = asyncio.Event()
        self._board = Board(site, self._vitals)
        self.front = Front(self._board, self._troubles)
        with contextlib.ExitStack() as stack:
            stack.enter_context(sole_daemon(site.state_dir))
            self._keeper = Keeper(site.state_dir, self._troubles)
            self._tapes = Tapes(series, self._keeper.state_of, self._troubles)
            self._first = self._plan(site)
            self._outputs = Outputs(site, show, self._board, self._troubles)
            self._held = stack.pop_all()

    async def run(self, stop: asyncio.Event) -> None:
        with self._held:
            self._held.callback(self.front.serve, None)
            async with self._outputs.running(), asyncio.TaskGroup() as self._tasks:
                await self._take_over(self._first)
                del self._first
                self._arrange_board()
                self.front.serve(self._site.web)
                chores = [
                    self._tasks.create_task(w) for w in (self._keep_watch(), self._keep_state())
                ]
                await stop.wait()
                systemd.notify(STOPPING=1, STATUS="stopping")
                async with self._changing:
                    self.online.clear()
                    for chore in chores:
                        chore.cancel()
                    await self._retire(list(self._feeds.values()))
                finishing = asyncio.gather(
                    asyncio.to_thread(self._tapes.close, _FINISH_CAPTURES_S),
                    asyncio.to_thread(self._keeper.close),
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
            self._troubles.report(
                "reload", f"reload refused, so the old site still runs: {why}", again=True
            )
        else:
            async with self._changing:
                if not self.online.is_set():
                    return
                await self._take_over(plan)
                await self._outputs.change_site(plan.site)
                self._arrange_board()
                await asyncio.to_thread(self.front.serve, plan.site.web)
            self._troubles.forget("reload")
            log.info("reloaded", site=plan.site.name)
        systemd.notify(READY=1, STATUS=self._status())

    def _plan(self, site: Site) -> _Plan:
        if (site.name, site.state_dir) != (self._site.name, self._site.state_dir):
            raise UsageError("a new site name or state_dir needs a restart")
        if site.mqtt:
            site.mqtt.access()
        if site.web:
            site.web.read_token()
        plan = _Plan(site, {}, {})
        for pipeline in live_pipelines(site):
            source, feed = site.sources[pipeline.source], self._feeds.get(pipeline.source)
            if stays := feed is not None and feed.identity == source.identity():
                plan.feeds[pipeline.source] = self._feeds[pipeline.source]
            else:
                emit = partial(self._emit, pipeline.counts)
                plan.feeds[pipeline.source] = Feed(source, pipeline, emit, self._tapes.add)
            for runner in pipeline.runners:
                old = self._keeper.kept.get(runner.name)
                if (
                    stays
                    and old
                    and old.runner.settings == runner.settings
                    and self._keeper.is_current(runner.name)
                ):
                    plan.kept[runner.name] = old
                else:
                    plan.kept[runner.name] = self._keeper.load(runner)
        return plan

    async def _take_over(self, plan: _Plan) -> None:
        staying = [feed for feed in self._feeds.values() if feed in plan.feeds.values()]
        leaving = [feed for feed in self._feeds.values() if feed not in staying]
        await self._retire(leaving, "reloaded", RELOADING)  # first, to free their ports
        self._site, self._feeds, self._keeper.kept = plan.site, plan.feeds, plan.kept
        for feed in staying:
            runners = plan.runners(feed.pipeline.source)
            await feed.step(partial(feed.pipeline.replace_runners, runners, time.time_ns()))
        self._tapes.arrange(plan.site, [feed.pipeline for feed in plan.feeds.values()])
        for feed in plan.feeds.values():
            if feed not in staying:
                self._emit(feed.pipeline.counts, feed.pipeline.starting(time.time_ns()))
                self._running[feed] = self._tasks.create_task(feed.run())

    async def _retire(self, feeds: list[Feed], *why: str) -> None:
        for feed in feeds:
            feed.stop(*why)
        for feed in feeds:
            await self._running[feed]
            del self._running[feed]
            await self._checkpoint(feed)

    def _arrange_board(self) -> None:
        pipelines = [feed.pipeline for feed in self._feeds.values()]
        self._board.arrange(self._site, pipelines, pictures=self._site.web is not None)

    def _vitals(self) -> Vitals:
        turned = min(feed.turned for feed in self._feeds.values())
        return replace(self._outputs.vitals(), idle_s=time.monotonic() - turned)

    def _emit(self, counts: Counter[str], events: list[Event]) -> None:
        self._outputs.emit(events, counts)

    async def _checkpoint(self, feed: Feed) -> None:
        await feed.call(lambda: self._keeper.checkpoint(feed.pipeline.runners))

    async def _keep_state(self) -> None:
        while True:
            await asyncio.sleep(CHECKPOINT_S)
            for feed in list(self._feeds.values()):
                await self._checkpoint(feed)

    async def _keep_watch(self) -> None:
        for feed in self._feeds.values():
            await feed.tried.wait()
        await self._outputs.announce_online()
        log.info("online", site=self._site.name)
        systemd.notify(READY=1, STATUS=(status := self._status()))
        self.online.set()
        patience_s, fed = systemd.watchdog_s(), 0.0
        troubles: dict[str, str] = {}
        while True:
            self._outputs.check()
            if self._site.web and not self.front.console and not self._changing.locked():
                self.front.serve(self._site.web)
            # Only when every engine has taken a step since the last time.
            if patience_s and all(feed.has_turned(fed) for feed in self._running):
                systemd.notify(WATCHDOG=1)
                fed = time.monotonic()
            if troubles != (troubles := self._troubles.now()):
                for feed in self._feeds.values():
                    feed.health_wanted = True
            if status != (status := self._status()):
                systemd.notify(STATUS=status)
            await asyncio.sleep(min(1.0, (patience_s or 4) / 4))

    def _status(self) -> str:
        states = ", ".join(f"{name} {each['state']}" for name, each in self._board.states.items())
        return "; ".join([states, *self._troubles.now().values()])[:2000]
