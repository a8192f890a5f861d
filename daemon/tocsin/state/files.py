"""Files that are either whole or absent, whenever the power fails."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from tocsin_detectors.base import Arrays
from tocsin_drivers.errors import InputError, reading


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".new-")
    try:
        with os.fdopen(descriptor, "wb") as file:
            os.fchmod(descriptor, 0o644)  # the service must read what an administrator calibrated
            yield file
            file.flush()
            os.fsync(descriptor)
        Path(temporary).replace(path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def write_arrays(path: Path, version: int, header: dict[str, Any], arrays: Arrays) -> None:
    """An `.npz` file of plain arrays, one of which holds a header in JSON."""
    text = json.dumps({"format": version, **header}, allow_nan=False)
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with replacing(path) as file:
        np.savez_compressed(file, **members)


def read_arrays(path: Path, version: int, what: str) -> tuple[dict[str, Any], Arrays]:
    with reading(path, what), path.open("rb") as file:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header: dict[str, Any] = json.loads(arrays.pop("header").tobytes())
        if header["format"] > version:
            raise InputError(
                f"{path}: has format version {header['format']}, from a newer Tocsin; "
                f"this one reads up to version {version}"
            )
    return header, arrays


def require_writable(folder: Path) -> None:
    """Find out before the long work, not after it."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot write here; set state_dir to a folder that you can")
