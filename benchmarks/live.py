"""The live daemon: what a room and a fibre cost, and how soon an alarm reaches a subscriber.

`tocsin run` is a process of its own, and publishes through Mosquitto to a subscriber on the same
machine. The simulated modules are a thread in the daemon, whose processor time is subtracted. A
step is slower after a sleep, when the caches have gone cold, so the cost depends much on the
machine. A delay runs from the CAN frame that decides an alarm to its start at the subscriber.
"""

import os
import socket
import threading
import time
from contextlib import nullcontext

import can
import cantools
import numpy as np

from benchmarks import load
from benchmarks.common import table
from benchmarks.processes import scratch
from benchmarks.release import RELEASE, release_path
from benchmarks.responders import receiver_table
from benchmarks.stage import ORIGIN_S, stage
from tests.brokers import Mosquitto, Subscriber
from tests.receiver import KEY, receiving
from tests.support import seconds, wait_until
from tocsin.collector import no_collection
from tocsin.events import Payload
from tocsin_drivers.canbus.dbc import BUILT_IN
from tocsin_drivers.simulate.room import Room, module_frames

ALARMS = 1000
COST_S = 30
ROW_S = 0.01
STEP = 8  # rows from one of the room's decisions to the next
CYCLE = 25 * STEP  # rows from one alarm to the next: enough for the first to end
LEAD = 3 * CYCLE
AREA = '[areas.all]\nwatches = ["room"]\n'  # which the release does not know
DELAY_COLUMNS = ["", "Alarms", "Median", "99th percentile", "Slowest"]


