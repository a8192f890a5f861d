"""The settings of a detector with `type = "markov"`."""

from collections.abc import Iterable
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from tocsin.site.detectors.base import DAY_S, SeriesSettings
from tocsin.site.detectors.clock import with_wall_clock
from tocsin.site.detectors.floor_plan import (
    Groups,
    Neighbours,
    ZoneNames,
    Zones,
    respell,
    zone_columns,
)
from tocsin.site.values import Duration, Length, Name, SettingError, Settings, SiteTimeZone, Span
from tocsin_detectors.arrays import Samples
from tocsin_detectors.methods.markov.plan import TESTS, Known, Place, Plan, Test
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Block, Layout

if TYPE_CHECKING:
    from tocsin_detectors.series.method import Method

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEK: tuple[Day, ...] = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_NotNegative = Annotated[float, Field(ge=0, le=1e12, strict=True)]
_LEAST_STEP_S = 0.1  # the default step; head counts do not change faster than this
# The default window is five minutes, but kept to this range of steps. A longer window hears a
# fainter change, and a shorter one hears it sooner.
_WINDOW_S, _WINDOW_STEPS = 300.0, (4, 32)
_MOST_WINDOW, _MOST_PLACES = 1000, 256  # steps, and zones with groups; they bound time and memory
_PERIOD_S = 1800.0  # the default slot; shorter ones follow the day better, but need more data


class Anomaly(Settings):
    """A known anomaly to test for: a mean `occupancy`, `extra` people, or a `distribution`."""

    zones: ZoneNames | None = None
    """Where to look for it. By default, in each zone."""
    occupancy: _NotNegative | None = None
    """A mean count. Or give `extra` people, or the `distribution` of 0, 1, 2… people."""
    extra: Annotated[_NotNegative, Field(gt=0)] | None = None
    distribution: list[_NotNegative] | None = None

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, table: object) -> object:
        return respell(table, zone="zones")

    @model_validator(mode="after")
    def _has_one_model(self) -> "Anomaly":
        if [self.occupancy is not None, bool(self.extra), any(self.distribution or ())].count(
            True
        ) != 1:
            raise ValueError(
                "give one of occupancy = 13, extra = 10 or distribution = [0, 0.5, 0.5]"
            )
        return self


