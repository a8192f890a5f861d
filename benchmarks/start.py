"""How long the first use takes: a fibre's first replay, `tocsin compile`, and `make demo`.

Each is the wall time of whole processes, for this checkout's last commit and for the release. The
demo starts from a fresh clone, and pip's downloads may come from its cache.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import table
from benchmarks.processes import scratch
from benchmarks.release import RELEASE
from tests.support import ROOT

_LATER = 3  # starts, of which the quickest counts


def demo_s(clone: Path) -> tuple[float, float]:
    """Until the page answers, and until it has its history and goes on in real time."""
    began, told = time.perf_counter(), []
    command = ["make", "demo", f"PYTHON={Path(sys.executable).resolve()}"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=clone, start_new_session=True, **pipes) as demo:
        for line in demo.stderr:
            if line.startswith(("The console is up", "Watch it in a browser")):
                told.append(time.perf_counter() - began)
            if line.startswith("Watch"):
                os.killpg(demo.pid, signal.SIGINT)
                break
        demo.communicate()
    return told[0], told[-1]


def first_use(folder: Path, commit: str) -> list[float]:
    clone = folder / "clone"
    subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
    subprocess.run(["git", "checkout", "-q", commit], cwd=clone, check=True)
    page = demo_s(clone)

    def seconds(cache: str, *arguments: str) -> float:
        command, began = [clone / ".venv/bin/tocsin", *arguments], time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began

    shutil.copy(clone / "config/fence.toml", folder / "tocsin.toml")
    seconds("replay", "simulate", "fence", "--out", "a.npy", "--duration", "20s")
    first, *later = (seconds("replay", "replay", "a.npy") for _ in range(1 + _LATER))
    return [first, min(later), first / min(later), seconds("compile", "compile"), *page]


def rows() -> Iterator[list[object]]:
    for name, commit in (("Tocsin", "HEAD"), ("the release", RELEASE)):
        with scratch() as folder:
            yield [name, *(f"{each:.1f}" for each in first_use(folder, commit))]


def main(seed: int) -> None:
    replays = ["First replay", "A later one", "Ratio"]
    table("Seconds", ["", *replays, "`compile`", "The demo's page", "With its history"], rows())
