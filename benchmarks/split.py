"""One fibre split over several daemons by `channel_range`, and one more daemon that joins them.

Each further daemon brings as many channels again. A dig and then a walker are on the middle seam.
The walker runs, so as to go from one daemon's hearing alone to the next one's within the time.
"""

import json
import math
import multiprocessing
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.common import table
from benchmarks.processes import BANDS, CHANNELS, RATE_HZ, TOCSIN, FastFibre, scratch
from benchmarks.stage import Stage
from tests.brokers import Mosquitto, Subscriber
from tests.ports import free_port
from tests.support import wait_until
from tocsin_drivers.fibre.packet import HEADER, MAGIC
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

PAST_SEAM = 50  # channels that each daemon also reads of its neighbour's, a metre apart
SECONDS, WATCHING_S, WALK_S = 52, 8, 19
LONG_M = 1_000_000
_SCENE = 300  # channels around the seam. The rest is plain noise, which is quicker to make
_ROWS, _VALUES = 6, 4000  # that are sent together, and the most in a datagram
_HAPPENINGS = [
    Happening("digging", 9, 4, _SCENE / 2),
    Happening("footsteps", WALK_S, 30, _SCENE / 2 - 90, speed_mps=6.5),
]


@dataclass(frozen=True)
class Result:
    """`cores` and `megabytes` are the daemons', and then the joiner's and the broker's."""

    daemons: int
    channels: int
    cores: list[float]
    megabytes: list[float]
    sender_cores: float
    lost: int
    messages_per_s: float
    bytes_per_s: float
    dig: str
    walker: str


def ranges(daemons: int, share: int) -> list[tuple[int, int]]:
    firsts, last = range(0, daemons * share, share), daemons * share - 1
    return [(max(0, a - PAST_SEAM), min(last, a + share - 1 + PAST_SEAM)) for a in firsts]


