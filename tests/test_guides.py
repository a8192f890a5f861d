"""Each guide's commands run, and print what the guide says."""

import os
import re
import shutil
import threading
import tty
from contextlib import contextmanager, suppress

import pytest

from tests.brokers import embedded
from tests.guides import Reader, same_line, same_output
from tests.ports import free_port
from tests.support import ROOT, wait_until
from tests.vm import manual
from tocsin.cli.printing import describe
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


@pytest.fixture
def reader(tocsin, capsys, monkeypatch):
    reader = Reader(tocsin, capsys, monkeypatch)
    yield reader
    reader.close()


def free_ports():
    return {f":{old}": f":{free_port()}" for old in (5600, 8080)}


def as_lines(samples):
    return b"".join(b"%d\r\n" % value for value in samples[:, 0])


@contextmanager
def board(link):
    """The sketch, on a pseudo-terminal. Gives its port, and a function that starts some walks.

    The port is the symbolic `link`, which goes with the board. The terminal's own name is soon
    given to another test, whose port the daemon would then open and lock.
    """
    master, port = os.openpty()
    link.symlink_to(os.ttyname(port))
    tty.setraw(port)
    os.set_blocking(master, False)
    walks, stop, rows = [], threading.Event(), [0]

    def write(block):
        rows[0] = block.end_row
        with suppress(BlockingIOError):  # nobody has opened the port yet
            os.write(master, as_lines(block.samples))

    def walk():
        walks.extend(Happening("walk", rows[0] / 100 + 15 * n, 4) for n in range(8))

    blocks = send.scene_blocks(Room(1, walks), 600, 0, 0.05)
    printing = threading.Thread(target=send.play, args=[blocks, write, stop])
    printing.start()
    try:
        yield str(link), walk
    finally:
        stop.set()
        printing.join()
        link.unlink()
        os.close(master)
        os.close(port)


@pytest.mark.slow
def test_a_room_from_board_to_phone(reader, hook, tmp_path):
    # Saved lines stand in for the ten minutes of listening.
    (tmp_path / "quiet.txt").write_bytes(as_lines(Room(0).draw(60_000)))
    with board(tmp_path / "ttyUSB0") as (port, walk):
        instead = {
            "/dev/ttyUSB0": port,
            "ntfys://ntfy.sh": f"ntfy://127.0.0.1:{hook.server_port}",
            "$ tocsin calibrate\n": "$ tocsin calibrate quiet.txt\n",
        }
        text = reader.follow("guides/building.md", instead, walk, "A room, from board to phone")
        title, body = re.search(r"^> \*\*(.*)\*\*\\\n> (.*)", text, re.MULTILINE).groups()
        told = wait_until(lambda: [m for m in hook.taken if m["title"] == title], "the message")
    assert same_line(body.replace("CET", "..."), told[0]["message"], live=True)


@pytest.mark.slow
def test_a_fibre_beside_a_road_with_its_backup_and_repair(reader):
    reader.follow("guides/fence.md", free_ports())
    reader.follow("guides/running.md", section="Back up")
    reader.close()
    reader.follow("guides/running.md", section="After a repair of a fibre")


@pytest.mark.slow
def test_an_incident(reader):
    reader.follow("guides/respond.md", free_ports())


@pytest.mark.slow
def test_an_exported_table_and_then_topics(reader):
    with embedded() as port:
        reader.follow("guides/sensors.md", {":1883": f":{port}"})


@pytest.mark.slow
def test_a_museum(reader, tmp_path):
    shutil.copy(ROOT / "config/museum.toml", tmp_path / "tocsin.toml")
    reader.follow("guides/building.md", section="A museum")


@pytest.mark.slow
def test_python(reader):
    reader.follow("python.md")


def test_whoever_armed_an_area_is_not_said_to_have_triggered_it():
    area = {"type": "area", "area": "yard", "time": "2026-03-01T09:00:00.000Z", "by": "porter"}
    assert describe(area | {"state": "triggered"}).endswith("triggered")
    assert describe(area | {"state": "disarmed"}).endswith("disarmed by porter")


def test_every_guide_is_followed():
    source = (ROOT / "tests/test_guides.py").read_text()
    guides = list((ROOT / "docs/guides").iterdir())
    assert guides and all(f'follow("guides/{guide.name}"' in source for guide in guides)
    # Of a guide that is followed by sections, none with commands is left out.
    for name in set(re.findall(r'follow\("([\w/.]+)".*section=', source)):
        for section in (ROOT / "docs" / name).read_text().split("\n## "):
            assert "```console" not in section or f'"{section.splitlines()[0]}")' in source


def test_the_guests_find_their_steps_in_the_services_guide():
    """`make test-vm` runs them, but takes too long to be the first to notice a lost heading."""
    source = "".join(path.read_text() for path in (ROOT / "tests/vm").glob("*.py"))
    steps = re.findall(r'(?:follow|block)\("([^"]+)"(?:, "(\w+)")?', source)
    assert len(steps) > 12
    for heading, language in [*steps, ("Install", ""), ("Bring up CAN", ""), ("Start", "")]:
        assert manual.block(heading, language or "sh")


def test_only_harmless_differences_are_passed_over():
    expected = ["1970-01-01 00:00:45.5 ALARM strikes; 340 m; score 9.03 / 8.32; ...", "...", "ok"]
    printed = "1970-01-01 00:00:46.0  ALARM  strikes; 338 m; score 1,030 / 8.31; gate\nx\ny\nok"
    assert same_output(expected, printed.splitlines())
    for old, new in [("46.0", "59.0"), ("strikes", "vehicle"), ("338", "38"), ("ok", "ok\nz")]:
        assert not same_output(expected, printed.replace(old, new).splitlines())
