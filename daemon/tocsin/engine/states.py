"""A detector's condition, as its state event gives it."""

from tocsin.engine.places import Places
from tocsin.engine.suppression import Suppressions
from tocsin.events import State, StateName, rounded
from tocsin.site.detectors.base import DAY_S
from tocsin_detectors.decisions import Condition
from tocsin_detectors.health.flags import DRIFTS, FAULTS, WARNINGS, Flag


class StateEvents:
    """Makes one detector's state events."""

    def __init__(self, site: str, name: str, places: Places, suppressions: Suppressions) -> None:
        self._suppressions = suppressions
        self._site, self._name, self._places = site, name, places

    def make(
        self,
        time_ns: int,
        state: StateName,
        reason: str | None,
        condition: Condition,
        zones: dict[str, StateName],
    ) -> State:
        places, flags, verdict = self._places, condition.flags, condition.verdict
        rate, heard = verdict.alarms_per_s, condition.sensitivity
        return State(
            site=self._site,
            detector=self._name,
            time_ns=time_ns,
            state=self._published(state),
            reason=reason,
            guarantee=verdict.grade,
            guarantee_reason=verdict.reason,
            false_alarms_per_day=None if rate is None else rounded(rate * DAY_S),
            sensitivity=None if heard is None else places.sensitivity(heard),
            faulty=places.flagged(flags, FAULTS),
            warnings=places.flagged(flags, WARNINGS),
            drift=places.flagged(flags, DRIFTS),
            masked=places.flagged(flags, [Flag.MASKED]),
            ignored=places.ignored or None,
            zones={name: self._published(each, name) for name, each in zones.items()} or None,
            suppressed=self._suppressions.active or None,
            open_alarms=[],  # the ledger fills these two in, since it numbers the alarms
            latest_alarm=None,
        )

    def _published(self, state: StateName, zone: str | None = None) -> StateName:
        """What would not alarm is never `clear`. An alarm or a fault is still told as such."""
        return (self._suppressions.state(zone) or state) if state == "clear" else state
