"""The settings of a detector with `type = "fusion"`."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from tocsin.site.detectors.base import DAY_S, DetectorSettings, require_channel
from tocsin.site.values import (
    Length,
    Name,
    SettingError,
    Span,
)
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.methods.fusion.detector import MOST_SENSORS, Fusion
from tocsin_detectors.protocols import Detector
from tocsin_detectors.ranges import Range, runs
from tocsin_drivers.block import Layout


def _sensors(given: object) -> list[int | str]:
    """One sensor may stand for a list of one."""
    sensors: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not sensors or any(type(each) not in (int, str) for each in sensors):
        raise ValueError(f'must list sensors by name or number, as in ["door", 6], not {given!r}')
    return sensors


Sensors = Annotated[
    list[int | str], PlainValidator(_sensors, json_schema_input_type=int | str | list[int | str])
]


class FusionSettings(DetectorSettings):
    """Alarms when the joint spectrum of a few sensors, such as PIRs, leaves the quiet one."""

    default_budget: ClassVar[Budget] = Budget(0.001, 365 * DAY_S)
    default_learn_s: ClassVar[float | None] = 600.0
    device_class: ClassVar[str] = "motion"

    method: Literal["joint", "paper"] = "joint"
    """Or `"paper"`, for comparison with the published method."""
    window: Span = Length(128)
    """What one decision looks at, from 16 to 1,024 samples."""
    step: Span | None = None
    """From one decision to the next. By default 8 samples, and for `"paper"` the window."""
    zones: dict[Name, Sensors] = Field(default_factory=dict)
    """Each room's sensors, as `{ hall = ["Module1.pir"], vault = [6, 7] }`."""

    def zone_names(self) -> list[str]:
        return list(self.zones)

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        zones = {}
        for name, sensors in self.zones.items() if layout.channels else ():
            channels = [require_channel(f"zones.{name}", sensor, layout) for sensor in sensors]
            zones[name] = runs(np.isin(np.arange(layout.channels), channels))
        return zones

    def check(self, layout: Layout) -> None:
        super().check(layout)
        window = self.window.rows(layout.rate_hz)
        # A shorter window leaves little beside the slow components, and the memory to fit a longer
        # one grows with its square.
        if layout.rate_hz and not 16 <= window <= 1024:
            raise SettingError("window", f"must hold 16 to 1,024 samples, not {window:,}")
        if layout.rate_hz and self.step and self.step.rows(layout.rate_hz) > window:
            raise SettingError("step", f"would skip samples; use at most the window, {window}")
        if layout.channels > MOST_SENSORS:
            problem = (
                f'fusion takes up to {MOST_SENSORS} channels, not {layout.channels}; use "aca"'
            )
            raise SettingError("type", problem)
        self.zone_channels(layout)  # which refuses a sensor that the source lacks

    def build(self, layout: Layout) -> Detector:
        return Fusion(
            layout.channels,
            layout.rate_hz,
            window=self.window.rows(layout.rate_hz),
            step=self.step.rows(layout.rate_hz) if self.step else None,
            method=self.method,
            rails=layout.rails,
            must_catch=self.must_catch,
            adapt=self.adapt,
        )
