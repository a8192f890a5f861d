"""Recordings through the engine: what `replay` and `calibrate` share."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tocsin.engine.events import Event
from tocsin.engine.pipeline import Pipeline
from tocsin.errors import UsageError
from tocsin.site.model import Site
from tocsin_drivers.canbus import LOG_SUFFIXES
from tocsin_drivers.errors import reading
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES
from tocsin_drivers.files import Progress
from tocsin_drivers.tables import is_table, table_columns


@dataclass(frozen=True, slots=True)
class Recording:
    """The files of one source, in the order given, and the pipeline that takes them."""

    pipeline: Pipeline
    paths: list[Path]


def open_recordings(site: Site, arguments: Sequence[str]) -> list[Recording]:
    """`arguments` are `FILE` or `SOURCE=FILE`."""
    by_source: dict[str, list[Path]] = {}
    for argument in arguments:
        source, path = _assign(site, argument)
        by_source.setdefault(source, []).append(path)
    return [
        Recording(Pipeline(site, name, source.layout(by_source[name][0])), by_source[name])
        for name, source in site.sources.items()
        if name in by_source
    ]


def total_bytes(recordings: Sequence[Recording]) -> int:
    return sum(path.stat().st_size for recording in recordings for path in recording.paths)


def play(site: Site, recordings: Sequence[Recording], progress: Progress) -> Iterator[Event]:
    """Every source's events, merged by the data's time."""
    streams = [_events(site, recording, progress) for recording in recordings]
    return heapq.merge(*streams, key=lambda event: event.time_ns)


def _events(site: Site, recording: Recording, progress: Progress) -> Iterator[Event]:
    pipeline, paths = recording.pipeline, recording.paths
    blocks = site.sources[pipeline.source].read(paths, pipeline.layout, pipeline.counts, progress)
    try:
        for block in blocks:
            yield from pipeline.push(block)
    except Exception:
        if pipeline.last_ns is not None:  # a file that breaks off must not leave an alarm open
            yield from pipeline.finish()
        raise
    if pipeline.last_ns is None:
        raise UsageError(f"{', '.join(map(str, paths))}: holds no usable samples")
    yield from pipeline.finish()


def _assign(site: Site, argument: str) -> tuple[str, Path]:
    watched = [name for name in site.sources if site.detectors_of(name)]
    name, equals, rest = argument.partition("=")
    named = bool(equals) and (name in site.sources or not Path(argument).exists())
    if named and name not in watched:
        raise UsageError(
            f"{argument}: no detector reads a source {name!r}; use {', '.join(watched)}"
        )
    path = Path(rest if named else argument)
    with reading(path, "a recording"):
        path.open("rb").close()
    fitting = [each for each in ([name] if named else watched) if site.sources[each].reads(path)]
    if not fitting:
        raise UsageError(
            f"{path}: no source here reads such a file; every source takes .npy and .csv tables, "
            f"a can source {', '.join(LOG_SUFFIXES)} logs, "
            f"and the others interrogators' {', '.join(VENDOR_SUFFIXES)} files"
        )
    if len(fitting) > 1:
        fitting = _narrow(site, path, fitting)
    if len(fitting) > 1:
        raise UsageError(
            f"{path}: could belong to {' or '.join(fitting)}; write {fitting[0]}={path}"
        )
    return fitting[0], path


def _narrow(site: Site, path: Path, names: list[str]) -> list[str]:
    if not is_table(path):
        return names
    columns = table_columns(path).count
    return [name for name in names if site.sources[name].layout().width in (0, columns)] or names
