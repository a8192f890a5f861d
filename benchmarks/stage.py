"""A real daemon between simulated sensors and a real broker, for the benchmarks that run live."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.processes import BANDS, CHANNELS, RATE_HZ, TOCSIN, FastFibre, scratch, write_site
from tests.brokers import Mosquitto, Subscriber
from tests.ports import free_port
from tests.support import ROOT, wait_until
from tocsin_drivers.fibre.packet import HEADER, MAGIC
from tocsin_drivers.simulate.room import Room, module_frames

ORIGIN_S = 1_700_000_000
_WIDTH = 4000  # channels in a datagram
_BURST = 8  # datagrams that one call sends, so that the sender leaves the cores to the daemon
_UDP_SEGMENT = 103  # Linux's option for that, which Python does not name
_ROOM = """[sources.pir]\ntype = "can"\ninterface = "virtual"\nchannel = "rig"
[detectors.room]\ntype = "fusion"\nsource = "pir"\nhold = "100ms"
"""


@dataclass(frozen=True)
class Stage:
    folder: Path
    process: psutil.Process
    subscriber: Subscriber
    fibre_port: int
    channels: int

    def events(self, **fields: str) -> list[dict[str, Any]]:
        """Those so far, each with when it was `heard` by the monotonic clock."""
        messages = [m for m in self.subscriber.messages.copy() if not m.topic.endswith("status")]
        events = (json.loads(m.payload) | {"heard": m.timestamp} for m in messages)
        return [event for event in events if fields.items() <= event.items()]

    def cores(self, wait: Callable[[], object]) -> float:
        """What the daemon uses during `wait`, less the thread that plays the modules."""
        mark = self.folder / "thread"

        def used_s() -> float:
            rig = [
                t for t in self.process.threads() if mark.exists() and str(t.id) == mark.read_text()
            ]
            return sum(self.process.cpu_times()[:2]) - sum(t.user_time + t.system_time for t in rig)

        began, before = time.monotonic(), used_s()
        wait()
        return (used_s() - before) / (time.monotonic() - began)

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def play_room(self, pir: np.ndarray, waits: np.ndarray) -> None:
        frames = asdict(module_frames(pir, 0, ORIGIN_S * 10**9))
        np.savez(self.folder / "frames.npz", waits=waits, **frames)
        os.sync()  # or the first alarms would wait for this file to reach the disk
        (self.folder / "go").touch()
        wait_until(lambda: self.subscriber.on("score/room"), "the room")

    def room_sent(self) -> np.ndarray:
        """Wait for the room's last row. Gives when each was complete, by the monotonic clock."""
        while not (self.folder / "done").exists():
            assert self.process.status() != psutil.STATUS_ZOMBIE, "the daemon has exited"
            time.sleep(1)
        return np.load(self.folder / "rig.npz")["sent"]

    @contextmanager
    def fibre(self, seed: int, seconds: int, event_s: float) -> Iterator[multiprocessing.Process]:
        """The fibre, from a process of its own. It begins as soon as the daemon's port is open."""
        ready = multiprocessing.Event()
        arguments = (self.fibre_port, self.channels, seed, seconds, event_s, ready)
        (sender := multiprocessing.Process(target=_interrogator, args=arguments)).start()
        try:
            ready.wait()
            yield sender
        finally:
            sender.terminate()
            sender.join()

    def stop_and_count(self, seconds: int) -> tuple[int, int]:
        """The samples of so long a fibre that were lost, and those reported as overrun."""
        self.process.send_signal(signal.SIGTERM)
        self.subscriber.wait_for_status("offline")
        counts = self.events(type="health", source="fibre")[-1]["counts"]
        used = counts["samples"] - counts.get("missing_samples", 0)
        return seconds * RATE_HZ * self.channels - used, counts.get("overrun_samples", 0)


