"""A detector's condition and its coverage, as its state event gives them."""

import numpy as np

from tocsin.engine.places import Places
from tocsin.engine.policy import Policy
from tocsin.events import State, StateName, rounded
from tocsin.site.detectors.base import DAY_S, DetectorSettings
from tocsin_detectors import formatting
from tocsin_detectors.arrays import Mask
from tocsin_detectors.decisions import Condition
from tocsin_detectors.health.flags import (
    DRIFTS,
    FAULTS,
    TAMPERING,
    WARNINGS,
    Flag,
    Flags,
    channels_with,
)
from tocsin_detectors.judge.coverage import Coverage
from tocsin_detectors.judge.forecast import Forecast
from tocsin_detectors.ranges import runs

# For each reason that a place is unwatched: what is wrong there, and how to mend it.
_WHY = {
    Flag.CUT: ("the fibre is cut", "mend it"),
    Flag.COVERED: (
        "the noise has gone, as if covered",
        "uncover it, or run `tocsin relearn DETECTOR`",
    ),
    Flag.MOVED: ("the module has been moved", "put it back, or run `tocsin relearn DETECTOR`"),
    Flag.REMOVED: ("the module has gone", "put it back, or run `tocsin relearn DETECTOR`"),
    Flag.REPEATING: ("an earlier signal is being replayed", "check its wiring"),
    Flag.SILENT: ("no readings come", "check its power and wiring"),
    Flag.STUCK: ("the reading is stuck", "check the sensor"),
    Flag.RAILED: ("the reading is at the end of its range", "check the sensor"),
    Flag.LOSSY: ("too many readings are lost", "check the link"),
    Flag.MISSING: ("readings are missing", "check the link"),
    Flag.UNCALIBRATED: ("no quiet background was learnt", "see that it works, and calibrate again"),
    Flag.MASKED: (
        "an accepted disturbance drowns it",
        "stop that, or run `tocsin relearn DETECTOR`",
    ),
    Flag.DEAF: ("it cannot be told from the noise", "calibrate again, or raise must_catch"),
}
_MOST_OFFERED = 6  # stretches in one sentence
_CANNOT_HEAR = "cannot hear what must be caught"


def why_unwatched(flag: Flag) -> str:
    return _WHY[flag][0]


def how_to_mend(flag: Flag) -> str:
    return _WHY[flag][1]


def advice_in(reason: str) -> str:
    """The last part of a reason that names unwatched places, or "" for any other reason."""
    return reason.rpartition("; ")[2] if _CANNOT_HEAR in reason else ""


