"""Reads the files that interrogators write in their vendors' formats, through DASCore."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tocsin_drivers.block import NS, Block, Layout, as_samples
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.fibre.timeline import Timeline, jitter_rows
from tocsin_drivers.files import Progress, cached_per_file

VENDOR_SUFFIXES = (".h5", ".hdf5", ".hdf", ".tdms", ".sgy", ".segy", ".nc", ".raw")
PIECE_VALUES = 2**24  # samples read at once; more would save calls to DASCore, but cost memory
# Files that overlap by less than this share of one are parts of the same recording. More suggests a
# copy, or a clock that was set back, and dropping it could hide an event.
_SMALL_SHARE = 0.5
_WHAT = "an interrogator's file"
_SPECTRUM = re.compile(r"psd|fft|spectr", re.IGNORECASE)


def vendor_layout(path: Path, spacing_m: float) -> Layout:
    """Return a file's geometry, using `spacing_m` if it gives its channels no distances."""
    with reading(path, _WHAT):
        return _layout(path, _scan(path)[0], spacing_m)


def vendor_span(path: Path) -> tuple[int, int]:
    """Return the time of a file's first row, and that of the row after its last."""
    with reading(path, _WHAT):
        parts = _scan(path)
        _layout(path, parts[-1], 1.0)  # refuses uneven times
        first, last = (part.coords["time"] for part in (parts[0], parts[-1]))
        return _nanoseconds(first.min), _nanoseconds(last.max + last.step)