@contextmanager
def stage(
    seed: int,
    *,
    room: bool = False,
    fibres: int = 0,
    channels: int = CHANNELS,
    console: bool = False,
    more: str = "",
    release: str | None = None,
    online: bool = True,
) -> Iterator[Stage]:
    """`fibres` is how many detectors read the one stream. `more` is other tables.

    `release` is the PYTHONPATH of another Tocsin to run. Unless `online`, it is still starting.
    """
    path = os.pathsep.join(filter(None, [release, str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": path}
    with scratch() as folder, ExitStack() as stack:
        broker, port, web = Mosquitto(folder), free_port(socket.SOCK_DGRAM), free_port()
        broker.start("allow_anonymous true", "set_tcp_nodelay true")
        stack.callback(broker.kill)
        tables = [f'[mqtt]\nurl = "{broker.url}"', _ROOM * room]
        tables += [f'[web]\nlisten = "127.0.0.1:{web}"'] * console
        if fibres:
            tables.append(f'[sources.fibre]\ntype = "udp"\nlisten = "127.0.0.1:{port}"')
            tables.append(f"channels = {channels}\nrate_hz = {RATE_HZ}")
        learn = "10s" if fibres == 1 else "2s"  # so that all have armed when memory is first read
        for index in range(fibres):
            tables.append(f'[detectors.f{index}]\ntype = "aca"\nsource = "fibre"')
            tables.append(f'learn = "{learn}"\nbands_hz = {BANDS}')
        write_site(folder, *tables, more)
        run = partial(subprocess.run, cwd=folder, env=env, capture_output=True, check=True)
        if room:
            np.save(folder / "quiet.npy", Room(seed).draw(60_000))
            run([*TOCSIN, "calibrate", "pir=quiet.npy"])
        if fibres:
            run([*TOCSIN, "compile"])
        subscriber = stack.enter_context(Subscriber(broker.port))
        process = stack.enter_context(_daemon(folder, env))
        if online:
            subscriber.wait_for_status("online")
        if console:
            stack.enter_context(_open_console(web))
        yield Stage(folder, process, subscriber, port, channels)


def _interrogator(
    port: int, channels: int, seed: int, seconds: int, event_s: float, ready: Any
) -> None:
    fibre = FastFibre(seed, (event_s, event_s + 5), channels)
    wait_until(lambda: any(c.laddr.port == port for c in psutil.net_connections("udp")), "the port")
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", port))
        udp.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, HEADER.size + 2 * _WIDTH)
        ready.set()
        began, origin = time.monotonic(), time.time_ns()
        for first in range(0, seconds * RATE_HZ, 6):
            time.sleep(max(0, began + first / RATE_HZ - time.monotonic()))
            pieces = []
            for index, part in enumerate(fibre.rows(first, 6).reshape(-1, _WIDTH)):
                row, channel = divmod(index * _WIDTH, channels)
                header = HEADER.pack(MAGIC, 1, 0, 1, channel, _WIDTH, first + row, origin)
                pieces += header, part
            for start in range(0, len(pieces), 2 * _BURST):
                udp.sendmsg(pieces[start : start + 2 * _BURST])


@contextmanager
def _daemon(folder: Path, env: dict[str, str]) -> Iterator[psutil.Popen]:
    command = [sys.executable, "-m", "benchmarks.rig"]
    with (folder / "log").open("w") as log:
        process = psutil.Popen(command, cwd=folder, env=env, stdout=subprocess.DEVNULL, stderr=log)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait(30)


@contextmanager
def _open_console(port: int) -> Iterator[None]:
    """Headless Chromium on the page, at a low priority, since it is not what is measured."""
    with scratch() as profile:
        flags = (
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
        )
        flags += " --disable-component-update --disable-sync --window-size=1600,1200"
        flags += " --remote-debugging-port=0" + " --no-sandbox" * (os.geteuid() == 0)
        command = ["nice", "chromium", *flags.split(), f"--user-data-dir={profile}"]
        with subprocess.Popen(
            [*command, f"http://127.0.0.1:{port}/"], stderr=subprocess.DEVNULL
        ) as browser:
            try:
                wait_until(
                    lambda: any(c.raddr and c.raddr.port == port for c in psutil.net_connections()),
                    "the page",
                )
                yield
            finally:
                children = psutil.Process(browser.pid).children(recursive=True)
                browser.terminate()
                psutil.wait_procs(children, 10)
