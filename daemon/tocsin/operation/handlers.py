"""What each command does. One that raises `UsageError` has changed nothing."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from tocsin.areas.system import AlarmSystem
from tocsin.console.recent import MOST_RECENT
from tocsin.console.status import LatestStatus
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import Alarm, Event, Incident
from tocsin.formatting import describe_walk
from tocsin.live.saver import CalibrationSaver
from tocsin.operation.areas import AreaOrders
from tocsin.operation.commands import Command
from tocsin.operation.engines import Engines
from tocsin.operation.orders import Done, Orders, Target
from tocsin.site.areas import split_place
from tocsin.state.history import past_alarms, past_incidents
from tocsin.state.operations import AlarmNote, Order, Relearnt
from tocsin_detectors import formatting
from tocsin_detectors.lifecycle import Phase

_WALK_S = 15 * 60.0
_EXIT_DELAY_S = 30.0
_LEAST_ID = 4  # characters; fewer would too easily name the wrong alarm


class Handlers:
    """`end` ends an order, and says so."""

    def __init__(
        self,
        orders: Orders,
        engines: Engines,
        status: LatestStatus,
        saver: CalibrationSaver,
        system: AlarmSystem,
        end: Callable[[Order], Done],
    ) -> None:
        self._orders, self._engines, self._status, self._saver = orders, engines, status, saver
        self._log, self._system, self._end = status.operator_log, system, end

    async def carry_out(self, command: Command) -> list[Done]:
        if command.action == "ack":
            return await self._acknowledge(command)
        if command.action == "unack":
            return self._take_back()
        if command.action == "mark":
            return await self._mark(command)
        if command.action in ("arm", "disarm"):
            return self._arm_or_disarm(command)
        targets = self._engines.targets(command.target)
        if command.action in ("relearn", "walk-test") and targets[0].place:
            raise UsageError(f"{command.action} takes a whole detector: {targets[0].runner.name}")
        if command.undo and command.action == "walk-test":
            return [self._end(o) for o in self._orders.of(targets[0].runner.name, "walk-test")]
        if command.undo:
            return [await self._go_back(targets[0])]
        return [done for target in targets for done in self._order(command, target)]

    def _arm_or_disarm(self, command: Command) -> list[Done]:
        """Without a target it takes every area, and every place that is in none."""
        system, named = self._system, command.target
        panels = [panel for name, panel in system.panels.items() if named in (None, name)]
        areas = [AreaOrders(panel, system.readiness, self._orders, command) for panel in panels]
        targets = [] if named and areas else self._engines.targets(named)
        if not areas and (command.mode or command.bypass):
            raise UsageError("only an area has modes, and places to bypass")
        for place in command.bypass or ():
            if not any(place in area.bypass for area in areas):
                if split_place(place)[0] not in system.readiness.remote:
                    self._engines.targets(place)
                raise UsageError(f"{place} is in no area that is being armed")
        if areas and command.action == "arm" and self._status.is_stalled():
            raise UsageError("no area can be armed, since the engine has stalled")
        for area in areas:
            area.check()
        if named is None and command.action == "disarm":
            targets = [
                replace(t, place=p) for t in targets for p in system.places_outside(t.runner)
            ]
        elif named is None:
            targets = [
                t for t in targets if system.places_outside(t.runner) or self._orders.holds_off(t)
            ]
        elif command.action == "arm" and targets:
            _require_no_area(targets[0], self._orders)
        done = [done for target in targets for done in self._order(command, target)]
        return [*(area.carry_out() for area in areas), *done]

    def _order(self, command: Command, target: Target) -> list[Done]:
        orders, reason = self._orders, command.reason
        target = replace(target, only=command.only)
        match command.action:
            case "shelve":
                shelf = orders.give("shelved", target, reason or "", command.duration)
                return [target.done("is shelved", shelf.until_ns)]
            case "unshelve":
                return [self._end(order) for order in orders.shelves(target)]
            case "disarm":
                return [orders.disarm(target, reason, command.duration)]
            case "arm":
                return [
                    orders.arm(target, _EXIT_DELAY_S if command.delay is None else command.delay)
                ]
            case "walk-test":
                return [self._walk(command, target)]
        return [self._relearn(command, target)]

    def _relearn(self, command: Command, target: Target) -> Done:
        order = self._orders.give("relearn", target, command.reason or "", None)
        order.learn_s = target.runner.relearn_s(command.duration)
        length = formatting.duration(order.learn_s)
        once = ", once it is armed" if target.runner.lifecycle.paused else ""
        return target.done(f"learns afresh from the next {length}{once}; keep it quiet")

    def _walk(self, command: Command, target: Target) -> Done:
        if target.runner.lifecycle.phase is not Phase.WATCHING:
            raise UsageError(f"{target} has not learnt its background yet, so it hears nothing")
        for walk in self._orders.of(target.runner.name, "walk-test"):
            raise UsageError(
                f"{target} is in a walk test already ({describe_walk(walk.margins)}); "
                "unshelve ends it"
            )
        reason = f"walk test: {command.reason}" if command.reason else "walk test"
        walk = self._orders.give("walk-test", target, reason, command.duration or _WALK_S)
        return target.done("is shelved for a walk test", walk.until_ns)

    async def _go_back(self, target: Target) -> Done:
        name = target.runner.name
        if target.runner.fitting:
            raise UsageError(f"{name} is just finishing its new calibration; try again shortly")
        if target.runner.lifecycle.relearning:
            for order in self._orders.of(name, "relearn"):
                self._orders.drop(order)
            await self._engines.step(name, _stop_relearning)
            return target.done("has stopped learning afresh, and keeps its calibration")
        content = await asyncio.to_thread(self._saver.previous, name)
        await self._engines.step(name, partial(self._saver.restore, content))
        await asyncio.to_thread(self._saver.flush)
        done = target.done("is back on its previous calibration")
        outcome = Relearnt(time_ns=target.now_ns, text=done.text, replaced=False)
        self._log.relearnt = self._log.relearnt | {name: outcome}
        return done

    async def _acknowledge(self, command: Command) -> list[Done]:
        everything, answered = command.id == "all", []
        incidents = await asyncio.to_thread(_stored_incidents, self._status.site.state_dir, command)
        before, by = self._log.notes, self._orders.by
        for incident in (each for each in incidents if everything or len(incidents) == 1):
            if not (everything and incident.id in before):
                # An alarm that has been answered keeps its own note.
                ids = [incident.id, *(each for each in incident.alarms if each not in before)]
                self.note(ids, command.reason, by)
                text = f"acknowledged incident {incident.id} of {incident.area}, and its alarms"
                answered.append(Done(incident.area, text, alarms=incident.alarms))
        if answered and not everything:
            return answered
        alarms = self._status.unacknowledged() if everything else [await self._find(command)]
        self.note([alarm.id for alarm in alarms], command.reason, by)
        if everything and (answered or alarms):
            self._log.swept = [each for each in self._log.notes if each not in before]
        by_detector: dict[str, list[str]] = {}
        for alarm in alarms:
            by_detector.setdefault(alarm.detector, []).append(alarm.id)
        return answered + [
            Done(name, f"acknowledged {formatting.count(len(ids), 'alarm')} of {name}", alarms=ids)
            for name, ids in by_detector.items()
        ]

    def _take_back(self) -> list[Done]:
        """Undo the last `ack all`, for whatever has had no other answer since."""
        swept, self._log.swept = set(self._log.swept), []
        self._log.notes = {key: each for key, each in self._log.notes.items() if key not in swept}
        groups: dict[tuple[str, str], list[str]] = {}
        for incident in self._status.recent_incidents.values():
            if incident.id in swept:
                groups.setdefault((incident.area, "incident"), []).append(incident.id)
        for alarm in self._status.alarms.events.values():
            if alarm.id in swept:
                groups.setdefault((alarm.detector, "alarm"), []).append(alarm.id)
        return [
            Done(
                name,
                f"took back the acknowledgement of {formatting.count(len(ids), noun)} of {name}",
                alarms=ids if noun == "alarm" else None,
            )
            for (name, noun), ids in groups.items()
        ]

    def note(self, ids: Iterable[str], text: str | None, by: str | None) -> None:
        """Acknowledge these. Each keeps its mark, and who first answered it."""
        for each in ids:
            old = self._log.notes.get(each) or AlarmNote(by=by, time_ns=time.time_ns())
            self._log.note(each, old.model_copy(update={"text": text or old.text}))

    async def cost(self, command: Command) -> str:
        """What a nuisance mark on the alarm would cost in hearing. Nothing is changed."""
        alarm, costs = await self._find(command), []

        def weigh(runner: Runner, time_ns: int) -> list[Event]:
            with contextlib.suppress(UsageError):
                costs.append(runner.cost(alarm.id))
            return []

        if alarm.detector in self._engines:
            await self._engines.step(alarm.detector, weigh)
        return next(filter(None, costs), f"none, since {alarm.detector} cannot learn from it")

    async def _mark(self, command: Command) -> list[Done]:
        alarm = await self._find(command)
        mark = None if command.mark == "none" else command.mark
        costs: list[str | None] = []

        def teach(runner: Runner, time_ns: int) -> list[Event]:
            with contextlib.suppress(UsageError):  # the mark still serves as a label
                costs.append(runner.cost(alarm.id) if mark == "nuisance" else None)
                events = runner.mark(alarm.id, None if mark is None else mark == "nuisance")
                self._saver.checkpoint([runner], surely=True)
                return events
            return []

        if alarm.detector in self._engines:
            await self._engines.step(alarm.detector, teach)
            await asyncio.to_thread(self._saver.flush)
        self.note([alarm.id], None, self._orders.by)
        old = self._log.notes[alarm.id]
        kept = old.text if mark == old.mark or not old.mark else None
        self._log.note(
            alarm.id, old.model_copy(update={"mark": mark, "text": command.reason or kept})
        )
        text = f"alarm {alarm.id} is {f'marked as {mark}' if mark else 'no longer marked'}"
        if mark == "nuisance":
            text += (
                f": {costs[0]}" if any(costs) else f", but {alarm.detector} cannot learn from it"
            )
        return [Done(alarm.detector, text, alarms=[alarm.id])]

    async def _find(self, command: Command) -> Alarm:
        """The alarm whose id begins so."""
        start = (command.id or "").lower()
        if len(start) < _LEAST_ID:
            raise UsageError(f"give at least {_LEAST_ID} characters of the alarm's id")
        found = [a for a in self._status.alarms.events.values() if a.id.startswith(start)]
        found = found or await asyncio.to_thread(_stored_alarms, self._status.site.state_dir, start)
        if len(found) != 1:
            which = "more than one alarm has" if found else "no alarm has"
            raise UsageError(f"{which} the id {command.id!r}; `tocsin history` lists them")
        return found[0]


def _require_no_area(target: Target, orders: Orders) -> None:
    """To say that it is armed would be false while its area keeps it disarmed."""
    places = target.runner.places
    for each in [] if orders.holds_off(target) else target.runner.policy.active:
        if each.area and (places.channels_at(each.place) & places.channels_at(target.place)).any():
            raise UsageError(f"{target} is disarmed {each.reason}; arm {each.area}")


def _stored_alarms(state_dir: Path, start: str) -> list[Alarm]:
    return [alarm for alarm, _ in past_alarms(state_dir, id_start=start)]


def _stored_incidents(state_dir: Path, command: Command) -> list[Incident]:
    """Those that its id may mean. `all` goes back as far as the recent alarms do."""
    start = "" if command.id == "all" else (command.id or "").lower()
    if 0 < len(start) < _LEAST_ID:
        return []
    with contextlib.suppress(UsageError):  # alarms can be acknowledged without the history
        return [each for each, _ in islice(past_incidents(state_dir, id_start=start), MOST_RECENT)]
    return []


def _stop_relearning(runner: Runner, time_ns: int) -> list[Event]:
    runner.lifecycle.abandon_learning()
    return []
