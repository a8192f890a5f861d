"""Keeping one detector's compiling or fitting from holding up the others on its source."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial

from tocsin.engine.pipeline import Pipeline, tell_of_gap
from tocsin.engine.runner import Runner
from tocsin.events import Event
from tocsin.site.model import Site
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.receiver import MAX_QUEUED_ITEMS, most_queued_bytes

Work = Callable[[], list[Event]]


class _Worker:
    """A thread on which one detector does its work, late but in order, until it has caught up."""

    def __init__(self, runner: Runner, ready: Future[None] | None = None) -> None:
        self._runner, self._executor = runner, ThreadPoolExecutor(1, f"worker-{runner.name}")
        self._jobs: deque[tuple[Future[list[Event]], int]] = deque()  # and their samples' bytes
        self._bytes, self._most_bytes = 0, most_queued_bytes(runner.layout)
        self._overflowed = self._skipping = False
        self.released = threading.Event()
        self.progressed = time.monotonic()  # when it last finished a job
        if ready:
            released = self.released  # and not `self`, whose thread would then never end
            ready.add_done_callback(lambda _: released.set())
            self.add(partial(self._wait_for, ready))

    def add(self, work: Work, size: int = 0) -> None:
        self._jobs.append((self._executor.submit(work), size))
        self._bytes += size

    def give(self, block: Block) -> bool:
        """False if the block is dropped. After one, all are: one long gap blinds less than many."""
        full = self._bytes > self._most_bytes or len(self._jobs) > MAX_QUEUED_ITEMS
        if full and not self._overflowed:
            self._overflowed = True
            self.add(partial(tell_of_gap, self._runner))
        if not self._overflowed:
            self.add(partial(self._push, block), block.samples.nbytes)
        return not self._overflowed

    def finished(self) -> list[Event]:
        """The events of the jobs that are done. It raises whatever one of those raised."""
        events: list[Event] = []
        while self._jobs and self._jobs[0][0].done():
            job, size = self._jobs.popleft()
            events += job.result()
            self._bytes, self.progressed = self._bytes - size, time.monotonic()
        return events

    def finish(self) -> list[Event]:
        """Wait for its work. A detector that is still without its kernels skips its samples."""
        self.released.set()
        wait([job for job, _ in self._jobs])
        return self.finished()

    @property
    def caught_up(self) -> bool:
        return not self._jobs

    def _wait_for(self, ready: Future[None]) -> list[Event]:
        self.released.wait()
        self._skipping = not ready.done()
        return []

    def _push(self, block: Block) -> list[Event]:
        return [] if self._skipping else self._runner.push(block)


class LivePipeline(Pipeline):
    """Puts a detector on a worker while it waits for its kernels, or fits what it has learnt.

    Each detector gives the same events as it would without, though later.
    """

    in_order = False

    def __init__(self, site: Site, source: str, layout: Layout) -> None:
        super().__init__(site, source, layout)
        self._workers: dict[Runner, _Worker] = {}
        self._dropped_ns: int | None = None  # the start of the last block that a worker dropped

    def hold(self, runner: Runner, ready: Future[None]) -> None:
        """Keep this detector's work back until `ready` is done."""
        self._workers[runner] = _Worker(runner, ready)

    def runners_without_worker(self) -> list[Runner]:
        """The detectors that the pipeline's own thread may touch."""
        return [runner for runner in self.runners if runner not in self._workers]

    def workers_progressed(self) -> float:
        """When the most stuck worker last finished a job. Any thread may ask."""
        return min((each.progressed for each in self._workers.copy().values()), default=math.inf)

    def command(self, runner: Runner, work: Work, outcome: Future[None]) -> list[Event]:
        """Have `work` done in its turn. Its end, or its error, goes to `outcome`."""

        def reported() -> list[Event]:
            try:
                events = work()
            except Exception as error:
                outcome.set_exception(error)
                return []
            outcome.set_result(None)
            return events

        outcome.set_running_or_notify_cancel()  # so that nobody can cancel it any more
        return self._ask(runner, reported)

    def collect(self) -> list[Event]:
        """What the workers have done so far. A detector that has caught up leaves its worker."""
        if not self._workers:
            return []
        events = [event for worker in self._workers.values() for event in worker.finished()]
        self._workers = {r: worker for r, worker in self._workers.items() if not worker.caught_up}
        return self._with_health(events)

    def finish_workers(self, but: Collection[Runner] = ()) -> list[Event]:
        leaving = [runner for runner in self._workers if runner not in but]
        return self._with_health([e for r in leaving for e in self._workers.pop(r).finish()])

    def release_workers(self) -> None:
        """Without waiting. A thread that still waited for kernels would keep the process alive."""
        for worker in self._workers.copy().values():
            worker.released.set()

    def replace_runners(self, runners: list[Runner], now_ns: int) -> list[Event]:
        return self.finish_workers(but=runners) + super().replace_runners(runners, now_ns)

    def _give(self, runner: Runner, block: Block) -> list[Event]:
        if runner not in self._workers:
            if len(self.runners) == 1 or not runner.fits_within(len(block.samples)):
                return runner.push(block)
            self._workers[runner] = _Worker(runner)
        if not self._workers[runner].give(block) and block.start_ns != self._dropped_ns:
            self._dropped_ns = block.start_ns  # it counts once, however many detectors lose it
            self.counts["overrun_samples"] += block.samples.size
        return []

    def _ask(self, runner: Runner, work: Work) -> list[Event]:
        if runner not in self._workers:
            return work()
        self._workers[runner].add(work)
        return []
