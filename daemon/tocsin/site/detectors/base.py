"""What the settings of every detector have in common."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from tocsin.site.schedule import Schedules
from tocsin.site.values import (
    Count,
    Duration,
    Positive,
    Probability,
    SettingError,
    Settings,
)
from tocsin_detectors.arrays import Floats, Samples
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.protocols import Detector
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.quoting import describe_names
from tocsin_drivers.tables.cells import column_key

if TYPE_CHECKING:
    from tocsin_detectors.series.method import Method
    from tocsin_detectors.tracks.tracker import Tracker

DAY_S = 86_400.0


def find_channel(name: int | str, layout: Layout) -> int | None:
    """Find a channel by its name, whatever the letter case and spaces, or else by its number."""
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
    """Like `find_channel`, but raise a `SettingError` for `key` if there is no such channel."""
    if (channel := find_channel(name, layout)) is None:
        known = describe_names([layout.name(each) for each in range(layout.channels)], 12)
        raise SettingError(key, f"the source has no channel {name!r}; it has {known}")
    return channel


class FalseAlarm(Settings):
    """The budget: at most this `probability` of any false alarm in each period of length `per`."""

    probability: Probability
    per: Duration


class DetectorSettings(Settings):
    """The keys that every detector's table has. Each kind of detector adds its own."""

    default_budget: ClassVar[Budget] = Budget(0.05, 30 * DAY_S)
    default_learn_s: ClassVar[float | None] = None  # None: a thousand samples
    in_a_line: ClassVar[bool] = False  # its channels have a place in metres
    blind_share: ClassVar[float] = 0.0  # has no effect, but other packages may still set it
    may_repeat: ClassVar[bool] = False  # a channel that is periodic in its calibration is no loop
    learns: ClassVar[bool] = True  # it needs a calibration
    learns_habits: ClassVar[bool] = False  # it needs every hour to learn, the disarmed ones too
    device_class: ClassVar[str] = "problem"  # what Home Assistant calls its alarm

    type: str
    """`contact`, `fusion`, `aca`, `prediction`, `markov`, `entropy` or `divergence`."""
    source: str
    """The name of the source that it watches."""
    false_alarm: FalseAlarm | None = None
    """How rarely noise may alarm: by default `{ probability = 0.05, per = "30d" }`, and for
    `fusion` 0.001 in 365 days."""
    must_catch: Positive | None = None
    """The size that always alarms, in the sensors' units. By default it is derived from the
    calibration."""
    adapt: Annotated[bool, Field(strict=True)] = True
    """Whether it goes on learning while it watches."""
    learn: Duration | None = None
    """How long it learns if no calibration is stored: by default 10 minutes for `fusion`, 10 s for
    `aca`, and otherwise 1,000 samples, which `prediction` may shorten to two days."""
    hold: Duration = 2.0
    """An alarm ends after so long, and at least 5 decisions, under the threshold."""
    mask_after: Duration | None = None
    """An alarm that lasts so long is accepted, as if marked a nuisance. By default, never."""
    score_interval: Duration = 1.0
    """The time between score events."""
    min_sensors: Count = 1
    """With fewer usable channels it stops. If you state it, so many are enough for `clear`."""
    schedule: Schedules | None = None
    """When alarms are wanted, as `["mon-fri 18:00-07:00", "sat-sun"]`, or a table by zone."""

    @property
    def budget(self) -> Budget:
        stated = self.false_alarm
        return Budget(stated.probability, stated.per) if stated else self.default_budget

    def learn_s(self, layout: Layout) -> float:
        """For how many seconds the detector learns when it has no stored calibration."""
        return self.learn or self.default_learn_s or 1000 / layout.rate_hz

    def learnt_s(self, facts: Mapping[str, Any], layout: Layout, period_s: float) -> float:
        """From how many seconds of data the calibration with these `facts` was made, or 0."""
        return float(facts.get("rows", 0)) / layout.rate_hz

    def zone_names(self) -> list[str]:
        """The names of the detector's zones, which are known before the source is opened."""
        return []

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        """Each zone's ranges of channels, in the layout that `channels_of` gives."""
        return {}

    def ignored_channels(self, layout: Layout) -> tuple[Range, ...]:
        """The ranges that never alarm, in the layout that `channels_of` gives."""
        return ()

    def openings(self, layout: Layout) -> tuple[int, ...]:
        """The channels that are doors or windows, which must be shut for their area to be armed."""
        return ()

    def overlap(self, layout: Layout) -> int:
        """For how many channels to either side each one hears, in the same layout."""
        return 0

    def must_catch_along(self, layout: Layout) -> Floats | None:
        """On a fibre, each channel's `must_catch`, in the same layout."""
        return None

    def channels_of(self, layout: Layout) -> Layout:
        """The source's columns as this detector numbers them."""
        return layout

    def inputs(self, block: Block) -> Samples:
        """The rows that the detector is given for a block.

        A detector has no clock, so one that needs the time of day adds it here as a last column.
        """
        return block.samples

    def check(self, layout: Layout) -> None:
        """Raise `SettingError` if these settings do not suit the source.

        The layout's channels or rate are 0 while they are unknown, as before a file is opened.
        """
        if 0 < layout.channels < self.min_sensors:
            raise SettingError("min_sensors", f"the source has only {layout.channels} channels")
        for zone in self.schedule or ():
            if zone is not None and zone not in self.zone_names():
                known = ", ".join(self.zone_names()) or "none"
                raise SettingError(f"schedule.{zone}", f"is no zone; the detector has {known}")

    def build(self, layout: Layout) -> Detector:
        """Make the detector for a source with this layout."""
        raise NotImplementedError

    def narrow_copy(self, layout: Layout) -> "tuple[DetectorSettings, Layout] | None":
        """A few channels that use the same compiled kernels, or None if the detector has none."""
        return None

    def tracker(self, layout: Layout, period_s: float) -> "Tracker | None":
        """What tells its alarms' causes, if anything does. It decides every `period_s`."""
        return None

    def routine_causes(self, zones: Sequence[str]) -> frozenset[str]:
        """The causes that are activity, and no alarm, at a place that lies in these zones."""
        return frozenset()

    def longest_wait_s(self) -> float:
        """How long after a disturbance began its alarm may start, while its cause is decided."""
        return 0.0

    def band_keys(self, band: int) -> dict[str, Any]:
        """How an event names one of its bands, which count from 0 here."""
        return {}


