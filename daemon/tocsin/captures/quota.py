"""A set of capture files that share a quota."""

import contextlib
import shutil
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

_SPARE_BYTES = 16 * 10**6  # left free on the disk, so that captures cannot crowd out the outbox


def require_room(folder: Path) -> None:
    """Raise `OSError` if the folder's disk is too full to take more of a capture."""
    if shutil.disk_usage(folder).free < _SPARE_BYTES:
        raise OSError("the disk is nearly full")


class CaptureQuota:
    """Keeps a set of capture files within `quota` bytes, by deleting the oldest finished ones.

    `existing` lists the files that it may delete. Any thread may use it.
    """

    def __init__(self, quota: int | None, existing: Callable[[], Iterable[Path]]) -> None:
        self._quota, self._existing = quota, existing
        self._finished: dict[Path, int] = {}  # with their sizes, oldest first
        self._finished_bytes = 0
        self._growing: dict[Path, int] = {}
        self._lock = threading.Lock()

    def begin(self, path: Path) -> None:
        """Count a new file. The folder is listed again, since people move and delete captures."""
        with self._lock:
            found = []
            for each in self._existing() if self._quota else ():
                with contextlib.suppress(FileNotFoundError):
                    status = each.stat()
                    found.append((status.st_mtime_ns, each, status.st_size))
            self._finished = {p: size for _, p, size in sorted(found) if p not in self._growing}
            self._finished_bytes = sum(self._finished.values())
            self._growing[path] = 0

    def allow(self, path: Path, size: int) -> bool:
        """Make room for a file to grow to `size`, and return whether that could be done."""
        with self._lock:
            wanted = sum(self._growing.values()) - self._growing[path] + size
            if self._quota and wanted > self._quota:
                return False
            while self._quota and wanted + self._finished_bytes > self._quota:
                self._delete_oldest()
            self._growing[path] = size
            return True

    def finish(self, path: Path) -> None:
        """Note that a file has stopped growing, so that it may be deleted to make room."""
        with self._lock:
            size = self._growing.pop(path, 0)
            if self._quota:
                self._finished[path] = size
                self._finished_bytes += size

    def _delete_oldest(self) -> None:
        oldest = next(iter(self._finished))
        oldest.unlink(missing_ok=True)
        self._finished_bytes -= self._finished.pop(oldest)
