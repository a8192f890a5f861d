"""What a watching detector learns, in the data's time: its reviews, marks and fresh starts."""

import math

import numpy as np

from tocsin.engine.learning import Attempt
from tocsin.engine.reviews import Newcomers, ReviewClock
from tocsin.errors import UsageError
from tocsin.events import Adaptation, Alarm, Disturbance, Event, rounded
from tocsin_detectors.arrays import Mask
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.decisions import Change
from tocsin_detectors.formatting import duration
from tocsin_detectors.health.flags import TAMPERING, Flags
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_drivers.block import NS, Layout

_MOST_NAMED = 8  # sensors in one message


class Adapting:
    """It is told the time, the flags and the alarms, and what it returns is published."""

    def __init__(
        self, site: str, name: str, lifecycle: Lifecycle, layout: Layout, time_zone: str | None
    ) -> None:
        self._site, self._name, self._lifecycle, self._layout = site, name, lifecycle, layout
        self.clock = ReviewClock(lifecycle.detector.timing.period_s, time_zone)
        self.attempt = Attempt()
        self.raised = False  # a threshold has risen since the last decision
        self._newcomers = Newcomers(layout.channels)
        self._suspect = False  # the samples may not be the site's own
        self._trusted = True  # they have not been suspect since the last review

    def begin(self) -> None:
        """A new calibration has taken over."""
        self._newcomers, self.clock.period = Newcomers(self._layout.channels), None

    def note(self, flags: Flags, source_fault: str | None) -> None:
        self._newcomers.note(flags)
        self._suspect = bool(source_fault or flags.keys() & TAMPERING)
        self._trusted &= not self._suspect
        self.attempt.disturbed |= self._suspect

    def tally(self, alarms: list[Disturbance]) -> list[Disturbance]:
        """Note alarms' starts and ends, for the grade to answer to and for marks to refer to."""
        tally = self._lifecycle.adapter.tally
        for alarm in (each for each in alarms if isinstance(each, Alarm)):
            if alarm.state == "start" and alarm.cause not in TAMPERING.values():
                tally.start(alarm.id, alarm.time_ns / NS)
            elif alarm.state == "end":
                # One that was cut short may have been on its way to any height.
                ratio = alarm.score / alarm.threshold if alarm.reason == "quiet" else math.inf
                tally.end(alarm.id, alarm.time_ns / NS, ratio)
        return alarms

    def review(self, time_ns: int, *, may_relearn: bool) -> list[Event] | None:
        """Digest the record and move the thresholds. None unless a new period begins here."""
        before, self.clock.period = self.clock.period, time_ns // self.clock.period_ns
        if before == self.clock.period:
            return None
        if before is not None:
            offset_s = self.clock.offset_s(time_ns)
            self._lifecycle.adapter.digest(time_ns / NS, offset_s, trusted=self._trusted)
            if may_relearn and (joining := self._newcomers.waiting(time_ns)) is not None:
                self.relearn(joining)
        self._trusted = not self._suspect
        return self._retune(time_ns)

    def mark(self, time_ns: int, alarm_id: str, nuisance: bool | None) -> list[Event]:
        offset_s = self.clock.offset_s(time_ns)
        if not self._lifecycle.adapter.mark(alarm_id, offset_s, nuisance=nuisance):
            raise UsageError(f"{self._name} has no record of an alarm {alarm_id!r}")
        return [] if self.clock.period is None else self._retune(time_ns)

    def relearn(self, joining: Mask | None = None, rows: int | None = None) -> None:
        self._lifecycle.relearn()
        self.attempt = Attempt(joining, rows, disturbed=self._suspect)

    def fit(self, rate_hz: float) -> Calibration:
        """End the attempt. One that nobody asked for must have been quiet, and must be a gain."""
        lifecycle, attempt, self.attempt = self._lifecycle, self.attempt, Attempt()
        if attempt.joining is not None and attempt.disturbed:
            lifecycle.abandon_learning()
            raise CalibrationError("it was not quiet")
        calibration = lifecycle.fit()
        if attempt.joining is not None and lifecycle.calibration:
            old, new = map(lifecycle.detector.learnt_channels, (lifecycle.calibration, calibration))
            if (old & ~new).any() or not (new & attempt.joining).any():
                raise CalibrationError("not every sensor gave usable data")
        calibration.facts["disturbed"] = attempt.left_out(calibration, rate_hz)
        return calibration

    def relearnt(
        self, time_ns: int, joining: Mask | None, old_s: float, new_s: float
    ) -> list[Event]:
        """`old_s` and `new_s` are the lengths of the data behind the two calibrations."""
        self.raised, change = True, Change(0, "relearnt", "it has learnt the background afresh")
        if joining is not None:
            names = ", ".join(map(self._layout.name, np.flatnonzero(joining)[:_MOST_NAMED]))
            change = Change(0, "joined", f"it has learnt afresh, to take in {names}")
        if new_s < old_s / 2:
            shorter = (
                f"; that took {duration(new_s)} of data where the last calibration had "
                f"{duration(old_s)}, so it may hear less until it relearns for as long"
            )
            change = Change(0, change.kind, change.text + shorter)
        return [self.event(time_ns, change)]

    def failed(self, time_ns: int, joining: Mask | None, error: CalibrationError) -> list[Event]:
        """Only whoever asked for it is told. The detector tries again by itself for a newcomer."""
        self._newcomers.failed(time_ns)
        kept = Change(0, "kept", f"it keeps its calibration, since it cannot learn: {error}")
        return [self.event(time_ns, kept)] if joining is None else []

    def event(self, time_ns: int, change: Change) -> Adaptation:
        return Adaptation(
            site=self._site,
            detector=self._name,
            time_ns=time_ns,
            change=change.kind,
            reason=change.text,
            threshold=rounded(self._lifecycle.scorer.threshold),
        )

    def _retune(self, time_ns: int) -> list[Event]:
        adapter, before = self._lifecycle.adapter, self._lifecycle.adapter.tunings
        changes = self._lifecycle.retune(time_ns / NS, self.clock.offset_s(time_ns))
        pairs = zip(before, adapter.tunings, strict=True)
        self.raised |= any(new.factor > old.factor for old, new in pairs)
        return [self.event(time_ns, change) for change in changes]
