"""What the settings of every detector have in common."""

from typing import TYPE_CHECKING, ClassVar

from tocsin.site.values import (
    Count,
    Duration,
    Probability,
    SettingError,
    Settings,
)
from tocsin_detectors.arrays import Samples
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.protocols import Detector
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.tables.cells import column_key
from tocsin_drivers.tables.sheet import describe_names

if TYPE_CHECKING:
    from tocsin_detectors.series.method import Method

DAY_S = 86_400.0


def find_channel(name: int | str, layout: Layout) -> int | None:
    """By its name, whatever the letter case and spaces, or else by its number."""
    names = [layout.name(channel) for channel in range(layout.channels)]
    for found in (
        [str(name) == each for each in names],
        [column_key(str(name)) == column_key(each) for each in names],
    ):
        if isinstance(name, str) and sum(found) == 1:
            return found.index(True)
    channel = int(name) - layout.number(0) if str(name).isdecimal() else -1
    return channel if 0 <= channel < layout.channels else None


def require_channel(key: str, name: int | str, layout: Layout) -> int:
    if (channel := find_channel(name, layout)) is None:
        known = describe_names([layout.name(each) for each in range(layout.channels)], 12)
        raise SettingError(key, f"the source has no channel {name!r}; it has {known}")
    return channel


class FalseAlarm(Settings):
    probability: Probability
    per: Duration


class DetectorSettings(Settings):
    default_budget: ClassVar[Budget] = Budget(0.05, 30 * DAY_S)
    default_learn_s: ClassVar[float | None] = None  # None: a thousand samples
    in_a_line: ClassVar[bool] = False  # its channels have a place in metres
    blind_share: ClassVar[float] = 0.0  # a zone is blind when more of its channels are
    device_class: ClassVar[str] = "problem"  # what Home Assistant calls its alarm

    type: str
    source: str
    false_alarm: FalseAlarm | None = None
    learn: Duration | None = None
    hold: Duration = 2.0
    score_interval: Duration = 1.0
    min_sensors: Count = 1

    @property
    def budget(self) -> Budget:
        stated = self.false_alarm
        return Budget(stated.probability, stated.per) if stated else self.default_budget

    def learn_s(self, layout: Layout) -> float:
        return self.learn or self.default_learn_s or 1000 / layout.rate_hz

    def zone_names(self) -> list[str]:
        return []

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        """`layout` is as `channels_of` gives it."""
        return {}

    def channels_of(self, layout: Layout) -> Layout:
        """The source's columns as this detector numbers them."""
        return layout

    def inputs(self, block: Block) -> Samples:
        """What the detector is given. It has no clock, so the time of day would go in a column."""
        return block.samples

    def check(self, layout: Layout) -> None:
        """Raise `SettingError` if these settings do not suit the source."""
        if 0 < layout.channels < self.min_sensors:
            raise SettingError("min_sensors", f"the source has only {layout.channels} channels")

    def build(self, layout: Layout) -> Detector:
        raise NotImplementedError


class SeriesSettings(DetectorSettings):
    """For a detector that is a `Method`."""

    def make_method(self, layout: Layout) -> "Method":
        raise NotImplementedError

    def build(self, layout: Layout) -> Detector:
        from tocsin_detectors.series.detector import SeriesDetector

        return SeriesDetector(self.make_method(layout), layout.rate_hz, layout.rails)
