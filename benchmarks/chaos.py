"""Alarm events at three subscribers, while the daemon and the broker are killed and stopped.

The seed fixes what is done and for how long. Where that falls in an alarm is up to the machine.
"""

import asyncio
import json
import random
import signal
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import tocsin
from benchmarks.common import table
from benchmarks.processes import TOCSIN, scratch
from tests.brokers import Mosquitto, Subscriber
from tests.daemon.sites import patient_fence
from tests.support import wait_until
from tocsin.cli.logs import configure_logs
from tocsin.events import Payload
from tocsin.state.history import past_alarms

ROUNDS = 240
LONGEST_S = 1.5  # of an outage, and of the calm after it, so that many rounds hit a recovery
ALARM_EVERY_S = 0.3  # on the clock; each takes ten seconds of the fence's own time
SIGNALS = {
    "kill": signal.SIGKILL,
    "stop": signal.SIGTERM,
    "reload": signal.SIGHUP,
    "freeze": signal.SIGSTOP,
}
TARGETS = (("daemon",), ("broker",), ("broker", "daemon"))


class Rig:
    """`tocsin run` on a fence that is cut again and again, and a broker that saves nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.broker, self._runs = folder, Mosquitto(folder), 0
        _, self.fence = patient_fence(folder, self.broker.url)
        self.broker.start()
        self._start_daemon()

    def disturb(self, action: str, targets: tuple[str, ...], for_s: float) -> None:
        processes = {"daemon": self.daemon, "broker": self.broker.process}
        for name in targets:
            processes[name].send_signal(SIGNALS[action])
        time.sleep(for_s)
        for name in targets:
            if action in ("kill", "stop"):
                processes[name].wait()
                (self._start_daemon if name == "daemon" else self.broker.start)()
            else:
                assert processes[name].poll() is None, f"a {action} ended the {name}"
                processes[name].send_signal(signal.SIGCONT)

    def raised(self) -> list[Payload]:
        """The history, and whatever a run printed, in case the history has lost any of that."""
        events = [a.to_dict() for a, _ in past_alarms(self.folder / "state", every_event=True)]
        for path in self.folder.glob("run*.out"):
            events += map(json.loads, path.read_text().split("\n")[:-1])
        return [event for event in events if event["type"] == "alarm"]

    def last_log(self) -> str:
        return (self.folder / f"run{self._runs}.log").read_text()

    def close(self) -> None:
        self.daemon.kill()
        self.daemon.wait()
        self.broker.kill()

    def _start_daemon(self) -> None:
        self._runs += 1
        out, log = (self.folder / f"run{self._runs}.{ending}" for ending in ("out", "log"))
        with out.open("w") as stdout, log.open("w") as stderr:
            command = [*TOCSIN, "run"]
            self.daemon = subprocess.Popen(command, cwd=self.folder, stdout=stdout, stderr=stderr)
        wait_until(lambda: "online" in log.read_text(), "the daemon")


@contextmanager
def intruding(rig: Rig) -> Iterator[Future[None]]:
    """Cuts the fence until the block is left. The future ends sooner only if that fails."""
    done = threading.Event()

    def cut() -> None:
        while not done.wait(ALARM_EVERY_S):
            rig.fence.whole_alarm()

    rig.fence.learn()
    with ThreadPoolExecutor(1) as thread:
        cutting = thread.submit(cut)
        try:
            yield cutting
        finally:
            done.set()
        cutting.result()


@contextmanager
def catching_up(url: str) -> Iterator[list[Payload]]:
    """The alarm events that `tocsin.subscribe` gives with a clean session."""
    events: list[Payload] = []
    loop = asyncio.new_event_loop()

    async def listen() -> None:
        with suppress(asyncio.CancelledError):
            async for event in tocsin.subscribe(url, "lab"):
                if event.type == "alarm":
                    events.append(event.to_dict())

    task = loop.create_task(listen())
    thread = threading.Thread(target=loop.run_until_complete, args=[task], daemon=True)
    thread.start()
    try:
        yield events
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()


def identities(events: list[Payload]) -> list[tuple[int, str, str]]:
    """Not `seq` alone, which would hide a number that was given out twice."""
    return [(event["seq"], event["id"], event["state"]) for event in list(events)]


def row(name: str, raised: set[tuple[int, str, str]], events: list[Payload]) -> list[object]:
    got = identities(events)
    firsts = [seq for seq, _, _ in dict.fromkeys(got)]
    late = sum(seq < before for before, seq in pairwise(firsts))
    lost = raised - set(got)
    starts = sum(state == "start" for _, _, state in lost)
    return [name, f"{len(lost):,}", f"{starts:,}", len(got) - len(firsts), late]


def main(seed: int, rounds: int = ROUNDS) -> None:
    configure_logs()
    rng, done = random.Random(seed), Counter[str]()
    with scratch() as folder:
        rig, topic = Rig(folder), "tocsin/lab/alarm/+"
        try:
            with (
                catching_up(rig.broker.url) as caught,
                Subscriber(rig.broker.port, topics=topic) as clean,
                Subscriber(rig.broker.port, "persistent", topic) as persistent,
            ):
                for peer in (clean, persistent):  # as quick to return as Tocsin's subscriber
                    peer.client.reconnect_delay_set(0.1, 2)
                with intruding(rig) as cutting:
                    for _ in range(rounds):
                        if cutting.done():  # rounds without alarms would prove nothing
                            raise RuntimeError(rig.last_log()) from cutting.exception()
                        action, targets = rng.choice(list(SIGNALS)), rng.choice(TARGETS)
                        rig.disturb(action, targets, rng.uniform(0, LONGEST_S))
                        done[action] += 1
                        time.sleep(rng.uniform(0, LONGEST_S))
                time.sleep(15)  # for the last outage's reconnections, and one heartbeat
                raised = set(identities(rig.raised()))
                rows = [
                    row("`tocsin.subscribe`, clean session", raised, caught),
                    row("plain client, clean session", raised, clean.events("alarm/")),
                    row("plain client, persistent session", raised, persistent.events("alarm/")),
                ]
        finally:
            rig.close()
    alarms = sum(state == "start" for _, _, state in raised)
    actions = ", ".join(f"{done[action]} {action}s" for action in SIGNALS)
    table(
        f"{len(raised):,} events of {alarms:,} alarms, through {actions}",
        ["Subscriber", "Events lost", "Starts lost", "Repeated", "Out of order"],
        rows,
    )
