"""`tocsin demo`: simulated hardware around the real daemon."""

import asyncio
import json
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.printing import printer
from tocsin.errors import TocsinError
from tocsin.events import Payload
from tocsin.live.daemon import Daemon
from tocsin.live.feed import live_pipelines
from tocsin.live.rehearsal import rehearse
from tocsin.mqtt.connection import TIMEOUT_S
from tocsin.mqtt.embedded import embedded_broker, free_port
from tocsin.mqtt.subscriber import follow
from tocsin.site.broker import Mqtt
from tocsin.site.load import parse_site
from tocsin.site.model import Site
from tocsin.site.values import Broker, parse_broker, parse_duration
from tocsin.state.calibrations import save_calibration
from tocsin.stopping import stop_on_signals, wait_for_any
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

CHANNELS, RATE_HZ = 400, 1500  # a small fibre, so that one machine can simulate and watch it
_ROUND_S = 60  # the events below repeat with this period
_WALKS = [Happening("walk", 3, 6), Happening("walk", 33, 5, strength=0.3)]
_AT_THE_FENCE = [
    Happening("digging", 3, 10, position_m=120),
    Happening("vehicle", 17, 34, position_m=-30, distance_m=8),
    Happening("footsteps", 20, 10, position_m=290),
    Happening("vehicle", 26, 34, position_m=-30, distance_m=8),
]
# An invented fence around a yard, as longitudes and latitudes: 384 m, for 400 m of fibre.
_CORNERS = [
    (5.4, 52.5),
    (5.40221, 52.5),
    (5.40291, 52.50033),
    (5.40291, 52.50078),
    (5.401, 52.50078),
]


def demo(duration: str, url: str | None, as_json: bool) -> None:
    seconds = option("--duration", parse_duration, duration)
    broker = option("--broker", parse_broker, url) if url else None
    _say(f"Simulating a room with eight PIR modules on CAN, and {CHANNELS} m of fibre on UDP.")
    _say("Vehicles pass along the fibre. They are routine there, so they are activity, not alarms.")
    with tempfile.TemporaryDirectory(prefix="tocsin-demo-") as folder:
        port = free_port(socket.SOCK_DGRAM)
        site = _site(Path(folder), port)
        _say("Calibrating on their quiet background. A first run compiles, for up to a minute.")
        _calibrate(site)
        asyncio.run(_run(site, port, broker, seconds, printer(as_json, scores=False)))


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _site(folder: Path, port: int) -> Site:
    """The demo's site: a room on a virtual CAN bus, and a fibre on a loopback UDP port."""
    fibre = {"type": "udp", "listen": f"127.0.0.1:{port}", "channels": CHANNELS, "rate_hz": RATE_HZ}
    route = {"type": "LineString", "coordinates": _CORNERS}
    (folder / "route.geojson").write_text(json.dumps(route))
    fibre["route"] = "route.geojson"
    fence: dict[str, object] = {
        "type": "aca",
        "source": "fibre",
        "bands_hz": [[5, 40], [40, 150], [150, 600]],
        "routine": ["vehicle"],
    }
    fence["zones"] = {"gate": [100, 140], "yard": [250, 330]}
    document = {
        "site": "demo",
        "state_dir": ".",
        "web": {"listen": f"127.0.0.1:{free_port()}"},
        "captures": {"quota": "200MB", "before": "5s"},
        "sources": {
            "pir": {"type": "can", "interface": "virtual", "channel": "demo"},
            "fibre": fibre,
        },
        "detectors": {"room": {"type": "fusion", "source": "pir"}, "fence": fence},
    }
    return parse_site(document, folder)


def _scenes(seed: int, rounds: int) -> dict[str, send.Scene]:
    """Each source's scene, with its events repeated `rounds` times. With 0 it stays quiet."""

    def repeated(happenings: list[Happening]) -> list[Happening]:
        starts = range(0, rounds * _ROUND_S, _ROUND_S)
        return [
            replace(each, start_s=start + each.start_s) for start in starts for each in happenings
        ]

    fence = Fence(seed, repeated(_AT_THE_FENCE), channels=CHANNELS, rate_hz=RATE_HZ)
    return {"pir": Room(seed, repeated(_WALKS)), "fibre": fence}


