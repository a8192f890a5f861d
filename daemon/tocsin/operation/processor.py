"""The one place where commands are carried out, stored and published, whichever door they used."""

import asyncio
import time
from collections.abc import Callable, Sequence

from tocsin.areas.system import AlarmSystem
from tocsin.console.recent import MOST_RECENT
from tocsin.console.status import LatestStatus
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import Action, Door, Payload
from tocsin.faults import ActiveFaults, cause
from tocsin.formatting import describe_walk
from tocsin.live.feed import Batch, Feed
from tocsin.live.saver import CalibrationSaver
from tocsin.operation.commands import Command, parse_command
from tocsin.operation.engines import Engines
from tocsin.operation.handlers import Handlers
from tocsin.operation.orders import Done, Orders
from tocsin.operation.overview import overview
from tocsin.site.model import Site
from tocsin.state.availability import AvailabilityMeter
from tocsin.state.documents import StoredDocument
from tocsin.state.first_release import acknowledge_old_alarms
from tocsin.state.operations import CLOCK_STEP_NS, OperatorLog, Order, log_path
from tocsin.times import wall_clock
from tocsin_drivers.block import NS

_TICK_S = 0.25  # an order ends about this soon after its time
_IDLE_TICK_S = 1.0  # while nothing is about to end, since each waking costs processor time
_PATIENCE_S = 3.0  # for the disk, and for the engines, before a command is answered all the same
_RETRY_S = 10.0  # between attempts to write to a disk that has failed


