"""Finding numba a place for its compiled kernels. It fails without one that it can write."""

import atexit
import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import tocsin_detectors
import tocsin_drivers

_ROOM_BYTES = 20 * 10**6  # the free space that a disk must have to be trusted with the cache
_TEMPORARY = "tocsin-temporary-"


def place_kernel_cache() -> None:
    """Leave numba's cache where it would be, unless that disk is full or read-only.

    In that case it goes to a temporary folder, and the kernels are compiled again at each start.
    """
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
    for memory in filter(None, (os.environ.get("RUNTIME_DIRECTORY"), "/dev/shm", "/tmp")):
        if _writable(Path(memory)) == Path(memory) and shutil.disk_usage(memory).free > _ROOM_BYTES:
            os.environ["NUMBA_CACHE_DIR"] = name = tempfile.mkdtemp(prefix=_TEMPORARY, dir=memory)
            atexit.register(shutil.rmtree, name, ignore_errors=True)
            return


def cache_is_temporary() -> bool:
    return Path(os.environ.get("NUMBA_CACHE_DIR", "")).name.startswith(_TEMPORARY)


def _remove_damaged(folder: Path) -> None:
    """Delete cache files that were cut short.

    numba does not sync them, and after a power failure would fail on them at every start.
    """
    with contextlib.suppress(OSError):
        for path in folder.rglob("*.nb[ic]"):
            if not path.read_bytes().endswith(b"."):  # as every pickle does
                path.unlink()


def _writable(folder: Path) -> Path | None:
    """The folder, or its nearest parent that exists, if that can be written. Otherwise None."""
    existing = next((p for p in (folder, *folder.parents) if os.access(p, os.F_OK)), folder)
    return existing if os.access(existing, os.W_OK | os.X_OK) else None
