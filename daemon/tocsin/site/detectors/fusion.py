"""`type = "fusion"`."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from tocsin.site.detectors.base import DAY_S, DetectorSettings
from tocsin.site.values import (
    Count,
    SettingError,
)
from tocsin_detectors.base import Detector
from tocsin_detectors.fusion.detector import MOST_SENSORS, Fusion
from tocsin_detectors.guarantee.budget import Budget
from tocsin_drivers.block import Layout


class FusionSettings(DetectorSettings):
    default_budget: ClassVar[Budget] = Budget(0.001, 365 * DAY_S)
    default_learn_s: ClassVar[float | None] = 600.0
    device_class: ClassVar[str] = "motion"

    method: Literal["joint", "paper"] = "joint"
    window: Annotated[int, Field(ge=16, le=1024, strict=True)] = 128
    step: Count | None = None

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.step and self.step > self.window:
            raise SettingError("step", f"would skip samples; use at most the window, {self.window}")
        if layout.channels > MOST_SENSORS:
            problem = (
                f'fusion takes up to {MOST_SENSORS} channels, not {layout.channels}; use "aca"'
            )
            raise SettingError("type", problem)

    def build(self, layout: Layout) -> Detector:
        return Fusion(
            layout.channels,
            layout.rate_hz,
            self.budget,
            window=self.window,
            step=self.step,
            method=self.method,
            min_sensors=self.min_sensors,
            rails=layout.rails,
        )
