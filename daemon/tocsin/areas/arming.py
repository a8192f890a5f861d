"""How an area is armed, which follows from its orders and its schedule alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pydantic import BaseModel

from tocsin.engine.policy import Claim
from tocsin.events import Suppression
from tocsin.site.areas import AWAY, AreaSettings, split_place
from tocsin.site.model import Site
from tocsin.state.operations import Order

_MOST_PAST = 100


@dataclass(frozen=True, slots=True)
class Arming:
    """An area's standing orders. Without any, it is armed `away` whenever its schedule says."""

    settings: AreaSettings
    disarmed: Order | None = None
    exiting: Order | None = None  # its `mode` is the one that was armed before
    armed: Order | None = None
    bypasses: tuple[Order, ...] = ()

    @staticmethod
    def of(area: str, settings: AreaSettings, orders: Sequence[Order]) -> "Arming":
        own = {order.kind: order for order in orders if order.detector == area}
        bypasses = tuple(order for order in orders if order.area == area)
        return Arming(settings, own.get("disarmed"), own.get("exiting"), own.get("armed"), bypasses)

    @property
    def order(self) -> Order | None:
        """The one that holds."""
        return self.disarmed or self.exiting or self.armed

    def mode(self, time_ns: int) -> str | None:
        """The one that it is armed in, or will be after its exit delay. None if it is disarmed."""
        if self.order:
            return self.armed.mode if self.armed and not self.disarmed else None
        hours = self.settings.hours
        return None if hours and not hours.is_armed(time_ns) else AWAY

    def claim(self, area: str, detector: str) -> Claim:
        """What it asks of one detector.

        During an exit delay, what was armed before and will be again stays so, but for the way out.
        """

        def own(places: Iterable[str]) -> tuple[str | None, ...]:
            return tuple(place for name, place in map(split_place, places) if name == detector)

        settings, order, mode = self.settings, self.order, self.mode(0) if self.order else AWAY
        leaving = order is not None and order is self.exiting
        modes = [mode, order.mode] if order and leaving else [mode]
        why = order.reason if order and order is not self.armed else f"it is armed for {mode}"
        return Claim(
            area,
            own(settings.watches),
            tuple(own(settings.armed_in(each)) for each in modes),
            own(settings.entry) if leaving else (),
            settings.hours,
            why if order else None,
            order.until_ns if order and order is not self.armed else None,
            tuple(
                Suppression(state="shelved", place=o.place, reason=o.reason, until_ns=o.until_ns)
                for o in self.bypasses
                if o.detector == detector
            ),
        )


class PastArmings(BaseModel):
    """Those that have ended. They are stored, since another site's alarm may come much later."""

    ended: list[tuple[int, str, list[Order]]] = []  # when, of which area, and its orders
    answered: list[str] = []  # the alarms that a disarming has dealt with

    @property
    def revision(self) -> object:
        return self.ended, self.answered  # which are replaced, and never changed

    def note(self, area: str, arming: Arming, now_ns: int) -> None:
        orders = filter(None, [arming.disarmed, arming.exiting, arming.armed, *arming.bypasses])
        self.ended = [*self.ended, (now_ns, area, list(orders))][-_MOST_PAST:]

    def answer(self, alarms: list[str]) -> None:
        self.answered = [*self.answered, *alarms][-_MOST_PAST:]

    def orders_at(self, area: str, time_ns: int) -> list[Order] | None:
        """None if they still stand. One may have run out while no daemon was there to end it."""
        for ended_ns, name, orders in self.ended:
            if name == area and time_ns < ended_ns:
                return [each for each in orders if not each.until_ns or time_ns < each.until_ns]
        return None


def claims(site: Site, detector: str, orders: Sequence[Order] = ()) -> tuple[Claim, ...]:
    """Those of all the areas that watch any of a detector."""
    each = (
        Arming.of(name, area, orders).claim(name, detector) for name, area in site.areas.items()
    )
    return tuple(claim for claim in each if claim.watches)
