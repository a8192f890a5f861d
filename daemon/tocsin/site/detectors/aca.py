"""The settings of a detector with `type = "aca"`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, get_args

import numpy as np
from pydantic import Field, field_validator

from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.values import (
    Count,
    Interval,
    Name,
    Positive,
    Probability,
    SettingError,
)
from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.protocols import Detector
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Layout

if TYPE_CHECKING:
    from tocsin_detectors.tracks.tracker import Tracker

Pairs = Annotated[list[Interval], Field(min_length=1)]
RoutineCause = Literal["vehicle", "footsteps", "strikes", "machine", "widespread"]
_MOST_DB = 120
_ELSEWHERE = "elsewhere"  # in a table of `must_catch`, the key for all that it does not name
_FADE_S = 300.0  # a channel that alone stays quiet for so long has not merely faded
_NARROW = 40  # channels: enough to pool, and for a disturbance to have quiet neighbours


class AcaSettings(DetectorSettings):
    """Alarms where the energy along a fibre rises over an adapting baseline."""

    default_learn_s: ClassVar[float | None] = 10.0
    in_a_line: ClassVar[bool] = True
    device_class: ClassVar[str] = "vibration"

    must_catch: Positive | dict[Name, Positive] | None = None  # type: ignore[assignment]
    """In dB over the quiet level, and 20 by default. By zone, `{ gate = 12, elsewhere = 18 }`."""
    bands_hz: Pairs | None = None
    """The bands in which to listen to raw samples, as `[[10, 100]]`."""
    bands: Count | None = None
    """For ready energies instead: how many adjacent columns each channel has."""
    scale: Literal["log", "linear", "decibels"] | None = None
    """`"log"`, the default with `bands_hz`; `"linear"`, the default without; or `"decibels"`."""
    alpha: Probability = 0.2
    """The paper's α."""
    beta: Probability = 0.1
    """Its β."""
    confidence: Probability = 0.95
    """Its Pc."""
    epsilon: Annotated[float, Field(ge=0.1, strict=True)] = 2.0
    """Its ε."""
    signal_bound: Annotated[float, Field(ge=0, le=10, strict=True)] = 1.0
    """Its L_S."""
    merge_m: Positive = 10.0
    """Disturbances this close are one alarm."""
    pool: bool = True
    """Whether to test wider stretches, and shorter and longer spans, too."""
    zones: dict[Name, Interval] = Field(default_factory=dict)
    """Named stretches in metres, as `{ gate = [400, 450] }`."""
    ignore_m: list[Interval] = Field(default_factory=list)
    """Stretches that never alarm and need not hear, as `[[0, 25]]`."""
    routine: list[RoutineCause] | dict[Name, list[RoutineCause]] = Field(default_factory=list)
    """Causes that are activity and no alarm, as `["vehicle"]`, or a table by zone."""

    @field_validator("routine", mode="before")
    @classmethod
    def _only_routine_causes(cls, given: object) -> object:
        """Said here, since the error for a list or a table would name both types."""
        allowed = get_args(RoutineCause)
        for causes in given.values() if isinstance(given, dict) else [given]:
            if not isinstance(causes, list):
                raise ValueError('must be a list, such as ["vehicle"], or a table of lists by zone')
            if wrong := [cause for cause in causes if cause not in allowed]:
                raise ValueError(
                    f"{wrong[0]!r} cannot be routine; choose from {', '.join(allowed)}"
                )
        return given

    @field_validator("must_catch", mode="before")
    @classmethod
    def _only_decibels(cls, given: object) -> object:
        """Said here, for the same reason."""
        for size in given.values() if isinstance(given, dict) else [] if given is None else [given]:
            if isinstance(size, bool) or not (
                isinstance(size, Real) and 0 < float(size) <= _MOST_DB
            ):
                raise ValueError(
                    f"is in dB over the quiet level, at most {_MOST_DB} and more than 0, "
                    f"not {size!r}; give one number, or a table of them by zone"
                )
        return given

    def learnt_s(self, facts: Mapping[str, Any], layout: Layout, period_s: float) -> float:
        return float(facts["frames"]) * period_s

    def zone_names(self) -> list[str]:
        return list(self.zones)

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        return {name: (_channels_within(metres, layout),) for name, metres in self.zones.items()}

    def ignored_channels(self, layout: Layout) -> tuple[Range, ...]:
        stretches = (_channels_within(each, layout) for each in self.ignore_m)
        return tuple((first, last) for first, last in stretches if first <= last)

    def overlap(self, layout: Layout) -> int:
        """A quarter of `merge_m`, but at least the next channel, whose gauge overlaps its own."""
        from tocsin_detectors.methods.aca.frames import LEAST_FIBRE  # brings in numba

        channels = max(1, math.floor(self.merge_m / 4 / layout.spacing_m))
        return channels if layout.channels >= LEAST_FIBRE else 0

    def must_catch_along(self, layout: Layout) -> Floats:
        from tocsin_detectors.methods.aca.floor import MUST_CATCH_DB  # brings in numba

        if not isinstance(stated := self.must_catch, dict):
            return np.full(layout.channels, stated or MUST_CATCH_DB, float)
        elsewhere, sizes = stated.get(_ELSEWHERE, MUST_CATCH_DB), np.full(layout.channels, np.inf)
        # Where zones overlap, the stricter one decides.
        for zone, ((first, last),) in self.zone_channels(layout).items():
            sizes[first : last + 1] = sizes[first : last + 1].clip(0, stated.get(zone, elsewhere))
        return np.where(np.isinf(sizes), elsewhere, sizes)

    def _stated_places(self, fibre: Layout) -> dict[str, Mask]:
        """The channels at which each key of a `must_catch` table decides."""
        if not isinstance(stated := self.must_catch, dict):
            return {}
        sizes, channels = self.must_catch_along(fibre), np.arange(fibre.channels)
        places = {
            zone: (first <= channels) & (channels <= last) & (sizes == stated[zone])
            for zone, ((first, last),) in self.zone_channels(fibre).items()
            if zone in stated
        }
        return places | {_ELSEWHERE: ~np.any(list(places.values()), axis=0)} if places else {}

    def routine_causes(self, zones: Sequence[str]) -> frozenset[str]:
        if isinstance(self.routine, list):
            return frozenset(self.routine)
        # Where zones overlap, the stricter one decides.
        listed = [frozenset(self.routine.get(zone, ())) for zone in zones]
        return frozenset.intersection(*listed) if listed else frozenset()

    def longest_wait_s(self) -> float:
        from tocsin_detectors.tracks.causes import DECIDE_S  # brings in scipy.ndimage

        return DECIDE_S + 1 if self.routine else 0.0  # causes are not reviewed at every decision

    def band_keys(self, band: int) -> dict[str, Any]:
        if self.bands_hz:
            return {"band_hz": list(self.bands_hz[band])}
        return {"band": band} if (self.bands or 1) > 1 else {}

    def tracker(self, layout: Layout, period_s: float) -> "Tracker":
        from tocsin_detectors.methods.aca.floor import floor_db  # brings in numba
        from tocsin_detectors.tracks.tracker import Tracker

        floors = floor_db(self.must_catch_along(self.channels_of(layout)))
        return Tracker(len(floors), 1 / period_s, layout.spacing_m, floors)

    def narrow_copy(self, layout: Layout) -> tuple[DetectorSettings, Layout]:
        everywhere: dict[str, Any] = {
            "zones": {},
            "ignore_m": [],
            "routine": [],
            "schedule": None,
            "min_sensors": 1,
        }
        columns = min(layout.channels, _NARROW * (self.bands or 1))
        narrow = Layout(columns, layout.rate_hz, spacing_m=layout.spacing_m)
        return self.model_copy(update=everywhere), narrow

    def channels_of(self, layout: Layout) -> Layout:
        bands = self.bands or 1
        before, after = (columns // bands for columns in layout.skipped)
        return replace(layout, channels=layout.channels // bands, skipped=(before, after))

    def check(self, layout: Layout) -> None:
        super().check(layout)
        for low, high in self.bands_hz or ():
            if low <= 0 or 0 < layout.rate_hz / 2 <= high:
                raise SettingError(
                    "bands_hz",
                    f"[{low:g}, {high:g}] must lie above 0 and below {layout.rate_hz / 2:g} Hz, "
                    f"the Nyquist limit of the source's {layout.rate_hz:g} Hz",
                )
        self._check_tables()
        if self.scale == "decibels" and self.bands_hz:
            raise SettingError("scale", '"decibels" is for ready levels; raw samples take "log"')
        if self.bands and self.bands_hz:
            raise SettingError("bands", "is for ready energies; remove it, or remove bands_hz")
        if layout.channels % (self.bands or 1):
            problem = f"the source's {layout.channels} columns are no multiple of {self.bands}"
            raise SettingError("bands", problem)
        if layout.skipped[0] % (self.bands or 1):
            raise SettingError(
                "bands", "the source's channel_range must start at a channel's first band"
            )
        # The theorem divides by the room that this leaves, so a little must remain.
        if 1 - self.confidence >= min(self.alpha, self.beta) - 1e-3:
            least = 1 - min(self.alpha, self.beta)
            raise SettingError("confidence", f"must be above {least:g}, for this alpha and beta")
        fibre = self.channels_of(layout)
        if fibre.channels:
            self._check_places(fibre)

    def _check_tables(self) -> None:
        """Refuse a rule for a zone that there is not."""
        problem = f"is no zone; the detector has {', '.join(self.zones) or 'none'}"
        for zone in self.routine if isinstance(self.routine, dict) else ():
            if zone not in self.zones:
                raise SettingError(f"routine.{zone}", problem)
        for zone in self.must_catch if isinstance(self.must_catch, dict) else ():
            if zone == _ELSEWHERE and zone in self.zones:
                raise SettingError(f"must_catch.{zone}", "means all other places; rename that zone")
            if zone not in (*self.zones, _ELSEWHERE):
                rest = f"for the rest of the fibre write {_ELSEWHERE}"
                raise SettingError(f"must_catch.{zone}", f"{problem}, and {rest}")

    def _check_places(self, fibre: Layout) -> None:
        """Refuse a zone that could never alarm, being off the fibre or wholly ignored."""
        ignored = self.ignored_channels(fibre)
        for name, ((first, last),) in self.zone_channels(fibre).items():
            if first > last:
                reach = f"{fibre.metres(0):g} to {fibre.metres(fibre.channels - 1):g} m"
                raise SettingError(f"zones.{name}", f"holds no channel; they lie from {reach}")
            if all(any(a <= c <= b for a, b in ignored) for c in range(first, last + 1)):
                raise SettingError(f"zones.{name}", "lies within ignore_m, so it could never alarm")
        for name, channels in self._stated_places(fibre).items():
            if name in self.zones and not channels.any():
                problem = "would hold nowhere, since stricter zones overlap all of it"
                raise SettingError(f"must_catch.{name}", problem)

    def build(self, layout: Layout) -> Detector:
        from tocsin_detectors.methods.aca.detector import Aca  # brings in numba

        fibre = self.channels_of(layout)
        return Aca(
            layout.channels,
            layout.rate_hz,
            bands=self.bands_hz or self.bands or 1,
            scale=self.scale or ("log" if self.bands_hz else "linear"),
            must_catch=self.must_catch_along(fibre),
            places=self._stated_places(fibre),
            adapt_s=self.learn_s(layout),
            theorem={
                "alpha": self.alpha,
                "beta": self.beta,
                "confidence": self.confidence,
                "margin": self.epsilon,
                "signal_bound": self.signal_bound,
            },
            fade_s=self.mask_after or _FADE_S,
            reach=max(2, round(self.merge_m / layout.spacing_m)),
            pool=self.pool,
            adapt=self.adapt,
            spacing_m=layout.spacing_m,
            ignore=self.ignored_channels(fibre),
        )


def _channels_within(metres: tuple[float, float], layout: Layout) -> Range:
    """The first and last channel in a stretch. The first is the greater if there is none."""
    # Rounding keeps a channel that lies exactly at an end from being lost to float error.
    first, last = (round((end - layout.metres(0)) / layout.spacing_m, 6) for end in metres)
    return max(0, math.ceil(first)), min(layout.channels - 1, math.floor(last))
