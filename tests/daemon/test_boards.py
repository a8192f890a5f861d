"""The manual's example of a board on a serial port, from its bytes to an alarm or a fault."""

import itertools
import os
import re
import threading
import tty

import pytest

from tests.daemon.sites import daemon_thread
from tests.drivers.test_lines import BANNER
from tests.support import ROOT, of_type, starts, states, wait_until
from tocsin.cli import calibrate
from tocsin.live import rates
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


@pytest.fixture
def board(tmp_path):
    """Writes the manual's site for a pseudo-terminal, and gives a function that prints to it."""
    manual = (ROOT / "docs/guides/building.md").read_text()
    site = re.search(r"```toml\n(# Save as .*?)```", manual, re.DOTALL)[1]
    master, port = os.openpty()
    tty.setraw(port)
    (tmp_path / "tocsin.toml").write_text(site.replace("/dev/ttyUSB0", os.ttyname(port)))
    yield lambda data: os.write(master, data)
    os.close(master)
    os.close(port)


def printed_lines(scene, rows):
    return [b"%d\r\n" % count for count in scene.draw(rows)[:, 0]]


def test_a_walk_raises_an_alarm_and_noise_a_fault_that_shows_it(tocsin, tmp_path, board):
    # Saved lines stand in for the minutes of learning.
    (tmp_path / "quiet.txt").write_bytes(b"".join(printed_lines(Room(0), 12_000)))
    assert tocsin("calibrate", "quiet.txt").status == 0
    lines = printed_lines(Room(1, [Happening("walk", 3, 5)]), 900)

    def fault(printed, data):
        board(data)
        health = of_type(printed, "health")
        return health and "check the baud rate" in health[-1].get("reason", "") and health[-1]

    with daemon_thread(tmp_path / "tocsin.toml") as printed:
        health = wait_until(lambda: fault(printed, b"\xf8\x80\xe6\x1e"), "the fault")
        assert health["state"] == "fault" and r"\xf8\x80" in health["reason"]
        board(BANNER + b"".join(lines))
        wait_until(lambda: starts(printed), "the alarm")
    assert states(printed)[states(printed).index("alarm") - 1] == "clear"


@pytest.mark.parametrize(
    ("line", "cause"),
    [(b"\xf8\x80\xe6\x1e", "check the baud rate"), (b"%d\r\n", "but rate_hz is 100")],
    ids=["baud", "rate"],
)
@pytest.mark.slow
def test_a_live_calibration_says_what_is_wrong_with_the_board(
    tocsin, tmp_path, board, monkeypatch, line, cause
):
    monkeypatch.setattr(calibrate, "_GIVE_UP_S", 3)
    monkeypatch.setattr(rates, "_WINDOW_S", 0.3)
    stop = threading.Event()

    def print_slowly():
        for count in itertools.cycle(Room(0).draw(999)[:, 0]):
            board(line.replace(b"%d", b"%d" % count))
            if stop.wait(0.04):
                return

    printing = threading.Thread(target=print_slowly)
    printing.start()
    try:
        result = tocsin("calibrate")
    finally:
        stop.set()
        printing.join()
    assert result.status == 1 and cause in result.err.splitlines()[-1]
    assert not (tmp_path / "state/calibrations").exists()