class CommandProcessor:
    """It lives on the daemon's event loop, and takes one command at a time."""

    def __init__(
        self,
        status: LatestStatus,
        saver: CalibrationSaver,
        faults: ActiveFaults,
        system: AlarmSystem,
        emit: Callable[[Batch], None],
    ) -> None:
        self._site, self._status, self._faults, self._emit = status.site, status, faults, emit
        self._stored = StoredDocument(OperatorLog, log_path(self._site.state_dir), faults)
        self._log = status.operator_log = self._stored.content
        acknowledge_old_alarms(self._site.state_dir, self._log, MOST_RECENT)
        self._meter = AvailabilityMeter(self._site.state_dir, faults)
        self._orders = Orders(self._log)
        self._engines = Engines(self._site, self._orders)
        self._handlers = Handlers(self._orders, self._engines, status, saver, system, self._end)
        self._system, system.on_entered = system, self._entered
        self._turn = asyncio.Lock()
        self._saved_orders = [order.model_copy() for order in self._log.orders]
        self._saved_s = time.monotonic()
        self._reports: set[asyncio.Task[None]] = set()  # that are being written
        self._open = False

    def arrange(self, site: Site, runners: Sequence[tuple[Feed, Runner]]) -> None:
        """At the start and at each reload, before any new runner gets a sample."""
        self._site, self._open, stale = (
            site,
            True,
            [o for o in self._log.orders if _is_stale(o, site)],
        )
        for order in stale:
            self._orders.drop(order)
        stale += self._engines.arrange(site, runners)
        ended = self._system.arrange(site, [runner for _, runner in runners], time.time_ns())
        self._system.follow(self._log.orders)
        self._emit(Batch(ended))
        for order in stale:
            text = f"{order.target} is no longer in the site file, so its order has ended"
            self._record(Done(order.detector, text, order.place), "daemon")
        self._expire()
        self._stored.save()

    async def keep_time(self) -> None:
        """End each order when it is due, and count the time in each state."""
        while True:
            orders, soon_ns = self._log.orders, time.time_ns() + _IDLE_TICK_S * NS
            ends = [self._system.next_due_ns(), *(order.until_ns for order in orders)]
            soon = any(end_ns and end_ns < soon_ns for end_ns in ends)
            relearning = any(order.kind == "relearn" for order in orders)
            await asyncio.sleep(_TICK_S if soon or relearning else _IDLE_TICK_S)
            self._expire()
            self._count()

    async def submit(self, fields: dict[str, object], door: Door, by: str) -> Payload:
        """The answer has `ok`, and `text` for a person. If not `ok`, nothing has changed."""
        try:
            command = parse_command(fields)
            async with self._turn:
                if not self._open:
                    raise UsageError("the daemon is starting or stopping")
                self._update()
                self._orders.by = by
                done = await self._handlers.carry_out(command)
                actions = [self._record(each, door, command, by) for each in done]
                self._save()
                lines = [action.text for action in actions] + await self._settle()
        except UsageError as error:
            return {"ok": False, "text": str(error)}
        text = "\n".join(lines) or "there was nothing to do"
        return {"ok": True, "text": text, "actions": [action.to_dict() for action in actions]}

    async def cost(self, alarm_id: object) -> Payload:
        """What marking this alarm as a nuisance would cost. Raises `UsageError` for a wrong id."""
        command = parse_command({"action": "mark", "id": alarm_id, "mark": "nuisance"})
        async with self._turn:
            if not self._open:
                raise UsageError("the daemon is starting or stopping")
            return {"ok": True, "text": await self._handlers.cost(command)}

    def overview(self) -> Payload:
        return overview(self._status, self._engines.wholly_suppressed())

    async def store_availability(self) -> None:
        """So that a report does not take the last minutes for time in which nothing ran."""
        self._count()
        self._meter.save()
        await asyncio.to_thread(self._meter.wait, _PATIENCE_S)

    def shut(self) -> None:
        """Take no more commands."""
        self._open = False

    def close(self, wait_s: float) -> None:
        self._stored.wait(wait_s)
        self._meter.save()
        self._meter.wait(wait_s)

    def _count(self) -> None:
        states, engines = self._status.states.items(), self._engines
        known = [(state, engines.runner(name).places) for name, state in states if name in engines]
        self._meter.count(known, stalled=self._status.is_stalled())

    def _expire(self) -> None:
        now_ns, before = time.time_ns(), self._log.actions
        self._update()
        for order in self._log.orders:
            if order.until_ns and not order.since_ns - CLOCK_STEP_NS < now_ns < order.until_ns:
                done = self._end(order)
                if order.kind != "armed":  # its schedule has taken over, which changes nothing
                    self._record(done, "daemon")
        while self._status.relearnt:
            name, event = self._status.relearnt.popitem()
            outcome = self._engines.outcome(event, now_ns)
            self._log.relearnt = self._log.relearnt | {name: outcome}
            self._record(Done(name, outcome.text), "daemon")
        retry = not self._stored.is_stored and time.monotonic() - self._saved_s > _RETRY_S
        if retry or self._log.orders != self._saved_orders or self._log.actions is not before:
            self._save()

    def _update(self) -> None:
        """The areas come first, so that they await every alarm of a place that is being armed."""
        self._system.follow(self._log.orders)
        if events := self._system.advance(time.time_ns()):
            self._emit(Batch(events))
        self._engines.update()

    def _entered(self, area: str, alarms: list[str]) -> None:
        """Whoever disarms in time has answered the alarms of their own coming in."""
        order = self._system.panels[area].arming.disarmed
        by = order.by if order else "daemon"
        self._handlers.note(alarms, f"{area} was disarmed within its entry delay", by)
        self._status.log_changes += 1
        self._status.alarms.changes += 1
        self._stored.save()

    def _save(self) -> None:
        self._update()
        self._saved_orders = [order.model_copy() for order in self._log.orders]
        self._saved_s = time.monotonic()
        self._stored.save()

    async def _settle(self) -> list[str]:
        """Wait until the command holds and would survive a kill, or else give warnings."""
        await asyncio.to_thread(self._stored.wait, _PATIENCE_S)
        if self._reports:
            await asyncio.wait(self._reports, timeout=_PATIENCE_S)
        warnings = [] if self._stored.is_stored else ["it is not stored, so a restart undoes it"]
        if not await self._engines.caught_up(_PATIENCE_S):
            warnings.append("a detector is busy, and will follow as soon as it can")
        return warnings

    def _end(self, order: Order) -> Done:
        self._orders.drop(order)
        if order.kind == "exiting":
            return Done(order.detector, f"the exit delay of {order.detector} is over")
        if order.kind != "walk-test":
            text = f"{order.target} is no longer {order.kind} ({order.reason})"
            return Done(order.detector, text, order.place)
        from tocsin.reports.walk_test import report_path  # the reports take memory

        self._log.walked = self._log.walked | {order.detector: order}
        self._reports.add(writing := asyncio.create_task(self._write_report(order)))
        writing.add_done_callback(self._reports.discard)
        outcome, path = describe_walk(order.margins), report_path(self._site.state_dir, order)
        text = f"the walk test of {order.detector} is over: {outcome}. Its report is {path}"
        return Done(order.detector, text)

    async def _write_report(self, walk: Order) -> None:
        from tocsin.reports.walk_test import write_walk_test_report

        runner, state = self._engines.runner(walk.detector), self._status.states.get(walk.detector)
        try:
            await asyncio.to_thread(write_walk_test_report, self._site, runner, walk, state)
        except OSError as error:
            self._faults.report("walk test", f"cannot write a walk test's report: {cause(error)}")
        else:
            self._faults.clear("walk test")

    def _record(
        self, done: Done, door: Door, command: Command | None = None, by: str = "daemon"
    ) -> Action:
        """Without a command, an order has ended by itself."""
        until = f" until {wall_clock(done.until_ns, self._site.time_zone)}" if done.until_ns else ""
        action = Action(
            site=self._site.name,
            time_ns=time.time_ns(),
            action=command.action if command else "expire",
            door=door,
            by=by,
            mark=command.mark if command else None,
            reason=(command.reason or None) if command else None,
            detector=done.detector,
            text=done.text + until,
            place=done.place,
            alarms=done.alarms,
            until_ns=done.until_ns,
        )
        self._log.add(action)
        self._emit(Batch([action]))
        return action


def _is_stale(order: Order, site: Site) -> bool:
    """Whether the site file has lost what it names. A detector's places are checked later."""
    if area := site.areas.get(order.detector):
        return bool(order.mode and not area.armed_in(order.mode))
    live = [name for source in site.live_sources() for name in site.detectors_of(source)]
    live += site.remote_detectors()
    return order.detector not in live or bool(order.area and order.area not in site.areas)
