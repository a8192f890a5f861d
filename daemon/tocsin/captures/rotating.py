"""A continuous recording: `run.mcap`, then `run-0002.mcap` and so on."""

import contextlib
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from tocsin.captures.quota import CaptureQuota
from tocsin.captures.recorder import Limit, Recorder
from tocsin.errors import UsageError
from tocsin.faults import ActiveFaults
from tocsin.state.files import require_writable
from tocsin_drivers.capture import SUFFIX
from tocsin_drivers.capture.messages import Preface
from tocsin_drivers.capture.reader import read_preface
from tocsin_drivers.errors import InputError

_FILES_IN_A_QUOTA = 8  # without --rotate; deleting the oldest then loses only a small part


@dataclass(frozen=True, slots=True)
class RotatingCapture:
    """Where a continuous capture goes, when it begins a new file, and its quota in bytes."""

    path: Path
    rotate: Limit | None = None
    quota: int | None = None
    _known: set[Path] = field(default_factory=set)

    def check(self) -> None:
        """Refuse a path that cannot be recorded to, before any recording starts."""
        if self.path.suffix.lower() != SUFFIX:
            raise UsageError(f"{self.path}: a capture's name ends in {SUFFIX}")
        if not self.path.parent.is_dir():
            raise UsageError(f"{self.path}: there is no folder {self.path.parent}")
        require_writable(self.path.parent, "choose another")
        if self.path.exists() and not (self.rotate or self.quota):
            raise UsageError(f"{self.path}: exists; choose another name, or --rotate to add to it")

    def start(self, preface: Callable[[], Preface], faults: ActiveFaults) -> Recorder:
        """Start recording. `preface` is called for each new file."""
        limit = self.rotate or Limit()
        if self.quota:  # only a finished file can be deleted
            limit = replace(
                limit, size=min(limit.size, self.quota / (2 if self.rotate else _FILES_IN_A_QUOTA))
            )
        return Recorder(self._files(preface), limit, CaptureQuota(self.quota, self.numbers), faults)

    def numbers(self) -> dict[Path, int]:
        """The existing files of this capture, with their numbers.

        A file counts only if its own preface has the number in its name. So one that merely looks
        like part of the capture, such as `run-20260301.mcap`, is never deleted for the quota.
        """
        pattern = re.compile(
            rf"{re.escape(self.path.stem)}(?:-(\d{{4,}}))?{re.escape(self.path.suffix)}"
        )
        names = ((path, pattern.fullmatch(path.name)) for path in self.path.parent.iterdir())
        numbered = {path: int(match[1] or 1) for path, match in names if match}
        self._known.intersection_update(numbered)
        for path in numbered.keys() - self._known:
            with contextlib.suppress(InputError):
                if read_preface(path).order[1] == numbered[path]:
                    self._known.add(path)
        return {path: numbered[path] for path in self._known}

    def _files(self, preface: Callable[[], Preface]) -> Iterator[tuple[Path, Preface]]:
        """Endless new paths and prefaces, numbered on from the files that exist."""
        began_ns, first = time.time_ns(), max(self.numbers().values(), default=0) + 1
        for number in itertools.count(first):
            path = self.path.with_stem(f"{self.path.stem}-{number:04}") if number > 1 else self.path
            if not os.path.lexists(path):
                yield path, replace(preface(), order=(began_ns, number))
