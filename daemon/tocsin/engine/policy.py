"""The only reasons why a finding is no alarm, in their order.

1. Its place is shelved.
2. Its place is disarmed, by an operator or by a schedule: by itself, or with all of its areas.
3. Its cause is routine at its place. A vehicle is a cause only for what its track explains.

The first two divide each finding by place, before its places are joined into a disturbance.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tocsin.engine.places import Places
from tocsin.events import SuppressedState, Suppression
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.schedule import LOOK_AHEAD_NS, Schedule
from tocsin_detectors.arrays import Mask
from tocsin_detectors.decisions import Finding
from tocsin_detectors.parts import among, within
from tocsin_detectors.ranges import runs
from tocsin_detectors.tracks.case import Case

# Where both hold, `shelved` is the one that is told, since it is the exception.
_STATES: tuple[SuppressedState, ...] = ("shelved", "disarmed")


_Places = tuple[str | None, ...]


@dataclass(frozen=True, slots=True)
class Claim:
    """What one area asks of a detector. It arms what is in all of its `modes`, and not `spared`."""

    area: str
    watches: _Places
    modes: tuple[_Places, ...]
    spared: _Places
    schedule: Schedule | None
    order: str | None  # the reason of the order that overrules the schedule, if there is one
    until_ns: int | None
    bypassed: tuple[Suppression, ...]  # each holds only where no other area is armed


@dataclass(frozen=True, slots=True)
class Overrides:
    """What operators have ordered. The engine has no wall clock, so the daemon ends each."""

    suppressions: tuple[Suppression, ...] = ()
    armed: frozenset[str | None] = frozenset()  # zones, or None for all, whatever their schedules
    claims: tuple[Claim, ...] = ()


class Policy:
    """Joins one detector's schedules, which follow the data's time, with the overrides."""

    def __init__(self, places: Places, settings: DetectorSettings) -> None:
        self._places, self._routine = places, settings.routine_causes
        self._schedules = schedules = settings.schedule or {}
        self._overrides = Overrides()
        self._scheduled: list[Suppression] = []
        self._closed: dict[str, int | None] = {}  # the areas outside their schedules, until when
        self._known_from_ns = 0
        self.known_until_ns = 0 if schedules else 2**63  # no schedule changes before then
        self.active: list[Suppression] = []
        self.suppressed = self.shelved = self._mask([])

    @property
    def whole(self) -> bool:
        """Whether no place is left that could alarm."""
        return bool(self.active) and bool(self.suppressed.all())

    def override(self, overrides: Overrides) -> bool:
        """Returns whether that has changed anything."""
        if overrides.claims != self._overrides.claims:
            self.known_until_ns = 0
        self._overrides = overrides
        return self._join()

    def advance(self, time_ns: int) -> bool:
        """Follow the schedules to this time. Returns whether that has changed anything."""
        if self._known_from_ns <= time_ns < self.known_until_ns:
            return False
        changes = {zone: each.next_change(time_ns) for zone, each in self._schedules.items()}
        hours = {each.area: each.schedule for each in self._overrides.claims if each.schedule}
        turns = {area: each.next_change(time_ns) for area, each in hours.items()}
        self._closed = {area: turns[area] for area in hours if not hours[area].is_armed(time_ns)}
        self._known_from_ns, times = time_ns, filter(None, [*changes.values(), *turns.values()])
        self.known_until_ns = min(times, default=time_ns + LOOK_AHEAD_NS)
        self._scheduled = [
            Suppression(
                state="disarmed", place=zone, reason="outside its schedule", until_ns=changes[zone]
            )
            for zone, schedule in self._schedules.items()
            if not schedule.is_armed(time_ns)
        ]
        return self._join()

    def state(self, zone: str | None = None) -> SuppressedState | None:
        """What the detector, or a zone, says in place of `clear` if any part is suppressed."""
        return self._state_of(self._places.channels_at(zone)) if self.active else None

    def divide(self, finding: Finding) -> list[tuple[SuppressedState | None, Finding]]:
        """Its parts that are over the limit, each with the order that holds there, if any."""
        if not self.active:
            return [(None, finding)]
        places, involved = self._places, np.zeros_like(self.suppressed)
        named = [zone for zone in finding.zones if zone in places.zones]
        for zone in named:
            involved |= places.channels_at(zone)
        involved[finding.extent[0] : finding.extent[1] + 1] |= not named
        if (
            finding.ratios is None
            or self.suppressed[involved].all()
            or not self.suppressed[involved].any()
        ):
            return [
                (self._state_of(involved) if self.suppressed[involved].all() else None, finding)
            ]
        parts: list[tuple[SuppressedState | None, Finding | None]] = []
        for here in (involved & ~self.suppressed, involved & self.suppressed):
            if finding.centre is not None:
                parts += [(self._state_of(here), within(finding, run)) for run in runs(here)]
            elif part := among(finding, here):
                zones = tuple(zone for zone in named if (places.channels_at(zone) & here).any())
                parts.append((self._state_of(here), replace(part, zones=zones)))
        return [(order, part) for order, part in parts if part] or [(None, finding)]

    def order_over(self, finding: Finding) -> SuppressedState | None:
        """The order that holds for all of it, if one does."""
        orders = [order for order, _ in self.divide(finding)]
        return None if None in orders else orders[0]

    def is_routine(self, finding: Finding, case: Case | None) -> bool | None:
        """Whether its cause is routine at its centre, or None while that cannot be told yet."""
        centre = finding.channels if finding.centre is None else (round(finding.centre),) * 2
        if not (case and (routine := self._routine(self._places.zones_at(centre)))):
            return False
        # What stays in one place with nothing around is no traffic, whatever else it may be.
        known = (
            case.vehicle or case.settled or (case.alone and routine <= {"vehicle", "widespread"})
        )
        return case.cause in routine if known else None

    def _state_of(self, channels: Mask) -> SuppressedState | None:
        return next((state for state in _STATES if (self._masks[state] & channels).any()), None)

    def _join(self) -> bool:
        scheduled = [each for each in self._scheduled if each.place not in self._overrides.armed]
        before = self.active
        self.active = [*self._overrides.suppressions, *scheduled, *self._with_areas()]
        self._masks = {s: self._mask(e for e in self.active if e.state == s) for s in _STATES}
        self.suppressed, self.shelved = self._mask(self.active), self._masks["shelved"]
        return self.active != before

    def _with_areas(self) -> Iterator[Suppression]:
        """A place that several areas watch is armed while any of them arms it."""
        claims, taken = self._overrides.claims, self._at([])
        for claim in claims:
            if claim.order or claim.area not in self._closed:
                modes = [self._at(each) for each in (claim.watches, *claim.modes)]
                spared = self._at(claim.spared) | self._mask(claim.bypassed)
                taken |= np.logical_and.reduce(modes) & ~spared
        for bypass in (each for claim in claims for each in claim.bypassed):
            if not (taken & (own := self._at([bypass.place]))).any():
                taken |= own
                yield bypass
        for claim in claims:
            idle, area = self._at(claim.watches) & ~taken, claim.area
            taken |= idle
            reason = f"with {area}: {claim.order or 'outside its schedule'}"
            until_ns = claim.until_ns if claim.order else self._closed.get(area)
            for place in self._places.making_up(idle):
                yield Suppression(
                    state="disarmed", place=place, reason=reason, until_ns=until_ns, area=area
                )

    def _mask(self, suppressions: Iterable[Suppression]) -> Mask:
        return self._at(each.place for each in suppressions)

    def _at(self, places: Iterable[str | None]) -> Mask:
        mask = np.zeros(self._places.layout.channels, bool)
        for place in places:
            mask |= self._places.channels_at(place)
        return mask
