"""The daemon's memory over a simulated week of PIR data, with the broker away for three days.

Frames go through the decoder, the aligner, the engine, the outbox, alarm captures and MQTT, as
fast as they are taken. Only the bus is replaced.
"""

import asyncio
import gc
import threading
import time
from collections import Counter
from dataclasses import replace

import psutil

from benchmarks.common import table
from benchmarks.processes import scratch, write_site
from tests.brokers import Mosquitto
from tests.support import wait_until
from tocsin.cli.logs import configure_logs
from tocsin.live.daemon import Daemon
from tocsin.site.load import load_site
from tocsin.site.sources.can import CanSource
from tocsin.state.history import past_alarms
from tocsin_drivers.block import NS, Block
from tocsin_drivers.receiver import POLL_S
from tocsin_drivers.simulate.room import Room, module_frames
from tocsin_drivers.simulate.scene import Happening

DAY_S, DAYS, OUTAGE = 86_400, 7, range(2, 5)
WALK_EVERY_S, PIECE_ROWS = 120, 2000
SITE = """[captures]\nquota = "50MB"
[sources.pir]\ntype = "can"\nsilence = "1m"
[detectors.room]\ntype = "fusion"\nsource = "pir"
"""


class FastBus:
    """A `Link` that gives the next piece as soon as the engine has taken the last but one."""

    def __init__(self, source: CanSource, counts: Counter[str], seed: int) -> None:
        self.counts, self.rows, self.allowed_rows = counts, 0, 0
        self._seed = seed
        self._blocks = source.decode(self._frames(), counts)

    def _frames(self):
        walks: list[Happening] = []
        room = Room(self._seed, walks)
        while True:
            next_s = max(1200, (self.rows // 100 // WALK_EVERY_S) * WALK_EVERY_S) + 30
            walks[:] = [Happening("walk", next_s, 6)]
            pir, first = room.draw(PIECE_ROWS), self.rows
            self.rows += PIECE_ROWS
            yield module_frames(pir, first, 1_800_000_000 * NS)

    def read(self) -> list[Block] | None:
        deadline = time.monotonic() + POLL_S
        while self.rows >= min(self.allowed_rows, self.counts["samples"] / 8 + 2 * PIECE_ROWS):
            if time.monotonic() > deadline:
                return []
            time.sleep(0.001)
        return [next(self._blocks)]

    def open(self) -> None: ...

    def close(self) -> None: ...

    def flush(self) -> list[Block]:
        return []


def days(seed: int):
    with scratch() as folder:
        broker, buses, last = Mosquitto(folder), [], {}
        broker.start()
        write_site(folder, f'[mqtt]\nurl = "{broker.url}"', SITE)
        site = load_site(folder / "tocsin.toml")

        class Fast(CanSource):
            def link(self, counts, cadence):
                buses.append(FastBus(self, counts, seed))
                return buses[0]

        source = Fast(type="can", silence="1m")
        daemon = Daemon(replace(site, sources={"pir": source}), lambda e: last.update({e.type: e}))
        done = threading.Event()

        async def serve() -> None:
            running = asyncio.create_task(daemon.run(stop := asyncio.Event()))
            await asyncio.to_thread(done.wait)
            stop.set()
            await running

        (thread := threading.Thread(target=lambda: asyncio.run(serve()))).start()
        try:
            for day in range(DAYS):
                if day == OUTAGE.start:
                    broker.kill()
                elif day == OUTAGE.stop:
                    broker.start()
                buses[0].allowed_rows = rows = (day + 1) * DAY_S * 100
                wait_until(lambda rows=rows: buses[0].rows >= rows, "a day", 3600)
                yield day_row(day, site, last["alarm"].seq)
        finally:
            done.set()
            thread.join()
            broker.kill()


def day_row(day: int, site, events: int) -> list[object]:
    process = psutil.Process()
    megabytes, handles = process.memory_info().rss / 1e6, process.num_fds()
    waiting = sum(flag for _, flag in past_alarms(site.state_dir, every_event=True))
    captures = sum(path.stat().st_size for path in site.captures_dir.iterdir()) / 1e6
    broker = "away" if day in OUTAGE else "up"
    objects = f"{len(gc.get_objects()):,}"
    return [
        day + 1,
        broker,
        f"{events:,}",
        f"{waiting:,}",
        f"{megabytes:.1f}",
        objects,
        handles,
        f"{captures:.1f}",
    ]


def main(seed: int) -> None:
    configure_logs()
    gc.set_threshold(50_000)  # as the command line does
    table(
        f"A week of eight PIR modules, with a walk every {WALK_EVERY_S} s",
        [
            "Day",
            "Broker",
            "Alarm events",
            "Waiting",
            "Resident MB",
            "Python objects",
            "Open files",
            "Captures, MB",
        ],
        days(seed),
    )
