"""The guest, as its administrator and a subscriber see it."""

import json
import re
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.vm import manual

SITE = Path("/etc/tocsin/tocsin.toml")
BROKER_SETTINGS = Path("/etc/mosquitto/conf.d/checks.conf")
PASSWORD = "correct-horse"
MESSAGES = Path("/run/messages.txt")
# The image holds the kernels of this detector.
UDP_FIBRE = """
[sources.fibre]
type = "udp"
channels = 16
rate_hz = 500

[detectors.fence]
type = "aca"
source = "fibre"
bands_hz = [[20, 60], [60, 200]]
learn = "5s"
"""


def sh(script, stdin=""):
    done = subprocess.run(["sh", "-ec", script], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def follow(heading, stdin=""):
    """Do as the service's guide says."""
    return sh(manual.block(heading), stdin)


@contextmanager
def running(command):
    with subprocess.Popen(["sh", "-c", f"exec {command}"]) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition, what, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.25)
    return result


def show(key, unit="tocsin"):
    return sh(f"systemctl show --value --property {key} {unit}")


def link(name):
    return json.loads(sh(f"ip -details -json link show dev {name}"))[0]


def frames(path):
    """A candump log's stamps, and its frames."""
    found = re.findall(r"^\((\S+)\) \S+ (\S+)", Path(path).read_text(), re.MULTILINE)
    return [float(stamp) for stamp, _ in found], [frame for _, frame in found]


class Journal:
    """The service's entries from now on."""

    def __init__(self):
        sh("journalctl --sync")
        self._cursor = json.loads(sh("journalctl -n 1 -o json"))["__CURSOR"]

    def entries(self, text):
        lines = sh(f"journalctl -u tocsin -o json --cursor '{self._cursor}'").splitlines()
        entries = (each for each in map(json.loads, lines) if each["__CURSOR"] != self._cursor)
        return [entry for entry in entries if text in entry["MESSAGE"]]

    def wait_for(self, text):
        return wait_until(lambda: self.entries(text), f"{text!r} in the journal")[0]


class Inbox:
    """What `mosquitto_sub` gets from now on."""

    def __init__(self):
        self._start = MESSAGES.read_bytes().rfind(b"\n") + 1

    def payloads(self, topic):
        with MESSAGES.open() as file:
            file.seek(self._start)
            lines = file.read().split("\n")[:-1]
        prefix = f"tocsin/home/{topic} "
        return [line.removeprefix(prefix) for line in lines if line.startswith(prefix)]

    def events(self, topic, **fields):
        events = map(json.loads, self.payloads(topic))
        return [event for event in events if fields.items() <= event.items()]

    def wait_for(self, topic, **fields):
        return wait_until(lambda: self.events(topic, **fields), f"{topic} {fields}")[0]

    def wait_for_status(self, status):
        wait_until(lambda: self.payloads("status")[-1:] == [status], status)
