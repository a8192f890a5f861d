"""Small live sites, their simulated input, and the daemon in a thread."""

import asyncio
import socket
import threading
from contextlib import aclosing, contextmanager
from dataclasses import replace

import tocsin as api
from tests.ports import free_port
from tests.support import lines, wait_until
from tocsin.events import Alarm
from tocsin.live.daemon import Daemon
from tocsin.site.load import load_site
from tocsin.state.history import History, Row
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

ORIGIN_NS = 1_800_000_000 * 10**9
ROOM = """
[sources.pir]
type = "can"
interface = "virtual"
channel = "{bus}"
[detectors.room]
type = "fusion"
source = "pir"
learn = "20s"
"""
FIBRE = """
[sources.{name}]
{link}
channels = 40
rate_hz = 400
[detectors.{name}]
type = "aca"
source = "{name}"
bands_hz = [[20, 150]]
learn = "5s"
"""
TWIN = '[detectors.twin]\ntype = "aca"\nsource = "fence"\nbands_hz = [[20, 150]]\nlearn = "5s"\n'


def write_site(folder, url, *parts):
    mqtt = f'[mqtt]\nurl = "{url}"\n' if url else ""
    (folder / "tocsin.toml").write_text(
        'site = "lab"\nstate_dir = "state"\n' + mqtt + "".join(parts)
    )
    return folder / "tocsin.toml"


def udp_fibre(port):
    return FIBRE.format(name="fence", link=f'type = "udp"\nlisten = "127.0.0.1:{port}"')


def fence_blocks(length_s, dig_s, dig_for_s=2, origin_ns=ORIGIN_NS):
    scene = Fence(0, [Happening("cutting", dig_s, dig_for_s, 25)], channels=40, rate_hz=400)
    return list(send.scene_blocks(scene, length_s, origin_ns, 0.25))


def send_udp(port, blocks):
    """As fast as the receiver empties its socket."""

    def drained():
        with open("/proc/net/udp") as table:  # noqa: PTH123
            rows = [line.split() for line in table]
        return all(row[4].endswith(":00000000") for row in rows if row[1].endswith(f":{port:04X}"))

    with send.udp_sender("127.0.0.1", port) as sender:
        for block in blocks:
            sender(block)
            wait_until(drained, "the daemon to read its socket")


@contextmanager
def daemon_thread(path, capture=None):
    """In this process, since python-can's virtual bus reaches no other. Gives what it prints."""
    printed, done = [], threading.Event()
    daemon = Daemon(load_site(path), lambda event: printed.append(event.to_dict()), capture)

    async def serve():
        stop = asyncio.Event()
        running = asyncio.create_task(daemon.run(stop))
        await asyncio.to_thread(done.wait)
        stop.set()
        await running

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    try:
        wait_until(daemon.online.is_set, "the daemon")
        yield printed
    finally:
        done.set()
        thread.join(30)


class Fence40:
    """A fence that goes on from where it stopped, with an intruder whenever a test wants one."""

    def __init__(self, port):
        self.port, self._row, self._seed = port, 0, 0

    def send(self, seconds, cut_at=None, dead=slice(0)):
        self._seed += 1
        cuts = [] if cut_at is None else [Happening("cutting", cut_at, 2, 25)]
        scene = Fence(self._seed, cuts, channels=40, rate_hz=400)
        blocks = list(send.scene_blocks(scene, seconds, ORIGIN_NS, 0.25))
        for block in blocks:
            block.samples[:, dead] = 0
        send_udp(self.port, [replace(b, first_row=self._row + b.first_row) for b in blocks])
        self._row += blocks[-1].end_row

    def skip(self, seconds):
        self._row += 400 * seconds

    def loop(self):
        """One buffer again and again, as from somebody who has put a recording in its place."""
        block = fence_blocks(1, 0.5, 0.1)[0]
        for _ in range(40):
            send_udp(self.port, [replace(block, first_row=self._row)])
            self._row += block.end_row

    def learn(self):
        self.send(7)

    def start_alarm(self):
        self.send(3, cut_at=1)

    def end_alarm(self):
        self.send(7)

    def whole_alarm(self):
        self.start_alarm()
        self.end_alarm()


def patient_fence(folder, url, *more, mqtt=""):
    """A site, and its fence, which is not silent while a test does something else."""
    port = free_port(socket.SOCK_DGRAM)
    fibre = udp_fibre(port).replace("channels", 'silence = "10m"\nchannels')
    return write_site(folder, url, mqtt, fibre, *more), Fence40(port)


def alarm_event(seq, state="start", detector="fence", **more):
    """An alarm event such as the daemon stores, for tests that need many or odd ones."""
    fields = {"id": f"id{seq}", "site": "lab", "channels": [0, 7], "score": 9, "threshold": 5}
    fields |= {"guarantee": "modelled", "guarantee_reason": "", "time_ns": ORIGIN_NS + seq * 10**9}
    return Alarm(**fields | more, seq=seq, state=state, detector=detector)


def store_alarms(folder, events, waiting=True):
    """As an earlier run of the site in this folder would have left them."""
    history = History(folder / "state")
    history.write([Row.of(event, waiting) for event in events], ())
    history.close()


def troubles_of(events):
    """Those of the latest health event, as one text."""
    health = [event for event in events if event["type"] == "health"]
    return " ".join(health[-1]["troubles"]) if health else ""


def printed_by(process):
    return lines(process.out.read_text().rpartition("\n")[0])


def wait_for_log(process, text, times=1):
    wait_until(lambda: process.err.read_text().count(text) >= times, f"{text!r} in the log")


def first_alarms(url, count, **keys):
    """The seq of the first alarms that `subscribe` gives. The caller breaks off at the last."""

    async def listen():
        found = []
        async with aclosing(api.subscribe(url, "lab", **keys)) as events:
            async for event in events:
                found += [event.seq] if event.type == "alarm" else []
                if len(found) == count:
                    break
        return found

    return asyncio.run(asyncio.wait_for(listen(), 60))


def message_at(hook, title):
    found = wait_until(lambda: [each for each in hook.taken if title in each["title"]], title)
    return found[0]["message"]
