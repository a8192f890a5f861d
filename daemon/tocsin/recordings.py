"""Matches recordings to their sources, and runs them through the engine."""

import heapq
import time
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tocsin.engine.pipeline import Pipeline
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import Event
from tocsin.site.model import Site
from tocsin.site.sources.can import CanSource
from tocsin.state.calibrations import load_calibration
from tocsin_detectors import formatting
from tocsin_drivers.block import NS, Block, Silence
from tocsin_drivers.canbus.formats import log_format
from tocsin_drivers.capture import SUFFIX
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.folders import files_of
from tocsin_drivers.logs import log
from tocsin_drivers.tables import is_table, table_layout

if TYPE_CHECKING:
    from tocsin.captures.captured import Captured


# A paced replay feeds the engine in steps of this much real time, so the console moves smoothly.
_PACE_S = 0.1


@dataclass(frozen=True, slots=True)
class Recording:
    """The files of one source, in order, and the pipeline that takes them."""

    pipeline: Pipeline
    paths: list[Path]
    captured: "Captured | None" = None


def open_recordings(site: Site, arguments: Sequence[str]) -> list[Recording]:
    """Group arguments of the form `FILE` or `SOURCE=FILE` by the source that will read them.

    A folder stands for the recordings in it.
    """
    by_source: dict[str, list[Path]] = {}
    for argument in arguments:
        name, given = split_argument(argument, site.sources)
        _check_source(site, name, argument)
        for path in files_of(given):
            for source in _sources_for(site, name, path):
                by_source.setdefault(source, []).append(path)
    return [_open(site, name, by_source[name]) for name in site.sources if name in by_source]


def split_argument(argument: str, sources: Container[str]) -> tuple[str | None, Path]:
    """Split `SOURCE=FILE` or `FILE` into the name, if there is one, and the path.

    A file's own name may hold "=", so an existing file is not split unless it begins with the name
    of one of the `sources`.
    """
    name, equals, rest = argument.partition("=")
    if equals and (name in sources or not Path(argument).exists()):
        return name, Path(rest)
    return None, Path(argument)


def check_readable(path: Path) -> None:
    """Raise an `InputError` that says why, if the file is absent, empty or forbidden."""
    with reading(path, "a recording"):
        path.open("rb").close()


def _open(site: Site, name: str, paths: list[Path]) -> Recording:
    captures = [format_suffix(path) == SUFFIX for path in paths]
    if not any(captures):
        return Recording(Pipeline(site, name, site.sources[name].layout(paths[0])), paths)
    if not all(captures):
        raise UsageError(
            f"{paths[captures.index(True)]}: a capture cannot follow or lead other formats"
        )
    from tocsin.captures.captured import Captured

    captured = Captured(paths, name, site.sources[name])
    return Recording(Pipeline(site, name, captured.layout), paths, captured)


def load_calibrations(site: Site, recordings: Sequence[Recording], stored: bool) -> None:
    """A capture brings the calibrations of its live run, unless the `stored` ones are wanted."""
    for recording in recordings:
        for runner in recording.pipeline.runners:
            if stored or not (recording.captured and recording.captured.restore(runner)):
                load_calibration(site.state_dir, runner)


def why_undecided(runner: Runner) -> str:
    """Explain to the user why a detector made no decision in a whole recording."""
    if runner.calibration is not None:
        return "too little usable data for a single decision"
    if runner.lifecycle.failure:
        return f"never armed, so it could not alarm: {runner.lifecycle.failure}"
    learn = formatting.duration((runner.learn_rows or 0) / runner.layout.rate_hz)
    return (
        f"never armed, so it could not alarm: it has no calibration, and did not get {learn} "
        "of usable data to learn from; run `tocsin calibrate` on a quiet recording, "
        "or shorten learn"
    )


def warn_of_undecided(recordings: Sequence[Recording]) -> None:
    """No alarm from a detector that made no decision must not be read as a quiet recording."""
    for runner in (runner for each in recordings for runner in each.pipeline.runners):
        if not runner.has_decided:
            log.warning(why_undecided(runner), detector=runner.name)


def total_bytes(recordings: Sequence[Recording]) -> int:
    return sum(path.stat().st_size for recording in recordings for path in recording.paths)


