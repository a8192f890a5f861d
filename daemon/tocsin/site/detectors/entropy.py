"""The settings of detectors with `type = "entropy"` and `type = "divergence"`."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from tocsin.site.detectors.base import SeriesSettings
from tocsin.site.values import Interval, Length, Positive, Probability, SettingError, Span
from tocsin_drivers.block import Layout

if TYPE_CHECKING:
    from tocsin_detectors.methods.entropy.plan import Plan
    from tocsin_detectors.series.method import Method

# From this many, one moment's readings make a density, so "across" is the default.
_MANY_SENSORS = 32
_LEAST_POINTS = 16  # a smaller set says too little about its density
_MOST_ALONG = 1024  # channels; "along" estimates a density for each, so its cost grows with them
_VALUES_PER_S = 250_000  # across sensors, the default step grows to keep the work under this rate


def _rows(span: Length | None, layout: Layout) -> int:
    """A span in samples, or 0 if it is not set."""
    return span.rows(layout.rate_hz) if span else 0


class _SetSettings(SeriesSettings):
    """The keys of both detectors that estimate the density of a set of readings."""

    mode: Literal["across", "along"] | None = None
    """A set is taken `"across"` the sensors, the default from 32 of them, or `"along"` time."""
    window: Span | None = None
    """Across, the moments that a decision averages (3). Along, the readings in a set (64)."""
    step: Span | None = None
    """From one decision to the next. By default one sample across, and an eighth of the window
    along."""
    detrend: Annotated[bool, Field(strict=True)] = True
    """Whether to subtract each sensor's recent level, and not its learnt median."""
    trend: Span | None = None
    """The span of that level. For `entropy` it is 4 samples across, and a quarter of the window
    along. For `divergence` it is 64 samples, or four windows."""
    dimensions: Annotated[int, Field(ge=1, le=8, strict=True)] = 1
    """How many adjacent channels make one sensor, as 3 for an accelerometer."""
    k: Annotated[int, Field(ge=2, strict=True)] | None = None
    """The neighbours that give a density. By default, the root of half a set's size."""
    bounds: Annotated[list[Interval], Field(min_length=1)] | None = None
    """The range that readings cannot leave, as `[[low, high]]`. It needs `detrend = false`."""
    resolution: Positive | None = None
    """The step of quantised readings. By default it is learnt."""

    def default_trend(self, across: bool, window: int) -> int:
        """The samples over which a sensor's level is followed, when `trend` is not set."""
        raise NotImplementedError

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.trend and not self.detrend:
            raise SettingError("trend", "has no effect with detrend = false; remove one of them")
        if self.bounds and self.detrend:
            raise SettingError("bounds", "hold only for readings as they are; set detrend = false")
        if self.bounds and len(self.bounds) not in (1, self.dimensions):
            raise SettingError(
                "bounds", f"give one pair, or one for each of {self.dimensions} dimensions"
            )
        if layout.channels % self.dimensions:
            problem = (
                f"the source's {layout.channels} channels are no multiple of {self.dimensions}"
            )
            raise SettingError("dimensions", problem)
        for key, span, most in (("window", self.window, 4096), ("trend", self.trend, 100_000)):
            if _rows(span, layout) > most:
                raise SettingError(key, f"can hold at most {most:,} samples")
        if layout.channels and layout.rate_hz:
            self._check_sets(self.plan(layout))

    def _check_sets(self, plan: "Plan") -> None:
        """Refuse a plan whose sets of readings are too small, too many, or skip samples."""
        if plan.points < _LEAST_POINTS and plan.across:
            problem = f'"across" needs {_LEAST_POINTS} sensors, not {plan.sensors}; use "along"'
            raise SettingError("mode", problem)
        if plan.points < _LEAST_POINTS:
            raise SettingError(
                "window", f"along time a density needs {_LEAST_POINTS} readings or more"
            )
        if not plan.across and plan.channels > _MOST_ALONG:
            problem = f'"along" takes up to {_MOST_ALONG} channels, not {plan.channels}'
            raise SettingError("mode", problem)
        if not plan.across and plan.step > plan.window:
            raise SettingError("step", f"would skip samples; use at most the window, {plan.window}")
        if (self.k or 0) > plan.points // 2:
            raise SettingError(
                "k", f"can be at most {plan.points // 2}, half of a set's {plan.points} points"
            )

    def plan(self, layout: Layout) -> "Plan":
        """Resolve the settings for this source, with every default filled in and spans in rows."""
        from tocsin_detectors.methods.entropy.plan import Plan

        many = layout.channels // self.dimensions >= _MANY_SENSORS
        across = self.mode == "across" if self.mode else many
        # The window of 3 across sensors was chosen after seeing results on the data that
        # docs/figures.md measures, so its figures there are not those of an unseen test.
        window = _rows(self.window, layout) or (3 if across else 64)
        load = layout.channels * self.dimensions * layout.rate_hz / _VALUES_PER_S
        bounds = self.bounds and self.bounds * (self.dimensions // len(self.bounds))
        return Plan(
            tuple(map(layout.name, range(layout.channels))),
            across,
            window,
            _rows(self.step, layout) or max(1, math.ceil(load) if across else window // 8),
            (_rows(self.trend, layout) or self.default_trend(across, window))
            if self.detrend
            else 0,
            self.dimensions,
            self.k,
            tuple(bounds) if bounds else None,
            self.resolution,
        )


class EntropySettings(_SetSettings):
    """Alarms when the entropy of a set of readings changes."""

    change: Literal["rise", "fall", "either"] = "rise"
    """Which change of entropy alarms. Or `"fall"` or `"either"`."""
    confidence: Probability = 0.95
    """That of an alarm's `entropy_interval`."""

    def default_trend(self, across: bool, window: int) -> int:
        # The trend of 4 across sensors was chosen after comparing trends on the data that
        # docs/figures.md measures, where one recording needs a short trend.
        return 4 if across else max(1, window // 4)

    def make_method(self, layout: Layout) -> "Method":
        from tocsin_detectors.methods.entropy.spread import Entropy

        return Entropy(self.plan(layout), self.change, self.confidence)


class DivergenceSettings(_SetSettings):
    """Alarms when the density of the readings departs from the quiet one."""

    measure: Literal["bhattacharyya", "kl", "both"] = "both"
    """Or only `"bhattacharyya"` or `"kl"`."""

    def default_trend(self, across: bool, window: int) -> int:
        return 64 if across else 4 * window

    def make_method(self, layout: Layout) -> "Method":
        from tocsin_detectors.methods.entropy.divergence import MEASURES, Divergence

        measures = MEASURES if self.measure == "both" else (self.measure,)
        plan = self.plan(layout)
        # The level moves only once the alarm has been accepted, and that began a little later.
        rows = (self.mask_after or math.inf) * layout.rate_hz + 2 * plan.rows
        return Divergence(plan, measures, rows)
