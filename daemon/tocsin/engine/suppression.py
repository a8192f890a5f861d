"""Which of a detector's places are shelved or disarmed, so that a disturbance there is activity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from tocsin.engine.places import Places
from tocsin.events import SuppressedState, Suppression
from tocsin.site.schedule import LOOK_AHEAD_NS, Schedule
from tocsin_detectors.arrays import Mask
from tocsin_detectors.decisions import Finding

# Shelved sensors must have this much of a score to answer for it. A finding that only reached
# `must_catch` needs more, since there the threshold does not show whether the rest would alarm.
_LEAST_SHARE, _LEAST_FORCED_SHARE = 0.5, 0.75
# Where both hold, `shelved` is the one that is told, since it is the exception.
_STATES: tuple[SuppressedState, ...] = ("shelved", "disarmed")


@dataclass(frozen=True, slots=True)
class Overrides:
    """What operators have ordered. The engine has no wall clock, so the daemon ends each."""

    suppressions: tuple[Suppression, ...] = ()
    armed: frozenset[str | None] = frozenset()  # zones, or None for all, whatever their schedules


class Suppressions:
    """Joins one detector's schedules, which follow the data's time, with the overrides."""

    def __init__(self, places: Places, schedules: Mapping[str | None, Schedule]) -> None:
        self._places, self._schedules = places, schedules
        self._overrides = Overrides()
        self._scheduled: list[Suppression] = []
        self._known_from_ns = 0
        self.known_until_ns = 0 if schedules else 2**63  # no schedule changes before then
        self.active: list[Suppression] = []
        self._covered = self._mask([])

    @property
    def whole(self) -> bool:
        """Whether no place is left that could alarm."""
        return bool(self.active) and bool(self._covered.all())

    def override(self, overrides: Overrides) -> bool:
        """Returns whether that has changed anything."""
        self._overrides = overrides
        return self._join()

    def advance(self, time_ns: int) -> bool:
        """Follow the schedules to this time. Returns whether that has changed anything."""
        if self._known_from_ns <= time_ns < self.known_until_ns:
            return False
        changes = {zone: each.next_change(time_ns) for zone, each in self._schedules.items()}
        self._known_from_ns = time_ns
        self.known_until_ns = min(filter(None, changes.values()), default=time_ns + LOOK_AHEAD_NS)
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

    def over(self, finding: Finding, threshold: float) -> SuppressedState | None:
        """Why this finding is no alarm. In any doubt it is one."""
        if not self.active:
            return None
        involved = np.zeros_like(self._covered)
        if finding.shares and not self.whole:
            involved[list(finding.shares)] = True
            share = sum(part for sensor, part in finding.shares.items() if self._covered[sensor])
            least = _LEAST_FORCED_SHARE if finding.forced else _LEAST_SHARE
            explained = share > least and finding.score * (1 - share) < threshold
            return self._state_of(involved) if explained else None
        if finding.zones and set(finding.zones) <= self._places.zones.keys():
            for zone in finding.zones:
                involved |= self._places.channels_at(zone)
        else:
            involved[finding.channels[0] : finding.channels[1] + 1] = True
        return self._state_of(involved) if self._covered[involved].all() else None

    def _state_of(self, channels: Mask) -> SuppressedState | None:
        return next((state for state in _STATES if (self._masks[state] & channels).any()), None)

    def _join(self) -> bool:
        scheduled = [each for each in self._scheduled if each.place not in self._overrides.armed]
        before, self.active = self.active, [*self._overrides.suppressions, *scheduled]
        self._masks = {s: self._mask(e for e in self.active if e.state == s) for s in _STATES}
        self._covered = self._mask(self.active)
        return self.active != before

    def _mask(self, suppressions: Iterable[Suppression]) -> Mask:
        mask = np.zeros(self._places.layout.channels, bool)
        for each in suppressions:
            mask |= self._places.channels_at(each.place)
        return mask
