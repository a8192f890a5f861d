"""Small live sites, their simulated input, and the daemon in a thread."""

import asyncio
import threading
from contextlib import contextmanager

from tests.support import wait_until
from tocsin.live.daemon import Daemon
from tocsin.site.load import load_site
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
def daemon_thread(path):
    """In this process, since python-can's virtual bus reaches no other. Gives what it prints."""
    printed, done = [], threading.Event()
    daemon = Daemon(load_site(path), printed.append)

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