def room_cost(seed: int, release: str | None = None) -> list[object]:
    rows = round((COST_S + 6) / ROW_S)
    pir = Room(seed + 1).draw(rows)
    pir[rows // 2 : rows // 2 + 4, 0] += 300
    with stage(seed, room=True, more="" if release else AREA, release=release) as live:
        live.play_room(pir, np.full(rows, ROW_S))
        cores = live.cores(lambda: time.sleep(COST_S))
        alarms = live.events(type="alarm", state="start")
        name = f"release {RELEASE}" if release else "the daemon, with an area and the archive"
        return [name, f"{cores:.2%}", f"{live.peak_megabytes():.0f}", len(alarms)]


def plain_cost(seed: int) -> list[object]:
    """The least that a program on this bus does: receive each frame, and decode it."""
    messages = list(module_frames(Room(seed + 1).draw(round(COST_S / ROW_S)), 0, 0).messages())
    database = cantools.database.load_file(BUILT_IN)
    with can.Bus("peer", "virtual") as modules, can.Bus("peer", "virtual") as bus:

        def send() -> None:
            for row, first in enumerate(range(0, len(messages), 8)):
                time.sleep(max(0, began + row * ROW_S - time.monotonic()))
                for message in messages[first : first + 8]:
                    modules.send(message)

        began, used_s = time.monotonic(), time.thread_time()
        threading.Thread(target=send).start()
        for _ in messages:
            message = bus.recv()
            database.decode_message(message.arbitration_id, message.data)
        cores = (time.thread_time() - used_s) / (time.monotonic() - began)
    return ["peer: python-can and cantools, only receiving and decoding", f"{cores:.1%}", "", ""]


def restless_room(seed: int, alarms: int) -> tuple[np.ndarray, np.ndarray]:
    """Its readings, and the wait before each row.

    At its own pace, a room would take over half an hour to give so many alarms. So the rows between
    two alarms are sent at once. Those of the deciding step come at the real pace, and the bus is
    then still for two rows' time.
    """
    rows = LEAD + alarms * CYCLE
    pir, waits = Room(seed + 1).draw(rows), np.zeros(rows)
    waits[: LEAD - CYCLE] = ROW_S / 2
    for end in range(LEAD, rows, CYCLE):
        pir[end - 4 : end, 0] += 300
        waits[end - STEP : end], waits[end] = ROW_S, 2 * ROW_S
    return pir, waits


def deciding_rows(starts: list[Payload]) -> list[int]:
    return [round((seconds(start) - ORIGIN_S) / ROW_S) for start in starts]


@no_collection()  # the subscriber is in this process, and a full collection stops it for 0.2 s
def alarm_delays(
    seed: int, *, fibre: bool, alarms: int = ALARMS, release: str | None = None
) -> np.ndarray:
    pir, waits = restless_room(seed, alarms)
    with (
        stage(seed, room=True, fibres=fibre, more="" if release else AREA, release=release) as live,
        live.fibre(seed, 3600, event_s=60) if fibre else nullcontext(),
    ):
        live.play_room(pir, waits)  # so the fibre's learning, and its fit, are beside it too
        sent = live.room_sent()
        starts = live.events(type="alarm", state="start", detector="room")
    return np.array([start["heard"] for start in starts]) - sent[deciding_rows(starts)]


@no_collection()
def report_delays(seed: int, alarms: int) -> np.ndarray:
    """Until pysiaalarm has sent its acknowledgement of each incident's encrypted alarm report.

    The last incident's restoral often goes only just before it, and is then part of the delay.
    """
    acknowledged: list[float] = []
    with receiving(key=KEY) as centre, scratch() as folder:
        centre.func = lambda event: event.code == "BA" and acknowledged.append(time.monotonic())
        more = AREA + 'confirm = "1ms"\n'
        with stage(seed, room=True, more=more + receiver_table(centre.address, folder)) as live:
            live.play_room(*restless_room(seed, alarms))
            sent = live.room_sent()
            starts = live.events(type="incident", state="start")
            wait_until(lambda: len(acknowledged) == len(starts), "one report for each incident")
    return np.array(acknowledged) - sent[deciding_rows(starts)]


@no_collection()
def plain_delays() -> np.ndarray:
    """The least that keeps the same promise: sync an alarm's worth of bytes, and publish them."""
    with scratch() as folder, (folder / "log").open("wb", buffering=0) as log:
        (broker := Mosquitto(folder)).start("allow_anonymous true", "set_tcp_nodelay true")
        try:
            with (
                Subscriber(broker.port) as subscriber,
                Subscriber(broker.port, topics="no") as sender,
            ):
                sender.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                began = []
                for _ in range(ALARMS):
                    time.sleep(0.005)
                    began.append(time.monotonic())
                    log.write(payload := bytes(800))
                    os.fdatasync(log.fileno())
                    sender.client.publish("tocsin/plain", payload, 1)
                wait_until(lambda: len(subscriber.messages) == ALARMS, "the messages")
        finally:
            broker.kill()
    return np.array([message.timestamp for message in subscriber.messages]) - began


def delay_row(name: str, delays: np.ndarray) -> list[object]:
    quantiles = 1000 * np.quantile(delays, [0.5, 0.99, 1])
    return [name, f"{len(delays):,}", *(f"{each:.1f}" for each in quantiles)]


def main(seed: int) -> None:
    with scratch() as folder:
        compare(seed, release_path(folder))


def compare(seed: int, release: str) -> None:
    columns = ["", "Of a core", "Peak MB", "Alarms"]
    costs = [room_cost(seed), room_cost(seed, release), plain_cost(seed)]
    table(f"{COST_S} s of eight PIR modules, with one intruder", columns, costs)
    table(
        f"{COST_S} s of {load.TITLE}", load.COLUMNS, [load.fibre_row("one detector", seed, COST_S)]
    )
    cases = {
        "the room alone": lambda: alarm_delays(seed, fibre=False),
        "beside the full fibre": lambda: alarm_delays(seed, fibre=True),
        f"release {RELEASE}, beside the full fibre": lambda: alarm_delays(
            seed, fibre=True, release=release
        ),
        "peer: only sync and publish, with paho-mqtt": plain_delays,
    }
    table(
        "From the deciding CAN frame to the alarm's start at a subscriber, in ms",
        DELAY_COLUMNS,
        (delay_row(name, measure()) for name, measure in cases.items()),
    )