def _interrogator(
    parts: dict[int, tuple[int, int]], seam: int, scene: np.ndarray, seed: int, ready: Any
) -> None:
    """Each port is sent only its own range, under the whole fibre's channel numbers."""
    channels, start = max(last for _, last in parts.values()) + 1, seam - _SCENE // 2
    noise, pieces = FastFibre(seed, (0, 0), channels), []
    for port, (first, last) in parts.items():
        cuts = {*range(first, last, _VALUES), start, start + _SCENE, last + 1}
        within = sorted(cut for cut in cuts if first <= cut <= last + 1)
        pieces += [(("127.0.0.1", port), a, b) for a, b in pairwise(within)]
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        ready.set()
        began, origin = time.monotonic(), time.time_ns()
        for row in range(0, len(scene), _ROWS):
            time.sleep(max(0, began + row / RATE_HZ - time.monotonic()))
            quiet = noise.rows(row, _ROWS)
            for address, a, b in pieces:
                staged = start <= a < start + _SCENE
                rows = scene[row : row + _ROWS, a - start : b - start] if staged else quiet[:, a:b]
                for top in range(0, _ROWS, height := _VALUES // (b - a)):
                    part = rows[top : top + height]
                    header = HEADER.pack(MAGIC, 1, 0, len(part), a, b - a, row + top, origin)
                    udp.sendmsg([header, *part], [], 0, address)


@contextmanager
def _daemon(folder: Path, name: str, url: str, tables: str) -> Iterator[psutil.Popen]:
    site = folder / f"{name}.toml"
    site.write_text(f'site = "{name}"\nstate_dir = "{name}"\n[mqtt]\nurl = "{url}"\n{tables}')
    if name == "part0":
        subprocess.run([*TOCSIN, "compile", "-c", site], stdout=subprocess.DEVNULL, check=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([*TOCSIN, "run", "-c", site], **quiet)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(30)


def _part(port: int, channels: int, first: int, last: int) -> str:
    return (
        f'[sources.fibre]\ntype = "udp"\nlisten = "127.0.0.1:{port}"\nchannels = {channels}\n'
        f"rate_hz = {RATE_HZ}\nchannel_range = [{first}, {last}]\n"
        f'[detectors.fence]\ntype = "aca"\nsource = "fibre"\nbands_hz = {BANDS}\nlearn = "5s"\n'
    )


def measure(seed: int, scene: np.ndarray, daemons: int, share: int) -> Result:
    channels = daemons * share
    parts = {free_port(socket.SOCK_DGRAM): each for each in ranges(daemons, share)}
    with scratch() as folder, ExitStack() as stack:
        (broker := Mosquitto(folder)).start("allow_anonymous true", "set_tcp_nodelay true")
        stack.callback(broker.kill)
        heard = stack.enter_context(Subscriber(broker.port))
        sites = {f"part{i}": _part(p, channels, *parts[p]) for i, p in enumerate(parts)}
        # So short a `confirm` parts the dig from the walker, and any gap would split the walk.
        sites["hub"] = f'[areas.line]\nwatches = {[f"{n}:fence" for n in sites]}\nconfirm = "1s"\n'
        with ExitStack() as running:
            processes = [
                running.enter_context(_daemon(folder, name, broker.url, tables))
                for name, tables in sites.items()
            ]
            processes.append(psutil.Process(broker.process.pid))
            wait_until(lambda: _said(heard, b"online") == len(sites), "the daemons")
            ready = multiprocessing.Event()
            arguments = parts, channels // 2, scene, seed, ready
            (sender := multiprocessing.Process(target=_interrogator, args=arguments)).start()
            running.callback(sender.terminate)
            ready.wait()
            time.sleep(WATCHING_S)
            timed = [*processes, psutil.Process(sender.pid)]
            before, began = np.array([sum(p.cpu_times()[:2]) for p in timed]), time.monotonic()
            time.sleep(span_s := SECONDS - WATCHING_S - 1)
            cores = (np.array([sum(p.cpu_times()[:2]) for p in timed]) - before) / span_s
            traffic = [m for m in heard.messages.copy() if m.timestamp > began]
            sender.join()
            time.sleep(2)  # for the backlog
            megabytes = [Stage(folder, p, heard, 0, 0).peak_megabytes() for p in processes]
        wait_until(lambda: _said(heard, b"offline") == len(sites), "their last words")
    counts = {each["site"]: each["counts"] for each in heard.events("health")}
    used = sum(each.get("samples", 0) - each.get("missing_samples", 0) for each in counts.values())
    return Result(
        daemons,
        channels,
        cores[:-1].tolist(),
        megabytes,
        cores[-1],
        len(scene) * sum(last + 1 - first for first, last in parts.values()) - used,
        len(traffic) / span_s,
        sum(len(m.topic) + len(m.payload) for m in traffic) / span_s,
        *_on_the_seam(heard, channels // 2, began + WALK_S - WATCHING_S),
    )


def _said(heard: Subscriber, status: bytes) -> int:
    return list({m.topic: m.payload for m in heard.on("status")}.values()).count(status)


def _on_the_seam(heard: Subscriber, seam_m: int, walk_began: float) -> tuple[str, str]:
    """What became of the dig, and of the walker."""
    began: dict[str, float] = {}
    last: dict[str, dict[str, Any]] = {}
    for message in heard.on("incident") + heard.on("alarm"):
        event = json.loads(message.payload)
        began.setdefault(event["id"], message.timestamp)
        last[event["id"]] = event

    def told(*, walker: bool) -> tuple[str, list[dict[str, Any]]]:
        own = [each for key, each in last.items() if (began[key] >= walk_began) == walker]
        incidents = [each for each in own if each["type"] == "incident"]
        words = (
            " → ".join(step["place"] for step in each["path"]) + ", confirmed" * each["confirmed"]
            for each in incidents
        )
        return f"{len(incidents)}: {'; '.join(words)}", [e for e in own if e["type"] == "alarm"]

    dig, alarms = told(walker=False)
    off = ", ".join(f"{abs(each['centre_m'] - seam_m):.1f}" for each in alarms)
    return f"{dig}; alarms {off or 'no'} m off", told(walker=True)[0]


def _costs(result: Result) -> list[object]:
    *cores, joiner_cores, _ = result.cores
    *megabytes, joiner_megabytes, _ = result.megabytes
    return [
        result.daemons,
        f"{result.channels:,}",
        f"{result.lost:,}",
        ", ".join(f"{each:.2f}" for each in cores),
        ", ".join(f"{each:.0f}" for each in megabytes),
        f"{result.channels / sum(cores):,.0f}",
        f"{joiner_cores:.1%}, {joiner_megabytes:.0f}",
        f"{result.sender_cores:.2f}",
    ]


def _joining(result: Result) -> list[object]:
    traffic = f"{result.messages_per_s:.1f}", f"{result.bytes_per_s:,.0f}"
    return [result.daemons, *traffic, f"{result.cores[-1]:.1%}", result.dig, result.walker]


def _on_paper(result: Result) -> list[object]:
    """Everything grows in proportion. For the joiner that is too much, as some of it is fixed."""
    times = LONG_M / result.channels
    return [
        result.daemons,
        math.ceil(times * result.daemons),
        f"{times * sum(result.cores[:-2]):.0f}",
        f"{times * sum(result.megabytes[:-2]) / 1000:.0f}",
        f"{LONG_M * RATE_HZ * 16 / 1e9:.0f}",
        f"{times * result.messages_per_s:,.0f}, {times * result.bytes_per_s / 1000:,.0f}",
        f"{times * result.cores[-2]:.2f}",
    ]


def main(seed: int, share: int = CHANNELS, counts: tuple[int, ...] = (1, 2, 4)) -> None:
    fence = Fence(seed, _HAPPENINGS, channels=_SCENE, rate_hz=RATE_HZ)
    scene = np.concatenate([fence.draw(RATE_HZ) for _ in range(SECONDS)])
    results = [measure(seed, scene, daemons, share) for daemons in counts]
    columns = ["Daemons", "Channels", "Samples lost", "Cores of each", "Peak MB of each"]
    table(
        f"{SECONDS} s of one simulated fibre at {RATE_HZ} Hz, split over loopback UDP",
        [*columns, "Channels for a core", "Joiner: of a core, MB", "Sender's cores"],
        map(_costs, results),
    )
    columns = ["Daemons", "Messages a second", "Bytes a second", "Broker: of a core"]
    table(
        "At the broker, and on the middle seam",
        [*columns, "The dig's incidents", "The walker's incidents"],
        map(_joining, results),
    )
    columns = ["From the run with daemons", "Daemons", "Cores", "GB", "Gbit/s of samples"]
    table(
        f"On paper: {LONG_M // 1000:,} km, with a channel to a metre",
        [*columns, "Broker: messages and kB a second", "Joiner's cores, at most"],
        map(_on_paper, (each for each in results if not each.lost)),
    )
