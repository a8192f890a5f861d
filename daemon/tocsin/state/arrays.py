"""The `.npz` form in which calibrations and checkpoints are stored."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from tocsin.collector import no_collection
from tocsin_detectors.arrays import Arrays
from tocsin_drivers.errors import newer_format


def pack_arrays(version: int, header: dict[str, Any], arrays: Arrays) -> bytes:
    """An `.npz` file of plain arrays, one of which holds a header in JSON."""
    text = json.dumps({"format": version, **header}, allow_nan=False)
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    np.savez_compressed(file := io.BytesIO(), **members)
    return file.getvalue()


def unpack_arrays(content: bytes, version: int, path: Path) -> tuple[dict[str, Any], Arrays]:
    """Read what `pack_arrays` wrote, and refuse a format newer than `version`."""
    # NumPy parses each array's header as Python.
    with no_collection(), np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    header: dict[str, Any] = json.loads(arrays.pop("header").tobytes())
    if header["format"] > version:
        raise newer_format(path, header["format"], version)
    return header, arrays
