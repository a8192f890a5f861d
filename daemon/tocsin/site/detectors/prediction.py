"""The settings of a detector with `type = "prediction"`."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, PlainValidator

from tocsin.site.detectors.base import DAY_S, SeriesSettings, require_channel
from tocsin.site.detectors.clock import with_wall_clock
from tocsin.site.values import SettingError, Settings, SiteTimeZone, Span
from tocsin_detectors.arrays import Samples
from tocsin_detectors.methods.prediction.options import (
    LASTING,
    MOST_NETWORKS,
    MOST_TARGETS,
    WORDS,
    Options,
    Rule,
    Term,
)
from tocsin_detectors.protocols import Detector
from tocsin_drivers.block import Block, Layout

if TYPE_CHECKING:
    from tocsin_detectors.series.method import Method

# These bound time and memory: the possible fuzzy rules, the rows of history that a forecast reads,
# and the rows in a window of errors.
_MOST_CELLS, _MOST_PAST, _MOST_WINDOW = 20_000, 20_000, 128
# A slow source is learnt for two days, which show a daily pattern twice, or for this many samples.
_LEARN_S, _LEAST_LEARNT = 2 * DAY_S, 200
_FAR = 1e100  # beyond any sample
_WORDS = ", ".join(f'"{word}"' for word in WORDS)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _FAR


def _channel(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"{value!r} is not a channel; give its name or number")
    return str(value)


def _term(value: object) -> Term:
    """Parse a rule's condition into one of `WORDS`, or a (low, high) range of values."""
    if isinstance(value, str):
        if value in WORDS:
            return value
        if match := re.fullmatch(
            r"(above|below) +([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?)", value
        ):
            return (float(match[2]), _FAR) if match[1] == "above" else (-_FAR, float(match[2]))
    else:
        ends: list[Any] = value if isinstance(value, list) else [value, value]
        if len(ends) == 2 and all(map(_is_number, ends)) and ends[0] <= ends[1]:
            return float(ends[0]), float(ends[1])
    raise ValueError(
        f'{value!r} is not a condition; write a number, [low, high], "above 5", "below 5" '
        f"or one of {_WORDS}"
    )


def _outcome(value: object) -> str | float:
    """Check that a rule's outcome is one of `WORDS` or a number."""
    if isinstance(value, str | int | float) and (value in WORDS or _is_number(value)):
        return value
    raise ValueError(f"{value!r} is not an outcome; write a number or one of {_WORDS}")


Channels = Annotated[
    list[Annotated[str, PlainValidator(_channel, json_schema_input_type=str | int)]],
    Field(min_length=1),
]
Condition = Annotated[Term, PlainValidator(_term, json_schema_input_type=str | float | list[float])]
Outcome = Annotated[str | float, PlainValidator(_outcome, json_schema_input_type=str | float)]


class RuleSettings(Settings):
    """An expert's fuzzy rule: `when` these channels are so, `then` expect these values."""

    when: Annotated[dict[str, Condition], Field(min_length=1)]
    """By channel: a number, `[low, high]`, `"above 5"`, `"below 5"`, or `"very low"` to
    `"very high"`."""
    then: Annotated[dict[str, Outcome], Field(min_length=1)]
    """By channel, the number or word to expect then."""
    degree: Annotated[float, Field(gt=0, le=1, strict=True)] = 1.0
    """With less than 1, the learnt prediction keeps some weight."""