class SeriesSettings(DetectorSettings):
    """The base class for the settings of a detector that is written as a `Method`.

    Declare the detector's own keys as pydantic fields, and implement `make_method`. To refuse
    settings that do not suit the source, extend `check` and raise `SettingError`.

    Attributes:
        type: The name under which the detector is registered.
        source: The name of the source that it reads.
        false_alarm: The user's budget, or None for `default_budget`.
        must_catch: The size that alarms whatever the budget, or None to derive it.
        adapt: Whether it goes on learning while it watches.
        learn: The seconds to learn for without a stored calibration, or None for the default.
        hold: An alarm ends after this many seconds, and at least 5 decisions, without a finding.
        mask_after: The seconds after which a lasting alarm is accepted, or None for never.
        score_interval: The seconds between published scores.
        min_sensors: The fewest working channels with which it still decides. If it is stated,
            so many are also enough for `clear`.
        schedule: When alarms are wanted, or None for always. The engine applies it.

    Class variables that a subclass may set:
        default_budget: The budget when the site file states none.
        default_learn_s: The default of `learn`. None means the time of a thousand samples.
        in_a_line: Whether the channels lie along a line, and so have a place in metres.
        device_class: The device class of its alarm in Home Assistant.
    """

    may_repeat: ClassVar[bool] = True
    learns_habits: ClassVar[bool] = True

    def make_method(self, layout: Layout) -> "Method":
        """Make the `Method` for a source with this layout. Every subclass must implement it."""
        raise NotImplementedError

    def build(self, layout: Layout) -> Detector:
        from tocsin_detectors.series.detector import SeriesDetector

        return SeriesDetector(
            self.make_method(layout),
            layout.rate_hz,
            layout.rails,
            self.must_catch,
            turns=layout.turns,
        )
