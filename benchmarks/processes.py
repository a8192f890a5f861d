"""Running the real command line, and measuring it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

CHANNELS, RATE_HZ = 20_000, 3000
BANDS = [[5, 40], [40, 150], [150, 600]]
EVENT_M = 12_345
TOCSIN = [sys.executable, "-m", "tocsin"]


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    events: list[dict[str, Any]]
    printed_s: list[float]  # when each event came, from the start of the process

    def alarms(self, state: str) -> list[dict[str, Any]]:
        return [e for e in self.events if e["type"] == "alarm" and e["state"] == state]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tocsin-benchmark-") as folder:
        yield Path(folder)


def write_site(folder: Path, *tables: str) -> None:
    (folder / "tocsin.toml").write_text('site = "bench"\nstate_dir = "state"\n' + "\n".join(tables))


def run_tocsin(folder: Path, *arguments: object, cores: int = 1) -> Run:
    """The whole process, from its start to its exit."""
    core = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    # Linux passes a parent's peak memory on to its child, so a small launcher goes between.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [
        "taskset",
        "-c",
        core,
        sys.executable,
        "-Sc",
        launcher,
        *TOCSIN,
        *map(str, arguments),
    ]
    with tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=errors) as run:
            printed = [(line, time.perf_counter() - began) for line in run.stdout]
        seconds = time.perf_counter() - began
        if run.returncode:
            errors.seek(0)
            raise RuntimeError(errors.read())
    kilobytes, _ = printed.pop()
    events = [json.loads(line) for line, _ in printed]
    return Run(seconds, int(kilobytes) / 1000, events, [at for _, at in printed])


class FastFibre:
    """Full-scale noise, made quickly enough to send live: a pool, read from a random place."""

    def __init__(self, seed: int, event_s: tuple[float, float], channels: int = CHANNELS) -> None:
        self._rng = np.random.default_rng(seed)
        self._pool = (100 * self._rng.standard_normal(2**25, np.float32)).astype(np.int16)
        self._channels, self._event_s = channels, event_s

    def rows(self, first: int, count: int) -> NDArray[np.int16]:
        start = self._rng.integers(len(self._pool) - count * self._channels)
        rows = self._pool[start : start + count * self._channels].reshape(count, -1)
        if self._event_s[0] <= first / RATE_HZ < self._event_s[1]:
            rows = rows.copy()
            rows[:, EVENT_M - 3 : EVENT_M + 4] *= 4
        return rows
