"""Ctrl-C and a closed pipe end every command quietly."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import wait_until
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.tables.npy import write_npy

TOCSIN = [sys.executable, "-m", "tocsin"]


@pytest.fixture
def site(tmp_path, mosquitto):
    write_npy(tmp_path / "f.npy", 4000, [Fence(0, channels=40, rate_hz=400).draw(4000)])
    (tmp_path / "labels.csv").write_text("start,end\n7,8\n")
    return patient_fence(tmp_path, mosquitto.url)


def is_quiet(log):
    return not any(word in log for word in ("Traceback", "Exception", "rror", "Abort", "pipe"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "--help",
        "check",
        "schema site",
        "calibrate f.npy",
        "replay f.npy",
        "evaluate f.npy --labels labels.csv",
        "run",
        "watch",
    ],
)
def test_a_closed_pipe(site, mosquitto, tmp_path, command):
    if command == "watch":
        with daemon_thread(site[0]), Subscriber(mosquitto.port) as subscriber:
            subscriber.wait_for("state/fence")
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [*TOCSIN, *command.split()],
        cwd=tmp_path,
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
        timeout=120,
    )
    os.close(writer)
    assert is_quiet(result.stderr), result.stderr


@pytest.mark.parametrize(
    ("command", "library"),
    [
        ("demo", "_multiarray"),  # still importing
        ("run", "_multiarray"),
        ("calibrate", "llvmlite"),
        ("replay f.npy --speed 0.01", "llvmlite"),
        ("simulate fence --to udp://127.0.0.1:{port} --channels 40", "_sigtools"),
    ],
)
def test_ctrl_c(site, tmp_path, command, library):
    arguments = command.format(port=site[1].port).split()
    with subprocess.Popen(
        [*TOCSIN, *arguments],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            wait_until(lambda: library in Path(f"/proc/{process.pid}/maps").read_text(), library)
            process.send_signal(signal.SIGINT)
            _, log = process.communicate(timeout=60)
        finally:
            process.kill()
    assert is_quiet(log) and process.returncode in (0, 130), log
    assert not list(tmp_path.glob("state/calibrations/*"))
