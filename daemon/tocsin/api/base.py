"""What the six detector classes share: a site of one source and one detector, fed from arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from tocsin.api.arrays import column_names, read_array
from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.errors import UsageError
from tocsin.events import Event, Score
from tocsin.site.detectors import DETECTORS
from tocsin.site.load import parse_site
from tocsin.site.values import SettingError, suggest
from tocsin.times import from_datetime
from tocsin_detectors.arrays import Samples
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_drivers.block import LATEST_NS, NS, Block, row_time

_SOURCE_KEYS = (
    "rate_hz",
    "period",
    "spacing_m",
    "start_m",
    "columns",
    "silence",
    "totals",
    "wraps",
)
_BLOCK_VALUES = 2**22  # pushed at once, which bounds the memory that a long array takes


class Detector:
    """One detector on the daemon's own engine. `Fusion` shows how they are all used."""

    _type: ClassVar[str]

    def __init__(
        self,
        *,
        rate_hz: float | None = None,
        columns: Sequence[str] | None = None,
        name: str | None = None,
        site: str = "python",
        source: str = "array",
        scores: bool = False,
        **keys: Any,
    ) -> None:
        """Give `rate_hz` or `period`, and any key that this type has in a site file.

        `columns` names the channels. `name`, `site` and `source` are what the events call the
        detector, its site and its source. With `scores`, score events are given too. Of a source's
        keys, it takes `spacing_m`, `start_m`, `silence`, `totals`, `wraps` and `time_zone`.
        """
        self._name, self._source, self._scores = name or self._type, source, scores
        own = [key for key in DETECTORS[self._type].model_fields if key != "type"]
        known = [*own, *_SOURCE_KEYS, "time_zone", "name", "site", "scores"]
        with self._explaining():
            if unknown := [key for key in keys if key not in known]:
                raise SettingError(unknown[0], f"unknown key; {suggest(unknown[0], known)}")
            keys |= {"rate_hz": rate_hz, "columns": None if columns is None else tuple(columns)}
            keys = {key: value for key, value in keys.items() if value is not None}
            if not keys.keys() & {"rate_hz", "period"}:
                raise SettingError("rate_hz", "is missing; give the rows a second, as rate_hz=100")
            table = {key: keys.pop(key) for key in _SOURCE_KEYS if key in keys}
            document = {
                "site": site,
                "state_dir": ".",  # which is never read or written
                "time_zone": keys.pop("time_zone", None),
                "sources": {source: {"type": "file", **table}},
                "detectors": {self._name: {"type": self._type, "source": source, **keys}},
            }
            self._site = parse_site(document, Path())
        self._columns: tuple[str, ...] | None = table.get("columns")
        self._pipeline: Pipeline | None = None
        self._ledger = Ledger()
        self._origin_ns = self._row = 0  # of the next sample

    def fit(self, quiet: ArrayLike, *, start: datetime | None = None) -> Self:
        """Learn from all of these samples, as `tocsin calibrate` does, and return the detector.

        The next push begins a new recording. Without a fit, the detector learns from the first
        samples that are pushed, as the daemon does.
        """
        with self._explaining():
            names = self._columns or column_names(quiet)
            samples = read_array(quiet, names)
            pipeline = self._open(samples, names)
            (runner,) = pipeline.runners
            runner.learn_rows = None
            for block in _blocks(Block(_origin_ns(start), 0, pipeline.layout.rate_hz, samples)):
                pipeline.push(block)
            try:
                runner.finish_learning()
            except CalibrationError as error:
                raise UsageError(f"cannot calibrate: {error}{_if_transposed(samples)}") from None
        self._restart(pipeline)
        return self

    def push(self, samples: ArrayLike, *, start: datetime | None = None) -> list[Event]:
        """Take the next `[time, channel]` samples, with NaN for missing ones, and give the events.

        They follow on from the last push, unless `start` says when the first one was taken. A
        recording without times begins at the start of 1970, as it does in `tocsin replay`.
        """
        with self._explaining():
            known = self._pipeline.layout if self._pipeline else None
            names = known.names if known else self._columns or column_names(samples)
            rows = read_array(samples, names)
            self._pipeline = pipeline = self._pipeline or self._open(rows, names)
            if rows.shape[1] != pipeline.layout.channels:
                wanted = pipeline.layout.channels
                problem = f"must have the shape [time, {wanted}] as before, not {list(rows.shape)}"
                raise SettingError("samples", problem)
            rate_hz = pipeline.layout.rate_hz
            if start is not None:
                self._move_to(_origin_ns(start), rate_hz)
        whole = Block(self._origin_ns, self._row, rate_hz, rows)
        self._row = whole.end_row
        return self._published(
            [event for block in _blocks(whole) for event in pipeline.push(block)]
        )

    def finish(self) -> list[Event]:
        """End the recording, and any alarm that is open. What has been learnt is kept."""
        if self._pipeline is None or self._pipeline.last_ns is None:
            return []
        events = self._published(self._pipeline.finish())
        self._restart(self._pipeline)
        return events

    def explain(self) -> dict[str, str]:
        """What `tocsin calibrate` prints: the threshold, the guarantee, and what to do next."""
        if self._pipeline is None or self._pipeline.runners[0].calibration is None:
            raise UsageError(f"{type(self).__name__}: has learnt nothing yet; call fit first")
        return dict(self._pipeline.runners[0].lifecycle.explain())

    def _open(self, samples: Samples, names: tuple[str, ...] | None) -> Pipeline:
        channels, stated = samples.shape[1], self._site.sources[self._source].layout()
        if names and len(names) != channels:
            raise SettingError("columns", f"names {len(names)}, but the samples have {channels}")
        try:
            return Pipeline(
                self._site, self._source, replace(stated, channels=channels, names=names)
            )
        except UsageError as error:
            raise UsageError(f"{error}{_if_transposed(samples)}") from None

    def _restart(self, before: Pipeline) -> None:
        """Begin a new recording, with what the last one had learnt."""
        self._pipeline = Pipeline(self._site, self._source, before.layout)
        if calibration := before.runners[0].calibration:
            self._pipeline.runners[0].watch(calibration)
        self._ledger, self._origin_ns, self._row = Ledger(), 0, 0

    def _move_to(self, time_ns: int, rate_hz: float) -> None:
        """A time within half a row of the next row's is only the rounding of the caller's clock."""
        off_ns = abs(time_ns - row_time(self._origin_ns, self._row, rate_hz))
        if not self._row or off_ns > NS / rate_hz / 2:
            self._origin_ns, self._row = time_ns, 0

    def _published(self, events: list[Event]) -> list[Event]:
        return [self._ledger.enter(e) for e in events if self._scores or not isinstance(e, Score)]

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Give the site file's messages, with the class in place of the table's name."""
        try:
            yield
        except (SettingError, UsageError) as error:
            message = str(error).removeprefix(f"detectors.{self._name}.")
            message = message.removeprefix(f"sources.{self._source}").lstrip(".: ")
            raise UsageError(f"{type(self).__name__}: {message}") from None


def _origin_ns(start: datetime | None) -> int:
    if start is None:
        return 0
    if not isinstance(start, datetime) or not 0 <= (time_ns := from_datetime(start)) < LATEST_NS:
        raise SettingError("start", f"must be a datetime from 1970 to 2115, not {start!r}")
    return time_ns


def _blocks(whole: Block) -> Iterator[Block]:
    rows = max(1, _BLOCK_VALUES // whole.samples.shape[1])
    return (whole.rows(first, first + rows) for first in range(0, len(whole.samples), rows))


def _if_transposed(samples: Samples) -> str:
    rows, channels = samples.shape
    return f"; is {[rows, channels]} really [time, channel]?" if channels > rows else ""
