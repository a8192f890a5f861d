"""Using a file's bytes where the system has cached them, instead of copying them."""

import contextlib
import ctypes
import fcntl
import mmap
import os
import signal
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_POPULATE_READ = 22  # advice to `madvise`, from Linux 5.14 on


class MappedFile:
    """Maps parts of a file into memory, for as long as that is safe.

    A process dies of a bus error if it touches a mapped page that cannot be read. So each part is
    read in beforehand, and the file is leased: whoever opens it for writing waits until the last
    part has been let go. From then on, or without a lease, the caller must read it as usual.
    """

    def __init__(self) -> None:
        self._descriptor: int | None = None

    def open(self, path: Path) -> None:
        if sys.platform == "linux":
            self._descriptor = descriptor = os.open(path, os.O_RDONLY)
            with contextlib.suppress(OSError):  # only its owner may lease a file, and not on NFS
                # A writer is announced by a signal, and this one is ignored unless it is asked for.
                fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)

    def part(self, start: int, size: int) -> NDArray[np.uint8] | None:
        """These bytes, or None if they cannot be mapped. Changing them leaves the file alone."""
        if self._descriptor is not None:
            with contextlib.suppress(OSError, ValueError):  # ValueError: the file is too short
                if fcntl.fcntl(self._descriptor, fcntl.F_GETLEASE) == fcntl.F_RDLCK:
                    return _read_in(self._descriptor, start, size)
        self.close()
        return None

    def close(self) -> None:
        """The parts stay valid, and keep the lease between them."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _read_in(descriptor: int, start: int, size: int) -> NDArray[np.uint8]:
    lead = start % mmap.ALLOCATIONGRANULARITY
    pages = mmap.mmap(descriptor, lead + size, access=mmap.ACCESS_COPY, offset=start - lead)
    pages.madvise(mmap.MADV_SEQUENTIAL)
    mapped = np.frombuffer(pages, np.uint8)
    # This waits for the disk, and `pages.madvise` would hold up every other thread meanwhile.
    address, length = ctypes.c_void_p(mapped.ctypes.data), ctypes.c_size_t(len(mapped))
    if ctypes.CDLL(None).madvise(address, length, _POPULATE_READ):
        raise OSError("the pages cannot be read in")
    return mapped[lead:]
