"""Arming and disarming an area, as changes to the standing orders."""

import shlex
import time
from typing import Any

from tocsin.areas.panel import Panel
from tocsin.areas.readiness import Readiness, without
from tocsin.errors import UsageError
from tocsin.events import SuppressedState
from tocsin.operation.commands import Command
from tocsin.operation.orders import Done, Orders
from tocsin.site.areas import AWAY, split_place
from tocsin.site.values import SettingError, suggest
from tocsin.state.operations import Order, OrderKind
from tocsin_detectors.arrays import Mask
from tocsin_drivers.block import NS
from tocsin_drivers.quoting import describe_names

_MOST_NAMED = 12


class AreaOrders:
    """One command on one area. `check` raises `UsageError`, and `carry_out` never does."""

    def __init__(
        self, panel: Panel, readiness: Readiness, orders: Orders, command: Command
    ) -> None:
        self._panel, self._readiness, self._orders, self._command = (
            panel,
            readiness,
            orders,
            command,
        )
        self._name, self._settings, self._now_ns = (
            panel.name,
            panel.area_map.settings,
            time.time_ns(),
        )
        self._mode = command.mode or AWAY
        self.bypass = [each for each in command.bypass or () if self._holds(each)]

    def check(self) -> None:
        area_map, name, mode = self._panel.area_map, self._name, self._mode
        if self._command.action != "arm":
            return
        if mode not in area_map.modes:
            raise UsageError(f"{name} has no mode {mode!r}; {suggest(mode, area_map.modes)}")
        if self._panel.open_incident and (self._changes_mode() or self.bypass):
            state = "triggered" if self._panel.open_incident.told else "in its entry delay"
            raise UsageError(f"{name} is {state}; disarm it first")
        left = without(area_map.modes[mode], self._excused())
        problems = dict.fromkeys(self._readiness.open(area_map, left), "is open")
        for place, why in self._readiness.unwatched(area_map, left).items():
            problems[place] = f"is unwatched, since {why}"
        if problems:
            said = describe_names(
                [f"{place} {what}" for place, what in problems.items()], _MOST_NAMED
            )
            flags = " ".join(f"--bypass {shlex.quote(p)}" for p in list(problems)[:_MOST_NAMED])
            raise UsageError(f"{name} cannot be armed: {said}. Mend that, or arm it with {flags}")

    def carry_out(self) -> Done:
        return self._arm() if self._command.action == "arm" else self._disarm()

    def _disarm(self) -> Done:
        """For a stated time it keeps its mode. Otherwise it waits for `arm`, or its schedule."""
        for_s, hours = self._command.duration, self._settings.hours
        until_ns = hours.next_arming(self._now_ns) if hours else None
        if for_s is None:
            self._drop("armed")
        else:
            until_ns = self._now_ns + round(for_s * NS)
        self._drop("disarmed", "exiting", "bypassed")
        reason = self._command.reason or "disarmed by hand"
        self._give("disarmed", self._name, reason=reason, until_ns=until_ns)
        return Done(self._name, f"{self._name} is disarmed", until_ns=until_ns)

    def _arm(self) -> Done:
        name, arming, hours = self._name, self._panel.arming, self._settings.hours
        delay_s = self._settings.exit_delay if self._command.delay is None else self._command.delay
        # What is armed now stays so. To arm it again must not open a gap, or prolong one.
        before = arming.exiting.mode if arming.exiting else arming.mode(self._now_ns)
        leaving_ns = self._now_ns + round(delay_s * NS)
        if not self._changes_mode():
            leaving_ns = min(leaving_ns, (arming.exiting and arming.exiting.until_ns) or 0)
        until_ns = hours.next_disarming(self._now_ns) if hours else None
        self._drop("disarmed", "exiting", "armed", *["bypassed"] * self._changes_mode())
        self._give("armed", name, mode=self._mode, until_ns=until_ns)
        # A detector learns only while it is armed, so to shelve it would keep it from ever hearing.
        learning = {n for n, state in self._readiness.states.items() if state.state == "learning"}
        places = [each for each in map(split_place, self.bypass) if each[0] not in learning]
        for detector, place in places:
            reason = f"bypassed while {name} is armed"
            self._give(
                "bypassed", detector, place=place, area=name, reason=reason, until_ns=until_ns
            )
        left_out = describe_names([*self._excused(), *self._panel.area_map.absent], _MOST_NAMED)
        how = f"armed for {self._mode}" + (f", without {left_out}" if left_out else "")
        if leaving_ns <= self._now_ns:
            return Done(name, f"{name} is {how}")
        self._give("exiting", name, mode=before, reason="exit delay", until_ns=leaving_ns)
        return Done(name, f"{name} will be {how}, and is in its exit delay", until_ns=leaving_ns)

    def _changes_mode(self) -> bool:
        return self._panel.arming.mode(self._now_ns) != self._mode

    def _excused(self) -> dict[str, Mask]:
        """The places that will stay unarmed. A bypass ends with its mode."""
        area_map, earlier = self._panel.area_map, self._panel.bypassed()
        # Without a target, the command also arms whatever was disarmed by itself.
        states: list[SuppressedState] = (
            ["shelved", "disarmed"] if self._command.target else ["shelved"]
        )
        found = self._readiness.suppressed(area_map, *states) | earlier
        if self._changes_mode():
            found = {place: mask for place, mask in found.items() if place not in earlier}
        return area_map.channels_of(self.bypass) | found

    def _holds(self, place: str) -> bool:
        try:
            self._panel.area_map.part("bypass", [place])
        except SettingError:
            return False
        return split_place(place)[0] in self._panel.area_map.detectors

    def _drop(self, *kinds: str) -> None:
        for order in self._orders.of_area(self._name):
            if order.kind in kinds:
                self._orders.drop(order)

    def _give(self, kind: OrderKind, name: str, **keys: Any) -> None:
        self._orders.add(Order(kind=kind, detector=name, since_ns=self._now_ns, **keys))
