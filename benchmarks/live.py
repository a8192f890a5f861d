"""The live daemon under load: losses, processor time, memory, and the delay to a subscriber."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.common import table
from benchmarks.processes import (
    BANDS,
    CHANNELS,
    EVENT_M,
    RATE_HZ,
    FastFibre,
    run_tocsin,
    scratch,
    write_site,
)
from benchmarks.rig import ROWS
from tests.brokers import Mosquitto, Subscriber
from tests.support import ROOT, wait_until
from tocsin.mqtt.embedded import free_port
from tocsin_drivers.fibre.packet import HEADER, MAGIC
from tocsin_drivers.simulate.room import Room, module_frames

SECONDS = 60
ORIGIN_S = 1_700_000_000
WIDTH = 4000  # channels in a datagram
ROOM = """[sources.pir]\ntype = "can"\ninterface = "virtual"\nchannel = "rig"
[detectors.room]\ntype = "fusion"\nsource = "pir"\nhold = "100ms"
"""


@dataclass(frozen=True)
class Measured:
    cores: float
    megabytes: list[float]  # each second
    events: list[tuple[float, dict[str, Any]]]  # with when each reached the subscriber
    sent: list[float]  # when each row of the room was complete

    def of(self, **fields: str) -> list[dict[str, Any]]:
        return [event for _, event in self.events if fields.items() <= event.items()]

    def delays_ms(self, kind: str) -> np.ndarray:
        rows = [
            (heard, round(100 * (datetime.fromisoformat(event["time"]).timestamp() - ORIGIN_S)))
            for heard, event in self.events
            if (event["type"], event.get("detector")) == (kind, "room")
            and event.get("reason", "quiet") == "quiet"
        ]
        return np.array(
            [1000 * (heard - self.sent[row]) for heard, row in rows if row < len(self.sent) - 1]
        )


def interrogator(port: int, seed: int) -> None:
    fibre = FastFibre(seed, (40, 45))
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", port))
        began, origin = time.monotonic(), time.time_ns()
        for first in range(0, SECONDS * RATE_HZ, 6):
            time.sleep(max(0, began + first / RATE_HZ - time.monotonic()))
            for index, part in enumerate(fibre.rows(first, 6).reshape(-1, WIDTH)):
                row, channel = divmod(index * WIDTH, CHANNELS)
                udp.sendmsg(
                    [HEADER.pack(MAGIC, 1, 0, 1, channel, WIDTH, first + row, origin), part]
                )


@contextmanager
def daemon(folder: Path) -> Iterator[psutil.Popen]:
    command = [sys.executable, "-m", "benchmarks.rig"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with (folder / "log").open("w") as log:
        process = psutil.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=log
        )
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait(30)


def prepare_room(folder: Path, seed: int) -> None:
    write_site(folder, ROOM)
    np.save(folder / "quiet.npy", Room(seed).draw(60_000))
    run_tocsin(folder, "calibrate", "--json", "quiet.npy")
    pir = Room(seed + 1).draw(ROWS)
    pir[300::250, 0] += 300  # an alarm every two and a half seconds
    np.savez(folder / "frames.npz", **asdict(module_frames(pir, 0, ORIGIN_S * 10**9)))


@contextmanager
def open_console(port: int) -> Iterator[None]:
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


def measure(
    seed: int, *, room: bool, fibres: int, score_interval: str = "1ms", console: bool = False
) -> Measured:
    """`fibres` is how many detectors read the one full-scale stream."""
    with scratch() as folder:
        broker, port = Mosquitto(folder), free_port(socket.SOCK_DGRAM)
        broker.start("allow_anonymous true", "set_tcp_nodelay true")
        tables = [f'[mqtt]\nurl = "{broker.url}"']
        web = free_port() if console else None
        if web:
            tables.append(f'[web]\nlisten = "127.0.0.1:{web}"')
        if room:
            prepare_room(folder, seed)
            tables.append(f'{ROOM}score_interval = "{score_interval}"')
        if fibres:
            tables.append(f'[sources.fibre]\ntype = "udp"\nlisten = "127.0.0.1:{port}"')
            tables.append(f"channels = {CHANNELS}\nrate_hz = {RATE_HZ}")
        learn = "10s" if fibres == 1 else "2s"  # so that all have armed when memory is first read
        for index in range(fibres):
            tables.append(
                f'[detectors.f{index}]\ntype = "aca"\nsource = "fibre"\nlearn = "{learn}"'
            )
            tables.append(f"bands_hz = {BANDS}")
        write_site(folder, *tables)
        try:
            with Subscriber(broker.port) as subscriber:
                cores, megabytes = _run(
                    folder, subscriber, seed, room, port if fibres else None, web
                )
                subscriber.wait_for_status("offline")
        finally:
            broker.kill()
        rig = json.loads((folder / "rig.json").read_text()) if room else {"sent": [], "cpu_s": 0}
        clock = time.time() - time.monotonic()  # paho stamps messages by the monotonic clock
        messages = [m for m in subscriber.messages if not m.topic.endswith("status")]
        events = [(clock + m.timestamp, json.loads(m.payload)) for m in messages]
        sending = rig["cpu_s"] / max(1, len(rig["sent"]) / 100)
        return Measured(cores - sending, megabytes, events, rig["sent"])


def _run(
    folder: Path, subscriber: Subscriber, seed: int, room: bool, port: int | None, web: int | None
) -> tuple[float, list[float]]:
    with daemon(folder) as process, ExitStack() as stack:
        subscriber.wait_for_status("online")
        if web:
            stack.enter_context(open_console(web))
        if room:
            (folder / "go").touch()
            wait_until(lambda: subscriber.on("score/room"), "the room")
        sender = multiprocessing.Process(target=interrogator, args=(port, seed))
        if port:
            sender.start()
        began, used, megabytes = time.monotonic(), sum(process.cpu_times()[:2]), []
        while sender.is_alive() or len(megabytes) < SECONDS:
            time.sleep(1)
            status = Path(f"/proc/{process.pid}/status").read_text()
            megabytes.append(int(status.partition("VmHWM:")[2].split()[0]) / 1000)
        cores = (sum(process.cpu_times()[:2]) - used) / min(SECONDS + 1, time.monotonic() - began)
    return cores, megabytes


def fibre_row(name: str, run: Measured) -> list[object]:
    counts = run.of(type="health", source="fibre")[-1]["counts"]
    used = counts["samples"] - counts.get("missing_samples", 0)
    places = [e["centre_m"] - EVENT_M for e in run.of(type="alarm", state="start", detector="f0")]
    return [
        name,
        f"{SECONDS * RATE_HZ * CHANNELS - used:,}",
        f"{counts.get('overrun_samples', 0):,}",
        f"{run.cores:.2f}",
        f"{run.megabytes[SECONDS // 2]:.0f}, {run.megabytes[-1]:.0f}",
        ", ".join(f"{abs(place):.1f}" for place in places) or "none",
    ]


def room_row(name: str, run: Measured) -> list[object]:
    scores, alarms = run.delays_ms("score"), run.delays_ms("alarm")
    delays = (np.median(scores), np.quantile(scores, 0.99), alarms.max())
    return [
        name,
        *(f"{delay:.1f}" for delay in delays),
        f"{run.cores:.3f}",
        f"{run.megabytes[-1]:.0f}",
    ]


def main(seed: int) -> None:
    table(
        f"A minute of {CHANNELS:,} channels at {RATE_HZ} Hz over loopback UDP",
        [
            "",
            "Samples lost",
            "Reported as overrun",
            "Cores",
            "Peak MB at 30 s, 60 s",
            "Alarms, metres off",
        ],
        (
            fibre_row(name, measure(seed, room=False, fibres=fibres, console=console))
            for name, fibres, console in (
                ("one detector", 1, False),
                ("with the console open", 1, True),
                ("overloaded: twelve", 12, False),
            )
        ),
    )
    table(
        "From the deciding CAN frame to a subscriber, in ms",
        ["", "Median", "99th percentile", "Slowest alarm", "Cores", "Peak MB"],
        (
            room_row(name, measure(seed, room=True, fibres=fibres, score_interval=interval))
            for name, fibres, interval in (
                ("the room alone, a score a second", 0, "1s"),
                ("the room alone, every score", 0, "1ms"),
                ("every score, beside the full fibre", 1, "1ms"),
            )
        ),
    )
