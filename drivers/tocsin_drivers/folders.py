"""The recordings in a folder."""

import re
from collections import defaultdict
from pathlib import Path

from tocsin_drivers.canbus import LOG_SUFFIXES
from tocsin_drivers.capture import SUFFIX
from tocsin_drivers.errors import InputError
from tocsin_drivers.fibre.vendors import VENDOR_SUFFIXES, vendor_span
from tocsin_drivers.files import format_suffix
from tocsin_drivers.logs import log
from tocsin_drivers.quoting import describe_names
from tocsin_drivers.tables import SUFFIXES

_KNOWN = {SUFFIX, *VENDOR_SUFFIXES, *LOG_SUFFIXES, *SUFFIXES}
_SAME_FORMAT = {".hdf5": ".h5", ".hdf": ".h5", ".segy": ".sgy"}


def files_of(path: Path) -> list[Path]:
    """Return the recordings in a folder and its subfolders, in order; or a file by itself.

    Notes and settings often lie beside recordings, so only the format with most bytes is taken.
    """
    if not path.is_dir():
        return [path]
    by_format: dict[str, list[Path]] = defaultdict(list)
    for file in sorted(path.rglob("*"), key=_natural):
        # Office programs lock a workbook with a file whose name begins "~$".
        hidden = any(part.startswith((".", "~$")) for part in file.relative_to(path).parts)
        if (suffix := format_suffix(file)) in _KNOWN and not hidden and file.is_file():
            by_format[_SAME_FORMAT.get(suffix, suffix)].append(file)
    if not by_format:
        raise InputError(f"{path}: is a folder with no recordings in it")
    suffix = max(by_format, key=lambda each: sum(f.stat().st_size for f in by_format[each]))
    files = by_format.pop(suffix)
    if others := [file.name for each in by_format.values() for file in each]:
        why = f"only the folder's {suffix} files are read"
        log.warning(why, folder=str(path), left_out=describe_names(others, 5))
    # Tables and captures are sorted by their times as they are read.
    return sorted(files, key=vendor_span) if suffix in VENDOR_SUFFIXES else files


def _natural(path: Path) -> list[str]:
    """Return a key that sorts run9 before run10, by padding each number to the same length."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), part) for part in path.parts]