def read_vendor_files(
    paths: Sequence[Path], layout: Layout, counts: Counter[str], progress: Progress
) -> Iterator[Block]:
    """Yield the files' samples, as one stream where their times join.

    All must have the same geometry, which is checked before the first block is given.
    """
    paths, scans, start_m = _in_order(paths), [], None
    for path in paths:
        with reading(path, _WHAT):
            scans.append(_scan(path))
            for found in (_layout(path, part, layout.spacing_m) for part in scans[-1]):
                start_m = found.start_m if start_m is None else start_m
                if difference := layout.difference(found):
                    raise InputError(f"{path}: has {difference}")
                if abs(found.start_m - start_m) > layout.spacing_m / 2:
                    raise InputError(f"{path}: starts at {found.start_m:g} m, not {start_m:g} m")
    timeline, seam = Timeline(layout.rate_hz), _Seam(layout.rate_hz, counts)
    for path, parts in zip(paths, scans, strict=True):
        values = sum(_count(part.coords["time"]) for part in parts) * layout.width
        with reading(path, _WHAT):
            for part in parts:
                seam.begin(_count(part.coords["time"]))
                for stamp_ns, samples in _pieces(path, part, layout.width):
                    piece = Block(stamp_ns, 0, layout.rate_hz, as_samples(layout.crop(samples)))
                    if len((piece := seam.trim(piece)).samples):
                        yield timeline.place(piece.start_ns, piece.samples)
                    progress(path.stat().st_size * samples.size // values)


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """Sort the files by time if some are parts of one recording.

    Separate recordings stay as they were given, since a quiet one may be first, to be learnt from.
    """
    spans = {path: vendor_span(path) for path in paths}
    by_time = sorted(paths, key=spans.__getitem__)
    for (start, end), (later, _) in itertools.pairwise(map(spans.__getitem__, by_time)):
        if abs(later - end) < (end - start) * _SMALL_SHARE:
            return by_time
    return list(paths)


class _Seam:
    """Drops the rows at the start of a file that the file before it already had."""

    def __init__(self, rate_hz: float, counts: Counter[str]) -> None:
        self._rate_hz, self._counts = rate_hz, counts
        self._last: Block | None = None
        self._most_rows = 0.0  # how many may still be dropped; 0 once a file is under way

    def begin(self, rows: int) -> None:
        self._most_rows = rows * _SMALL_SHARE

    def trim(self, piece: Block) -> Block:
        last, rows = self._last, len(piece.samples)
        shared = round((last.end_ns - piece.start_ns) * self._rate_hz / NS) if last else 0
        if last and 0 < shared <= self._most_rows:
            # So few rows could be a stamp's jitter instead, so their samples must be the same.
            doubtful = shared <= jitter_rows(len(last.samples), self._rate_hz)
            if not doubtful or np.array_equal(last.samples[-shared:], piece.samples[:shared], True):
                self._counts["overlapping_rows"] += min(shared, rows)
                piece = piece.rows(min(shared, rows), rows)
        if len(piece.samples):
            self._last, self._most_rows = piece, 0
        return piece


def _nanoseconds(moment: Any) -> int:
    return int(np.asarray(moment).astype("datetime64[ns]").astype(np.int64))


# A file is scanned to sort it, to check it and to read it. This many cover a day of 10 s files.
@cached_per_file(10_000)
def _scan(path: Path) -> list[Any]:
    """Return DASCore's summary of each stretch of time in the file."""
    try:
        import dascore
    except ImportError:
        raise InputError(f"{path}: interrogators' files need Tocsin's `das` extra") from None
    with path.open("rb") as file:
        if file.read(1) == b"\x80":  # DASCore would unpickle it, whatever its name
            raise InputError(f"{path}: is a pickle, which could run any code; it is not opened")
    _refuse_spectrum(path)
    with warnings.catch_warnings(action="ignore"):
        name, version = dascore.get_format(path)
        parts = dascore.scan(path, file_format=name, file_version=version, progress=None)
    if not parts:
        raise InputError(f"{path}: holds no samples that DASCore can read")
    if any("time" not in part.coords or len(part.dim_tuple) != 2 for part in parts):
        raise InputError(f"{path}: is not a waveform; its axes are {parts[0].dims}")
    return sorted(parts, key=lambda part: part.coords["time"].min)


def _refuse_spectrum(path: Path) -> None:
    """Refuse an HDF5 file that holds spectra instead of a waveform.

    DASCore presents Febus spectra as strain rate against time, so only the name of the largest data
    set gives them away.
    """
    import h5py

    if not h5py.is_hdf5(path):
        return
    sizes: dict[str, int] = {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: sizes.update({name: getattr(item, "size", 0) or 0}))
    largest = max(sizes, key=sizes.__getitem__, default="").rpartition("/")[2]
    if _SPECTRUM.search(largest):
        raise InputError(
            f"{path}: holds a spectrum ({largest}), not a waveform; export strain or strain rate"
        )


def _count(axis: Any) -> int:
    """Return the number of points on an evenly spaced axis."""
    return round(float((axis.max - axis.min) / abs(axis.step))) + 1


def _layout(path: Path, part: Any, spacing_m: float) -> Layout:
    (across,) = (name for name in part.dim_tuple if name != "time")
    time, place = part.coords["time"], part.coords[across]
    for name, axis in (("time", time), (across, place)):
        if axis.step is None or not np.abs(axis.step).astype(float) > 0:
            raise InputError(f"{path}: its {name} axis is not evenly spaced")
    start_m = 0.0
    if across == "distance":
        metres = 1.0 if place.units is None else float(place.units.to("m").magnitude)
        spacing_m, start_m = abs(float(place.step)) * metres, float(place.min) * metres
    rate_hz = NS / int(time.step.astype("timedelta64[ns]").astype(np.int64))
    return Layout(_count(place), rate_hz, spacing_m=spacing_m, start_m=start_m)


def _pieces(path: Path, part: Any, width: int) -> Iterator[tuple[int, Any]]:
    """Yield one stretch of a file in pieces, each as a stamp and `[time, channel]` samples."""
    import dascore

    time = part.coords["time"]
    rows, height = _count(time), max(2, PIECE_VALUES // width)
    for first in range(0, rows, height):
        # Half a step early at both ends, so that rounding neither skips nor repeats a row.
        span = [time.min + row * time.step - time.step // 2 for row in (first, first + height)]
        with warnings.catch_warnings(action="ignore"):
            found = dascore.read(
                path,
                file_format=part.file_format,
                file_version=part.file_version,
                time=(span[0], min(span[1], time.max + time.step // 2)),
            )
            patches = [patch for patch in found if patch.size]
        if len(patches) != 1:
            raise InputError(f"{path}: holds {len(patches)} recordings of the same time, not one")
        patch = patches[0]
        samples = patch.data if patch.dims[0] == "time" else patch.data.T
        if samples.shape[1] != width or samples.dtype.kind not in "iuf":
            raise InputError(f"{path}: its samples are not the real numbers that its header lists")
        yield _nanoseconds(patch.get_coord("time").min()), np.asarray(samples)