class PredictionSettings(SeriesSettings):
    """Alarms when channels stray from what was forecast for them."""

    predictor: Literal["best", "previous", "lms", "network", "fuzzy"] = "best"
    """The best for each channel, or one of `"previous"`, `"lms"`, `"network"` and `"fuzzy"`."""
    targets: Channels | None = None
    """The channels to watch, up to 256. By default, all."""
    # This key is not called `inputs`, since that is a method of every detector's settings.
    using: Annotated[Channels, Field(max_length=16)] | None = None
    """Up to 16 channels to predict from. By default, up to three related ones for each target."""
    horizon: Span | None = None
    """How far ahead to predict. By default, one sample."""
    lags: Annotated[int, Field(ge=1, le=16, strict=True)] = 4
    """How many past values of each input are used."""
    components: Annotated[int, Field(ge=1, le=8, strict=True)] = 3
    """How many principal components those are reduced to."""
    hidden: Annotated[int, Field(ge=1, le=64, strict=True)] = 8
    """The network's hidden units."""
    regions: Annotated[int, Field(ge=3, le=99, strict=True)] = 7
    """The fuzzy regions on each component, an odd number."""
    scale: Literal["linear", "log"] = "linear"
    """`"log"` suits rates that span several powers of ten."""
    window: Span | None = None
    """The span of the tests for lasting errors. By default, 8 samples."""
    lasting: list[Literal["bias", "noise", "level", "balance"]] | None = None
    """Which of those run: by default `["bias", "noise", "level", "balance"]`."""
    rules: list[RuleSettings] = Field(default_factory=list)
    """A list of what is normal though the calibration never saw it, with the keys below."""
    patterns: Annotated[bool, Field(strict=True)] = True
    """Whether to learn daily and weekly habits, and stop alarming at what keeps coming back."""
    time_zone: SiteTimeZone = None
    """The clock of those habits. By default the site's."""

    @property
    def _has_habits(self) -> bool:
        return self.patterns and self.adapt

    def learn_s(self, layout: Layout) -> float:
        """A thousand hourly samples take six weeks, which is too long if it goes on learning."""
        usual_s = super().learn_s(layout)
        if self.learn or not self._has_habits:
            return usual_s
        return min(usual_s, max(_LEARN_S, _LEAST_LEARNT / layout.rate_hz))

    def inputs(self, block: Block) -> Samples:
        return with_wall_clock(block, self.time_zone) if self._has_habits else block.samples

    def build(self, layout: Layout) -> Detector:
        from tocsin_detectors.series.detector import SeriesDetector

        names = [*map(layout.name, range(layout.channels))] if self._has_habits else None
        method = self.make_method(layout)
        return SeriesDetector(
            method, layout.rate_hz, layout.rails, self.must_catch, habits=names, turns=layout.turns
        )

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.regions % 2 == 0:
            raise SettingError("regions", f"must be odd, not {self.regions}")
        if self.regions**self.components > _MOST_CELLS:
            raise SettingError(
                "regions",
                f"{self.regions} on each of {self.components} components allow over "
                f"{_MOST_CELLS:,} fuzzy rules; use fewer regions or components",
            )
        if layout.channels and layout.rate_hz:
            self._check_size(self._options(layout), layout.rate_hz)

    def make_method(self, layout: Layout) -> "Method":
        from tocsin_detectors.methods.prediction.method import Prediction

        return Prediction([layout.name(c) for c in range(layout.channels)], self._options(layout))

    def _check_size(self, options: Options, rate_hz: float) -> None:
        """Refuse a number of targets, a horizon or a window that is out of range."""
        count = len(options.targets)
        most = MOST_NETWORKS if self.predictor == "network" else MOST_TARGETS
        if count > most:
            what = "the network" if self.predictor == "network" else "prediction"
            raise SettingError("targets", f"{what} takes up to {most}, not {count}; list fewer")
        if count < self.min_sensors:
            raise SettingError("min_sensors", f"is more than the number of targets, {count}")
        if options.past > _MOST_PAST:
            longest = _MOST_PAST // self.lags / rate_hz
            raise SettingError("horizon", f"can be at most {longest:g} s, with {self.lags} lags")
        if not 4 <= options.window <= _MOST_WINDOW:
            span = f"{4 / rate_hz:g} to {_MOST_WINDOW / rate_hz:g} s"
            raise SettingError("window", f"must hold 4 to {_MOST_WINDOW} samples, which is {span}")

    def _options(self, layout: Layout) -> Options:
        """Resolve names to channels and spans to rows. A rule becomes one for each outcome."""
        if self.horizon and 0 < self.horizon.seconds * layout.rate_hz < 0.5:
            raise SettingError("horizon", f"is less than one sample, {1 / layout.rate_hz:g} s")
        targets = _find_all("targets", self.targets, layout) or tuple(range(layout.channels))
        rules = []
        for rule in self.rules:
            when = tuple(
                (require_channel("rules.when", n, layout), term) for n, term in rule.when.items()
            )
            for name, value in rule.then.items():
                if (target := require_channel("rules.then", name, layout)) not in targets:
                    raise SettingError("rules.then", f"{name!r} is not among the targets")
                rules.append(Rule(when, target, value, rule.degree))
        return Options(
            targets,
            _find_all("using", self.using, layout),
            self.predictor,
            horizon=self.horizon.rows(layout.rate_hz) if self.horizon else 1,
            lags=self.lags,
            components=self.components,
            hidden=self.hidden,
            regions=self.regions,
            window=self.window.rows(layout.rate_hz) if self.window else 8,
            log=self.scale == "log",
            lasting=tuple(t for t in LASTING if self.lasting is None or t in self.lasting),
            rules=tuple(rules),
        )


def _find_all(key: str, names: list[str] | None, layout: Layout) -> tuple[int, ...] | None:
    """The named channels in order and without repeats, or None if none is named."""
    return tuple(sorted({require_channel(key, name, layout) for name in names})) if names else None