def _calibrate(site: Site) -> None:
    """Calibrate each detector on a quiet scene, without waiting for real time, and store it."""
    quiet = _scenes(seed=1, rounds=0)
    for pipeline in live_pipelines(site):
        (runner,) = pipeline.runners
        rehearse(site.sources[pipeline.source], [runner.settings])
        learn_s = runner.settings.learn_s(runner.layout)
        for block in send.scene_blocks(quiet[pipeline.source], learn_s, 0, learn_s / 10):
            pipeline.push(block)
        save_calibration(site.state_dir, runner)


async def _run(
    site: Site, port: int, given: Broker | None, seconds: float, show: Callable[[Payload], None]
) -> None:
    """Run the daemon, and show its alarms as they come back from the broker, if there is one."""
    interrupted = stop_on_signals()
    async with nullcontext(given) if given else embedded_broker() as broker:
        if broker is None:
            _say("No broker, as the `demo` extra is not installed: alarms are only printed.")
            alone = Daemon(site, lambda event: _only_disturbances(show)(event.to_dict()))
            await _play(alone, port, seconds, interrupted)
            return
        subscribed, finished = asyncio.Event(), asyncio.Event()
        stopped: set[str] = set()

        def heard(payload: Payload) -> None:
            _only_disturbances(show)(payload)
            if payload.get("reason") == "the daemon has stopped" and daemon.online.is_set():
                stopped.add(payload["detector"])
                if stopped == set(site.detectors):
                    finished.set()

        daemon = Daemon(replace(site, mqtt=Mqtt.at(broker)), lambda event: None)

        async def perform() -> None:
            await wait_for_any(subscribed.wait(), timeout_s=TIMEOUT_S)
            if not subscribed.is_set():
                raise TocsinError(f"cannot reach the broker at {broker}")
            host, broker_port = broker.address
            _say(
                "Each alarm below has come back from the broker. To subscribe yourself:\n"
                f"  mosquitto_sub -h {host} -p {broker_port} -t 'tocsin/demo/#' -v\n"
                f"  tocsin watch --broker {broker}"
            )
            await _play(daemon, port, seconds, interrupted)
            await wait_for_any(finished.wait(), timeout_s=1)

        following = follow(
            Mqtt.at(broker), site.name, ["alarm", "activity", "state"], heard, subscribed=subscribed
        )
        await wait_for_any(perform(), following)


def _only_disturbances(show: Callable[[Payload], None]) -> Callable[[Payload], None]:
    return lambda payload: show(payload) if payload["type"] in ("alarm", "activity") else None


async def _play(daemon: Daemon, port: int, seconds: float, interrupted: asyncio.Event) -> None:
    """Run the daemon while the scenes are sent to it in real time, and then stop it."""
    scenes = _scenes(seed=2, rounds=min(1000, int(seconds // _ROUND_S) + 1))
    over, stop = threading.Event(), asyncio.Event()

    def play(scene: send.Scene, bus: AbstractContextManager[send.Sender]) -> None:
        with bus as sender:
            send.play(send.scene_blocks(scene, seconds, time.time_ns(), 0.02), sender, over)

    async def hardware() -> None:
        await daemon.online.wait()
        if daemon.console_supervisor.console:
            _say(f"Watch it in a browser: {daemon.console_supervisor.console.url}")
        await asyncio.gather(
            asyncio.to_thread(play, scenes["pir"], send.can_sender("virtual", "demo")),
            asyncio.to_thread(play, scenes["fibre"], send.udp_sender("127.0.0.1", port)),
        )

    running = asyncio.create_task(daemon.run(stop))
    try:
        await wait_for_any(hardware(), interrupted.wait(), asyncio.shield(running))
    finally:
        over.set()
        stop.set()
        await running