def play(
    site: Site, recordings: Sequence[Recording], progress: Progress, speed: float | None = None
) -> Iterator[Event]:
    """Every source's events, merged by the data's time; at `speed` times real time, if given."""
    streams = [_events(site, recording, progress, speed) for recording in recordings]
    due, last_ns = 0.0, None
    for time_ns, event in heapq.merge(*streams, key=lambda timed: timed[0]):
        if speed:
            due = (
                time.monotonic()
                if last_ns is None
                else due + max(0, time_ns - last_ns) / NS / speed
            )
            last_ns = time_ns
            time.sleep(max(0.0, due - time.monotonic()))
        if event:
            yield event
    if all(recording.pipeline.last_ns is None for recording in recordings):
        raise UsageError(f"{recordings[0].paths[0]}: holds no usable samples")


def read_recording(
    site: Site, recording: Recording, progress: Progress
) -> Iterator[Block | Silence]:
    """Yield a recording's samples, without running them through its detectors."""
    pipeline = recording.pipeline
    if recording.captured:
        return recording.captured.read(pipeline.counts, progress)
    source = site.sources[pipeline.source]
    return source.read(recording.paths, pipeline.layout, pipeline.counts, progress)


def _timed(events: list[Event]) -> list[tuple[int, Event | None]]:
    return [(event.time_ns, event) for event in events]


def _events(
    site: Site, recording: Recording, progress: Progress, speed: float | None
) -> Iterator[tuple[int, Event | None]]:
    """Yield one source's events, each with its time.

    With a `speed`, times without an event are yielded too. The caller waits for each, which keeps
    the engine, and so the console, from running ahead between events.
    """
    pipeline, paths = recording.pipeline, recording.paths
    items = read_recording(site, recording, progress)
    try:
        for item in items:
            if speed and isinstance(item, Block):
                step = max(1, round(_PACE_S * speed * item.rate_hz))
                for first in range(0, len(item.samples), step):
                    yield item.time_ns(first), None
                    yield from _timed(pipeline.push(item.rows(first, first + step)))
            # A silence before the first sample is skipped, since there is no time to give it.
            elif isinstance(item, Block) or pipeline.last_ns is not None:
                yield from _timed(pipeline.take(item))
    except Exception:
        if pipeline.last_ns is not None:  # a file that breaks off must not leave an alarm open
            yield from _timed(pipeline.finish())
        raise
    if pipeline.last_ns is not None:
        yield from _timed(pipeline.finish())
    elif recording.captured:  # one source that was dead must not keep the others from replaying
        log.warning("the capture holds no samples of this source", source=pipeline.source)
    else:
        raise UsageError(f"{', '.join(map(str, paths))}: holds no usable samples")


def _watched(site: Site) -> list[str]:
    return [name for name in site.sources if site.detectors_of(name)]


def _check_source(site: Site, name: str | None, argument: str) -> None:
    if name is not None and name not in (watched := _watched(site)):
        raise UsageError(
            f"{argument}: no detector reads a source {name!r}; use {', '.join(watched)}"
        )


def _sources_for(site: Site, name: str | None, path: Path) -> list[str]:
    """Return the sources that read a file, given any `name`. Only a capture can have several."""
    check_readable(path)
    candidates = _watched(site) if name is None else [name]
    if format_suffix(path) == SUFFIX:
        from tocsin.captures.captured import sources_in

        return sources_in(path, candidates)
    fitting = [each for each in candidates if site.sources[each].reads(path)]
    if not fitting:
        raise UsageError(
            f"{path}: no source here reads such a file; "
            "every source takes .mcap captures and tables (.npy, .csv, .txt, .dat, .xlsx), "
            "a can source candump, ASC, BLF, TRC, MF4 and CSV logs, "
            f"and the others interrogators' {', '.join(VENDOR_SUFFIXES)} files"
        )
    if len(fitting) > 1:
        fitting = _narrow(site, path, fitting)
    if len(fitting) > 1:
        raise UsageError(
            f"{path}: could belong to {' or '.join(fitting)}; write {fitting[0]}={path}"
        )
    return fitting


def _narrow(site: Site, path: Path, names: list[str]) -> list[str]:
    """Of several sources that could read a file, keep those that its content fits, if any."""
    # A .log that is neither is more likely a damaged CAN log than a table.
    if log_format(path) or (
        format_suffix(path) == ".log" and not _opens_as_table(site, path, names)
    ):
        return [name for name in names if isinstance(site.sources[name], CanSource)] or names
    if not is_table(path):
        return names
    columns = table_layout(path, site.sources[names[0]].table_options()).channels
    return [name for name in names if site.sources[name].layout().width in (0, columns)] or names


def _opens_as_table(site: Site, path: Path, names: list[str]) -> bool:
    try:
        table_layout(path, site.sources[names[0]].table_options())
    except InputError:
        return False
    return True
