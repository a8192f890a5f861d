"""Finding numba a place for its compiled kernels. It fails without one that it can write."""

import atexit
import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import tocsin_detectors
import tocsin_drivers

_ROOM_BYTES = 20 * 10**6


def place_kernel_cache() -> None:
    """Where it would put them anyway, unless that disk is full or read-only."""
    stated = os.environ.get("NUMBA_CACHE_DIR")
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")  # noqa: PTH111
    packages = [Path(each.__file__ or "").parent for each in (tocsin_detectors, tocsin_drivers)]
    for folder in [Path(stated)] if stated else [*packages, own]:
        _remove_damaged(folder)
    for folder in [Path(stated)] if stated else [packages[0], own]:
        if (existing := _writable(folder)) is not None:
            if shutil.disk_usage(existing).free > _ROOM_BYTES:
                return
            break
    for memory in map(
        Path, filter(None, (os.environ.get("RUNTIME_DIRECTORY"), "/dev/shm", "/tmp"))
    ):
        if _writable(memory) == memory and shutil.disk_usage(memory).free > _ROOM_BYTES:
            os.environ["NUMBA_CACHE_DIR"] = folder_name = tempfile.mkdtemp(
                prefix="tocsin-", dir=memory
            )
            atexit.register(shutil.rmtree, folder_name, ignore_errors=True)
            return


def _remove_damaged(folder: Path) -> None:
    """numba does not sync them, and after a power failure would stumble on them at every start."""
    with contextlib.suppress(OSError):
        for path in folder.rglob("*.nb[ic]"):
            if not path.read_bytes().endswith(b"."):  # as every pickle does
                path.unlink()


def _writable(folder: Path) -> Path | None:
    """The folder, or the one that it would be made in."""
    existing = next((p for p in (folder, *folder.parents) if os.access(p, os.F_OK)), folder)
    return existing if os.access(existing, os.W_OK | os.X_OK) else None
