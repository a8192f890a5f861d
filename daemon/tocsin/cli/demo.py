"""`tocsin demo`: simulated hardware around the real daemon."""

import asyncio
import math
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from tocsin.cli.demo_hardware import Hardware, calibrate, with_backlog
from tocsin.cli.demo_site import CHANNELS, PAST_S, demo_site
from tocsin.cli.options import option
from tocsin.cli.printing import printer
from tocsin.console.sites.board import Board
from tocsin.console.sites.server import serving
from tocsin.errors import TocsinError
from tocsin.events import Event, Payload
from tocsin.live.daemon import Daemon
from tocsin.live.precompiling import is_precompiling
from tocsin.mqtt.connection import TIMEOUT_S, stay_connected
from tocsin.mqtt.embedded import embedded_broker, free_port
from tocsin.mqtt.subscriber import follow
from tocsin.site.broker import Mqtt
from tocsin.site.values import parse_broker, parse_duration
from tocsin.site.web import Web
from tocsin.stopping import stop_on_signals, wait_for_any
from tocsin.times import timestamp

_UNATTENDED_S = 60.0  # nobody is there to press Ctrl-C
_PRINTED = ("alarm", "incident", "activity")


def demo(duration: str | None, url: str | None, as_json: bool) -> None:
    seconds = math.inf if sys.stdout.isatty() else _UNATTENDED_S
    if duration is not None:
        seconds = option("--duration", parse_duration, duration)
    if url:
        option("--broker", parse_broker, url)
    _say(f"Simulating a museum (PIR on CAN, doors on MQTT) and a fence ({CHANNELS} m of fibre).")
    _say("Vehicles pass along the fibre. They are routine there, so they are activity, not alarms.")
    with tempfile.TemporaryDirectory(prefix="tocsin-demo-") as folder:
        asyncio.run(_run(Path(folder), url, seconds, printer(as_json)))
    if is_precompiling():  # an ordinary exit would crash the busy compiler
        os._exit(0)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


async def _run(
    folder: Path, url: str | None, seconds: float, show: Callable[[Payload], None]
) -> None:
    interrupted = stop_on_signals()
    async with nullcontext() if url else embedded_broker() as own:
        if not (url := url or (str(own) if own else None)):
            _say("No broker, as the `demo` extra is not installed: there are no doors.")
        await _Demo(folder, url, seconds, show).run(interrupted)


class _Demo:
    """Runs the daemon, and shows its alarms as they come back from the broker, if there is one."""

    def __init__(
        self, folder: Path, url: str | None, seconds: float, show: Callable[[Payload], None]
    ) -> None:
        port = free_port(socket.SOCK_DGRAM)
        self._site, self._hardware = with_backlog(demo_site(folder, port, url)), Hardware(port)
        self._seconds, self._show = seconds, show
        self._daemon = Daemon(self._site, self._from_daemon)
        self._started, self._stop, self._all_heard = (asyncio.Event() for _ in range(3))
        self._present: str | None = None  # the time from which events are printed
        self._stopped: set[str] = set()  # the detectors whose last state has come back
        self._sites_url = ""

    async def run(self, interrupted: asyncio.Event) -> None:
        if (broker := self._site.mqtt) is None:
            await self._run_daemon(interrupted)
            return
        subscribed, board = asyncio.Event(), Board(broker)

        async def perform() -> None:
            await wait_for_any(subscribed.wait(), timeout_s=TIMEOUT_S)
            if not subscribed.is_set():
                raise TocsinError(f"cannot reach the broker at {broker.url}")
            await self._run_daemon(interrupted)
            await wait_for_any(self._all_heard.wait(), timeout_s=1)

        page = Web.model_validate({"listen": f"127.0.0.1:{free_port()}"})
        async with serving(board, page) as self._sites_url:
            await wait_for_any(
                perform(),
                follow(broker, "demo", [*_PRINTED, "state"], self._heard, subscribed=subscribed),
                stay_connected(broker, self._hardware.report),
                board.follow(),
            )

    async def _run_daemon(self, interrupted: asyncio.Event) -> None:
        running = asyncio.create_task(self._daemon.run(self._stop))
        try:
            await wait_for_any(self._play(), interrupted.wait(), asyncio.shield(running))
        finally:
            self._hardware.stopped.set()
            self._stop.set()
            await running

    async def _play(self) -> None:
        """The daemon starts before it has a calibration, so that its page is up at once."""
        await self._started.wait()
        self._say_where("The console is up, and will fill shortly")
        _say(
            "Calibrating on their quiet background. A first run compiles, for about half a minute."
        )
        while is_precompiling():  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        await asyncio.to_thread(calibrate, self._site)
        await self._daemon.reload(lambda: self._site)
        _say(
            f"Making some history: {PAST_S} simulated seconds, dated back and sent faster than "
            "real time.\nIn them, somebody digs under the gate and enters the hall and gallery."
        )
        await asyncio.to_thread(self._hardware.play, self._seconds, self._caught_up)

    def _caught_up(self) -> None:
        self._present = timestamp(time.time_ns())
        end = "until Ctrl-C" if math.isinf(self._seconds) else f"for {self._seconds:g} s"
        _say(f"It now goes on in real time, {end}.")
        if broker := self._site.mqtt:
            _say(f"Every site on the broker, on one page: {self._sites_url}")
            _say(_how_to_subscribe(broker))
        self._say_where("Watch it in a browser")

    def _say_where(self, words: str) -> None:
        assert self._site.web is not None
        _say(f"{words}: {self._site.web.url}")
        _say(f"To unlock its controls, give the token {self._site.web.control_token}")

    def _from_daemon(self, event: Event) -> None:
        self._started.set()
        if event.type == "score" and event.detector in self._hardware.scored_ns:
            self._hardware.scored_ns[event.detector] = event.time_ns
        if self._site.mqtt is None and event.type in _PRINTED:
            self._heard(event.to_dict())

    def _heard(self, payload: Payload) -> None:
        if payload["type"] in _PRINTED:
            if self._present and str(payload["time"]) >= self._present:
                self._show(payload)
        elif payload.get("reason") == "the daemon has stopped" and self._stop.is_set():
            self._stopped.add(payload["detector"])
            if self._stopped == set(self._site.detectors):
                self._all_heard.set()


def _how_to_subscribe(broker: Mqtt) -> str:
    host, port = broker.url.address
    return (
        "Each alarm below has come back from the broker. To subscribe yourself:\n"
        f"  mosquitto_sub -h {host} -p {port} -t 'tocsin/demo/#' -v\n"
        f"  tocsin watch --broker {broker.url}"
    )
