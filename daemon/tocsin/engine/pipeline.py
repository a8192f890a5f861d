"""One source and its detectors: the path that live data and recordings both take."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from tocsin.engine.contacts import ContactRunner
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import EndReason, Event, Flag, Health, State
from tocsin.site.detectors.contact import ContactSettings
from tocsin.site.model import Site
from tocsin.site.scale_survey import ScaleWarning
from tocsin.site.values import SettingError
from tocsin_detectors.arrays import any_of
from tocsin_detectors.ranges import runs
from tocsin_drivers.block import LATEST_NS, NS, Block, Layout, Silence
from tocsin_drivers.changes import Changes
from tocsin_drivers.errors import InputError
from tocsin_drivers.scales import Straightener

_FILL_VALUES = 2**22  # missing samples that are filled in at once, which bounds their memory
_STARTING = "starting: no data yet"
SILENT = "the source is silent"
RELOADING = "reloading: no decision yet"


class Pipeline:
    """The same events come out however the stream is cut into blocks.

    Pipelines share nothing, so each may have a thread of its own.
    """

    in_order = True  # contacts' events wait for the rows up to their time, which live they may not

    def __init__(self, site: Site, source: str, layout: Layout) -> None:
        try:
            layout = site.sources[source].with_scales(layout)
        except InputError as error:
            raise UsageError(f"sources.{source}: {error}") from None
        self._straightener = layout.scales and Straightener(layout.scales)
        self.source, self.layout, self._site = source, layout, site.name
        self.silence_s = site.sources[source].silence_s(layout)
        self.runners: list[Runner] = []
        for name, settings in site.detectors_of(source).items():
            try:
                settings.check(layout)
            except SettingError as error:
                raise UsageError(str(error.under(f"detectors.{name}"))) from None
            runner = (
                ContactRunner(site.name, name, settings, layout)
                if isinstance(settings, ContactSettings)
                else Runner(site.name, name, settings, layout, self.silence_s, site.time_zone)
            )
            try:
                runner.places.course = site.course_of(name, layout)
            except SettingError as error:
                raise UsageError(str(error)) from None
            self.runners.append(runner)
        self.counts: Counter[str] = Counter()  # the driver adds its own
        self.listeners: list[Callable[[Block], None]] = [ScaleWarning(source, layout)]
        self.extent_ns = (LATEST_NS, 0)  # the earliest and latest rows, even if empty
        self.last_ns: int | None = None  # the time of the newest sample
        self.stream_row = 0  # the first since the detectors last started afresh
        self._silence_ns = round(self.silence_s * NS)
        self._next: tuple[int, int] | None = None  # the origin and row that would follow on
        self._silent: str | None = None  # why, if it is
        self._doubt: str | None = None  # why its samples are not what the site file says
        self._states: dict[str, State] = {}  # each detector's latest
        self._health: Health | None = None  # as last reported, but without its time
        self.changed_ns: int | None = None  # the time of the newest change, if any has come
        self._early: deque[Event] = deque()  # contacts' events that are ahead of the rows

    @property
    def contacts(self) -> list[ContactRunner]:
        return [runner for runner in self.runners if isinstance(runner, ContactRunner)]

    @property
    def row_runners(self) -> list[Runner]:
        """Contacts are among them only while the source has given nothing but rows."""
        return [r for r in self.runners if self.changed_ns is None or r.settings.learns]

    @property
    def needs_rows(self) -> bool:
        return self.changed_ns is None or bool(self.row_runners)

    @property
    def newest_ns(self) -> int:
        return max(self.last_ns or 0, self.changed_ns or 0)

    def take(self, item: Block | Changes | Silence, now_ns: int = 0) -> list[Event]:
        if isinstance(item, Changes):
            return self._follow(item)
        if isinstance(item, Block):
            return self.push(item)
        return self.fall_silent(item.reason, now_ns, item.since_ns)

    @property
    def works_ahead(self) -> bool:
        return not self._straightener and any(r.lifecycle.screen_ahead for r in self.runners)

    def push(self, block: Block, following: Sequence[object] = ()) -> list[Event]:
        """A recording can tell what is `following`, on which other cores then begin."""
        events: list[Event] = []
        if not self.needs_rows:
            self.counts["samples"] += block.samples.size
            return events
        if len(block.samples):
            (first_ns, last_ns), end_ns = self.extent_ns, block.last_ns
            self.extent_ns = min(first_ns, block.start_ns), max(last_ns, end_ns)
        for part in self._parts_with_data(block):
            part = self._straightener.apply(part) if self._straightener else part
            for listen in self.listeners:
                listen(part)
            events += self._bridge(part) + self._with_health(self._due(part.start_ns - 1))
            if self._silent or self._health is None:
                self._silent = None
                events += self._report_health(part.start_ns)
            if following and not self._straightener:
                self._foresee(part, following)
            events += self._run(part)
            self.last_ns = part.last_ns
        if len(block.samples) and self._is_silence(block.last_ns):
            events += self.fall_silent()
        return events

    def fall_silent(
        self, reason: str | None = None, now_ns: int = 0, since_ns: int | None = None
    ) -> list[Event]:
        """Nothing has come for `silence_s`. `now_ns` serves only if nothing ever has."""
        if self.is_silent(reason) or not self.needs_rows:
            return []
        self._silent = reason or SILENT
        time_ns = now_ns if self.last_ns is None else self.last_ns + self._silence_ns
        if since_ns is not None:
            time_ns = max(since_ns, self.last_ns or 0)
        events = self._with_health(self._due(time_ns)) + self._interrupt_rows(time_ns, self._silent)
        return events + self._report_health(time_ns)

    def doubt(self, reason: str | None) -> list[Event]:
        """While there is a reason, the source is in `fault` and no detector of it is `clear`."""
        self._doubt, time_ns = reason, self.now_ns(0)
        events = self._ask_all(lambda runner: runner.doubt_source(time_ns, reason))
        return events + self._report_health(time_ns)

    @property
    def doubted(self) -> str | None:
        return self._doubt

    def is_silent(self, reason: str | None = None) -> bool:
        return bool(self._silent) and reason in (None, self._silent)

    def finish(self) -> list[Event]:
        """A recording has ended."""
        time_ns = self.now_ns(0)
        events = self._with_health(self._due(LATEST_NS))
        events += self._interrupt(time_ns, "end_of_input", None)
        return [*events, self.health(time_ns)]

    def stop(self, now_ns: int, ending: EndReason, reason: str) -> list[Event]:
        """The daemon reads this source no more. `now_ns` serves only if nothing ever came."""
        time_ns, self._silent = self.now_ns(now_ns), reason
        return self._interrupt(time_ns, ending, reason) + self._report_health(time_ns)

    def starting(self, now_ns: int) -> list[Event]:
        """What to say of a live source before its first sample, in place of stale states."""
        self._silent = _STARTING
        self._health = self._health_now()
        return self._interrupt(now_ns, "silent", _STARTING)

    def replace_runners(self, runners: list[Runner], now_ns: int) -> list[Event]:
        """After a reload. A runner that is in both lists goes on undisturbed."""
        time_ns, events = self.now_ns(now_ns), []
        for runner in self.runners:
            if runner not in runners:
                events += runner.interrupt(time_ns, "reloaded", RELOADING)
                self._states.pop(runner.name, None)
        for runner in runners:
            if runner not in self.runners:
                events += runner.doubt_source(time_ns, self._doubt)
                events += runner.interrupt(time_ns, "reloaded", self._silent or RELOADING)
        self.runners = runners
        return events + self._report_health(time_ns) if self._health else events

    def now_ns(self, otherwise_ns: int) -> int:
        """The time for an event between two blocks. `otherwise_ns` serves if none has come."""
        if self.last_ns is None:
            return otherwise_ns
        return self.last_ns + (self._silence_ns if self._silent and self.needs_rows else 0)

    def health(self, time_ns: int) -> Health:
        """The health now, with the totals so far. Those depend on when they are asked for."""
        return self._health_now().model_copy(update={"time_ns": time_ns, "counts": self.totals()})

    def totals(self) -> dict[str, int]:
        """A copy of the counts, which the driver's thread may be adding to."""
        return {str(name): count for name, count in sorted(self.counts.copy().items())}

    def _follow(self, changes: Changes) -> list[Event]:
        """With only contacts, the source's time and health are those of its changes."""
        self.changed_ns, events = changes.last_ns, []
        if not self.needs_rows:
            first_ns, last_ns = self.extent_ns
            self.extent_ns = min(first_ns, changes.start_ns), max(last_ns, changes.last_ns)
            self.last_ns, self._silent = changes.last_ns, changes.fault
            events = self._report_health(changes.start_ns)
        found = [event for runner in self.contacts for event in runner.follow(changes)]
        if self.in_order and self.needs_rows:
            self._early += sorted(found, key=lambda event: event.time_ns)
            return []
        return events + self._with_health(found)

    def _due(self, time_ns: int) -> list[Event]:
        due = []
        while self._early and self._early[0].time_ns <= time_ns:
            due.append(self._early.popleft())
        return due

    def _parts_with_data(self, block: Block) -> Iterator[Block]:
        """Rows with nothing in them are a gap, whether a driver sends them or leaves them out."""
        samples, start = block.samples, 0
        if samples.dtype.kind == "f" and any_of(empty := np.isnan(samples[:, 0])):
            empty[empty] = np.isnan(samples[empty]).all(axis=1)
            for first, last in runs(empty):
                long = last + 2 - first >= self.silence_s * block.rate_hz
                if long or first == 0 or last == len(samples) - 1:
                    if first > start:
                        yield block.rows(start, first)
                    start = last + 1
        if start < len(samples):
            yield block.rows(start, len(samples))

    def _foresee(self, block: Block, following: Sequence[object]) -> None:
        """Only blocks that the detectors will get whole, and with no gap, are promised to them."""
        coming = [block.samples]
        for item in following:
            if (
                not isinstance(item, Block)
                or (item.origin_ns, item.first_row) != (block.origin_ns, block.end_row)
                or (item.samples.dtype.kind == "f" and np.isnan(item.samples[:, 0]).any())
            ):
                break
            coming.append((block := item).samples)
        for runner in self.runners:
            if screen := runner.lifecycle.screen_ahead:
                screen.foresee(*coming)

    def _is_silence(self, time_ns: int) -> bool:
        return self.last_ns is not None and time_ns - self.last_ns > self._silence_ns

    def _bridge(self, block: Block) -> list[Event]:
        """Deal with whatever lies between the last block and this one."""
        if self._next is None:
            self.stream_row = block.first_row
        if self._next is None or self._next == (block.origin_ns, block.first_row):
            return []
        assert self.last_ns is not None
        origin_ns, row = self._next
        events: list[Event] = []
        if self._is_silence(block.start_ns):
            events = self.fall_silent()
        elif block.start_ns <= self.last_ns:
            events = self._interrupt_rows(
                self.last_ns, "the source's time went backwards", "restart"
            )
        elif origin_ns == block.origin_ns:
            step = max(1, _FILL_VALUES // self.layout.channels)
            for first in range(row, block.first_row, step):
                shape = (min(step, block.first_row - first), self.layout.channels)
                missing = np.full(shape, np.nan, np.float32)
                events += self._run(Block(origin_ns, first, block.rate_hz, missing))
            return events
        self.counts["gaps"] += 1
        self.stream_row = block.first_row
        return events + self._ask_all(tell_of_gap)

    def _run(self, block: Block) -> list[Event]:
        self._next = (block.origin_ns, block.end_row)
        self.counts["samples"] += block.samples.size
        # The minimum is NaN if anything is, and is much quicker to find than the count.
        if block.samples.dtype.kind == "f" and math.isnan(block.samples.min()):
            self.counts["missing_samples"] += int(np.count_nonzero(np.isnan(block.samples)))
        found = [event for runner in self.row_runners for event in self._give(runner, block)]
        return self._with_health(self._due(block.last_ns) + found)

    def _give(self, runner: Runner, block: Block) -> list[Event]:
        return runner.push(block)

    def _ask(self, runner: Runner, work: Callable[[], list[Event]]) -> list[Event]:
        """This and `_give` are the ways to a runner, so that a live pipeline can put work off."""
        return work()

    def _ask_all(self, work: Callable[[Runner], list[Event]]) -> list[Event]:
        return [e for runner in self.runners for e in self._ask(runner, partial(work, runner))]

    def _with_health(self, found: list[Event]) -> list[Event]:
        """The detectors' events in order of time, and any change of health after its state."""
        events = []
        for event in sorted(found, key=lambda event: event.time_ns):
            events.append(event)
            if isinstance(event, State):
                self._states[event.detector] = event
                events += self._report_health(event.time_ns)
        return events

    def _interrupt(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        return self._ask_all(lambda runner: runner.interrupt(time_ns, ending, fault))

    def _interrupt_rows(self, time_ns: int, fault: str, end: EndReason = "silent") -> list[Event]:
        hit = self.row_runners
        return self._ask_all(lambda r: r.interrupt(time_ns, end, fault) if r in hit else [])

    def _health_now(self) -> Health:
        states = self._states.values()
        faulty = _distinct(state.faulty for state in states)
        reason = self._silent or self._doubt
        return Health(
            site=self._site,
            source=self.source,
            time_ns=0,
            state="fault" if reason else "degraded" if faulty else "ok",
            reason=reason,
            rate_hz=self.layout.rate_hz,
            faulty=faulty,
            warnings=_distinct(state.warnings for state in states),
            drift=_distinct(state.drift for state in states),
            masked=_distinct(state.masked for state in states),
        )

    def _report_health(self, time_ns: int) -> list[Event]:
        if (health := self._health_now()) == self._health:
            return []
        self._health = health
        return [health.model_copy(update={"time_ns": time_ns})]


def tell_of_gap(runner: Runner) -> list[Event]:
    runner.gap()
    return []


def _distinct(lists: Iterable[list[Flag]]) -> list[Flag]:
    """Several detectors may have noticed the same thing."""
    flags: list[Flag] = []
    for each in lists:
        flags += [flag for flag in each if flag not in flags]
    return flags