class MarkovSettings(SeriesSettings):
    """Alarms when the head counts of a building's zones leave their habits."""

    device_class: ClassVar[str] = "occupancy"

    zones: Zones
    """The columns' names, or a table such as `{ hall = 0, lab = ["east", "west"] }`, which sums
    them."""
    neighbours: Neighbours = Field(default_factory=list)
    """Zones with a door between them, as pairs or as `{ hall = ["lab"] }`."""
    groups: Groups = Field(default_factory=dict)
    """Named lists of zones that are also counted as one."""
    model: Literal["semi-empirical", "empirical"] = "semi-empirical"
    """Or `"empirical"`."""
    tests: list[Test] = Field(default_factory=lambda: list(TESTS))
    """Those that run. They share the budget, so name only those that you want."""
    anomalies: dict[Name, Anomaly] = Field(default_factory=dict)
    """Known anomalies by name, each with the keys below."""
    statistic: Literal["cusum", "moving-horizon"] = "cusum"
    """Or `"moving-horizon"`, which always uses the whole window."""
    step: Span | None = None
    """From one decision to the next. By default a sample, and at least 0.1 s."""
    window: Span | None = None
    """How far back evidence is added up. By default 5 minutes, within 4 to 32 steps."""
    bins: Annotated[int, Field(ge=2, le=12, strict=True)] = 4
    """The ranges into which the empirical model sorts counts."""
    daily: bool = True
    """Whether times of day are told apart."""
    slot: Duration | None = None
    """The length of those times. By default, 30 minutes."""
    days: dict[Name, list[Day]] = Field(default_factory=lambda: {"weekend": list(_WEEK[5:])})
    """The kinds of day, besides `weekday`."""
    holidays: list[date] = Field(default_factory=list)
    """Dates that count as Sundays."""
    time_zone: SiteTimeZone = None
    """The clock of the slots. By default the site's."""

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, table: Any) -> Any:
        return respell(table, neighbors="neighbours")

    def zone_names(self) -> list[str]:
        return list(self.zones)

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        columns = zone_columns(self.zones, layout) if layout.channels else {}
        return {name: tuple((c, c) for c in each) for name, each in columns.items()}

    def inputs(self, block: Block) -> Samples:
        return with_wall_clock(block, self.time_zone)

    def check(self, layout: Layout) -> None:
        super().check(layout)
        self._check_names()
        if not self.tests and not self.anomalies:
            raise SettingError("tests", f"is empty; use some of {', '.join(TESTS)}")
        if len(self.zones) + len(self.groups) > _MOST_PLACES:
            raise SettingError("zones", f"one detector takes up to {_MOST_PLACES}, with groups")
        if self.slot and (self.slot < 300 or DAY_S % self.slot):
            raise SettingError("slot", 'must divide a day, and be "5m" or more')
        days = [day for each in self.days.values() for day in each]
        if twice := [day for day in days if days.count(day) > 1]:
            raise SettingError("days", f"{twice[0]!r} is there twice")
        if layout.channels:
            watched = {c for each in zone_columns(self.zones, layout).values() for c in each}
            if len(watched) < self.min_sensors:
                raise SettingError("min_sensors", f"the zones have only {len(watched)} columns")
        if layout.rate_hz and not 1 <= (steps := self._window(layout)) <= _MOST_WINDOW:
            step_s = self._step(layout) / layout.rate_hz
            problem = f"is {steps:,} steps of {step_s:g} s; it must be 1 to {_MOST_WINDOW:,}"
            raise SettingError("window", problem)

    def make_method(self, layout: Layout) -> "Method":
        from tocsin_detectors.methods.markov.method import Markov
        from tocsin_detectors.methods.markov.periods import Calendar

        calendar = Calendar(1, ("any day",), (0,) * 7)
        if self.daily:
            period_s = self.slot or max(_PERIOD_S, self._step(layout) / layout.rate_hz)
            kind_of = {day: kind for kind, days in self.days.items() for day in days}
            week = [kind_of.get(day, "weekday") for day in _WEEK]
            kinds = tuple(dict.fromkeys(week))
            calendar = Calendar(
                max(1, int(DAY_S / period_s + 1e-3)),
                kinds,
                tuple(map(kinds.index, week)),
                tuple((day - date(1970, 1, 1)).days for day in self.holidays),
            )
        clock = (self.time_zone or "UTC") if self.daily else None
        plan, step = self._plan(layout), self._step(layout)
        return Markov(plan, calendar, layout.channels, step, layout.rate_hz, clock)

    def _step(self, layout: Layout) -> int:
        """The rows in one step of the chain."""
        return (self.step or Length(seconds=_LEAST_STEP_S)).rows(layout.rate_hz)

    def _window(self, layout: Layout) -> int:
        """The steps in one window. Only the default is clamped; `check` refuses a bad setting."""
        steps = round(
            (self.window or Length(seconds=_WINDOW_S)).rows(layout.rate_hz) / self._step(layout)
        )
        return steps if self.window else min(max(steps, _WINDOW_STEPS[0]), _WINDOW_STEPS[1])

    def _neighbour_pairs(self) -> list[tuple[str, str]]:
        """The pairs of adjoining zones, from `neighbours` and from each zone's own table."""
        own = [(name, other) for name, zone in self.zones.items() for other in zone.neighbours]
        return [*self.neighbours, *own]

    def _check_names(self) -> None:
        """Refuse a neighbour, group or anomaly that names a zone which does not exist."""

        def require(key: str, names: Iterable[str], known: list[str]) -> None:
            if unknown := [name for name in names if name not in known]:
                raise SettingError(key, f"there is no zone {unknown[0]!r}; use {', '.join(known)}")

        zones = self.zone_names()
        require("neighbours", (name for pair in self._neighbour_pairs() for name in pair), zones)
        for name, members in self.groups.items():
            require(f"groups.{name}", members, zones)
            if name in zones or len(set(members)) < 2:
                raise SettingError(f"groups.{name}", "needs its own name, and two zones or more")
        for name, anomaly in self.anomalies.items():
            require(f"anomalies.{name}.zones", anomaly.zones or (), [*zones, *self.groups])

    def _plan(self, layout: Layout) -> Plan:
        """Resolve names to indices. The places are the zones, and then the groups."""
        columns, zones = zone_columns(self.zones, layout), self.zone_names()
        pairs = {*self._neighbour_pairs(), *(pair[::-1] for pair in self._neighbour_pairs())}
        members = {name: [name] for name in zones} | self.groups
        places = tuple(
            Place(
                name,
                tuple(dict.fromkeys(inside)),
                tuple(sorted({column for zone in inside for column in columns[zone]})),
                tuple(
                    sorted({zones.index(b) for a, b in pairs if a in inside and b not in inside})
                ),
            )
            for name, inside in members.items()
        )
        known = tuple(
            Known(
                name,
                list(members).index(zone),
                each.occupancy,
                each.extra,
                tuple(each.distribution or ()),
            )
            for name, each in self.anomalies.items()
            for zone in each.zones or zones
        )
        tests = tuple(test for test in TESTS if test in self.tests)
        cusum = self.statistic == "cusum"
        return Plan(places, known, tests, self.model, cusum, self._window(layout), self.bins)