class StateEvents:
    """Makes one detector's state events, and says which of its places are unwatched."""

    def __init__(
        self, site: str, name: str, settings: DetectorSettings, places: Places, policy: Policy
    ) -> None:
        self._site, self._name, self._places, self._policy = site, name, places, policy
        self._zones = places.zone_masks
        self._overlap = settings.overlap(places.layout)
        self._enough = settings.min_sensors if "min_sensors" in settings.model_fields_set else None
        self.expect(~places.ignored_channels)

    def expect(self, channels: Mask) -> None:
        """These are the ones to be watched."""
        zones, asked = self._zones.values(), self._places.must_catch
        self._coverage = Coverage(channels, zones, self._overlap, self._enough, asked)
        self.cover({})

    def cover(self, flags: Flags) -> None:
        """Work out the coverage again, since the flags or the orders have changed."""
        self._flags, self._holes = flags, self._coverage.holes(flags)
        self._unwatched = self._coverage.unwatched(flags, self._policy.suppressed)
        self._unhearing = self._unwatched
        if self._policy.active:
            self._unhearing = self._coverage.unwatched(flags, self._policy.shelved)
        self.tampered = bool(self._unwatched.keys() & TAMPERING)
        self.reason = self._reason() if self._unwatched else None

    @property
    def unwatched(self) -> Flags:
        """The holes that nobody has excused. It is a new object after each change."""
        return self._unwatched

    def make(
        self,
        time_ns: int,
        state: StateName,
        reason: str | None,
        condition: Condition,
        alarmed: set[str],
        forecast: Forecast,
        *,
        hearing: bool,
    ) -> State:
        """`alarmed` are the zones with an alarm. Unless it is `hearing`, no place is watched."""
        places, flags, verdict = self._places, condition.flags, condition.verdict
        rate, heard, expected = verdict.alarms_per_s, condition.sensitivity, self._coverage.expected
        unwatched = self._unwatched
        lacking = channels_with(unwatched, unwatched, len(expected))
        if not hearing:
            rest = Flag.MISSING if heard else Flag.UNCALIBRATED
            lost = channels_with(unwatched, [rest], len(expected)) | (expected & ~lacking)
            unwatched, lacking = {**unwatched, rest: runs(lost)}, expected
        zones = {}
        for zone, channels in self._zones.items():
            blind = (channels & (lacking | self._holes & ~self._policy.suppressed)).any()
            own: StateName = (
                "learning" if state == "learning" else "fault" if blind or not hearing else "clear"
            )
            zones[zone] = self._published("alarm" if zone in alarmed else own, zone)
        return State(
            site=self._site,
            detector=self._name,
            time_ns=time_ns,
            state=self._published(state),
            reason=reason,
            guarantee=verdict.grade,
            guarantee_reason=verdict.reason,
            false_alarms_per_day=None if rate is None else rounded(rate * DAY_S),
            forecast_per_day=[rounded(each * DAY_S) for each in forecast],
            sensitivity=None if heard is None else places.sensitivity(heard),
            unwatched=places.flagged(unwatched, unwatched),
            partly_watched=bool(lacking.any() and (expected & ~lacking).any()) or None,
            faulty=places.flagged(flags, FAULTS),
            warnings=places.flagged(flags, WARNINGS),
            drift=places.flagged(flags, DRIFTS),
            masked=places.flagged(flags, [Flag.MASKED]),
            ignored=places.ignored or None,
            zones=zones or None,
            suppressed=self._policy.active or None,
            open_alarms=[],  # the ledger fills these two in, since it numbers the alarms
            latest_alarm=None,
            unhearing=self._unhearing if hearing else unwatched,
        )

    def _published(self, state: StateName, zone: str | None = None) -> StateName:
        """What would not alarm is never `clear`. An alarm or a fault is still told as such."""
        return (self._policy.state(zone) or state) if state == "clear" else state

    def _reason(self) -> str:
        """Where, why, and how to mend or excuse it."""
        expected, unwatched = self._coverage.expected, self._unwatched
        lacking = channels_with(unwatched, unwatched, len(expected))
        whole = formatting.count(int(expected.sum()), "channel")
        parts = []
        for flag in unwatched:
            where = self._places.describe(channels_with(unwatched, [flag], len(expected)))
            parts.append(f"at {where} {_WHY[flag][0]}")
        mend = _WHY[next(iter(unwatched))][1]
        if not self.tampered:
            mend += f". To do without it, run `tocsin shelve` or {self._excuse(lacking)}"
        lost = np.count_nonzero(lacking)
        return f"{lost:,} of {whole} {_CANNOT_HEAR}: {'; '.join(parts)}; {mend}"

    def _excuse(self, lacking: Mask) -> str:
        """The setting that would excuse these channels, ready to paste."""
        layout = self._places.layout
        if not self._places.in_a_line:
            hearing = np.count_nonzero(self._coverage.hearing(self._flags))
            return f"state min_sensors = {hearing}" if hearing else "disarm the detector"
        stretches = runs(lacking | ~self._coverage.expected)
        if len(stretches) > _MOST_OFFERED:
            return "list it in ignore_m"
        # Half a channel further, so that rounding cannot leave the outermost ones out.
        ends = (
            (layout.metres(first - 0.5), layout.metres(last + 0.5)) for first, last in stretches
        )
        return f"state ignore_m = [{', '.join(f'[{a:.7g}, {b:.7g}]' for a, b in ends)}]"
