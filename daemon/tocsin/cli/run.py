"""`tocsin run`."""

import asyncio
import gc
import os
import signal
import sys
import threading
from pathlib import Path

from tocsin.captures.rotating import RotatingCapture
from tocsin.cli.background import BackgroundPrinter
from tocsin.cli.logs import logging_in_background
from tocsin.cli.printing import event_printer
from tocsin.live.daemon import Daemon
from tocsin.live.precompiling import is_precompiling
from tocsin.site.load import load_site
from tocsin.stopping import stop_on_signals, wait_for_any
from tocsin_drivers.logs import log

_STOP_S = 4.5  # the manual promises a stop within 5 s
# An alarm passes from thread to thread many times, and each time may wait this long for a busy
# thread to give up the interpreter's lock. Python's default is 5 ms.
_TURN_S = 0.0005


def run(
    config: Path,
    capture: RotatingCapture | None,
    early_hangup: threading.Event,
    scores: bool,
    as_json: bool,
) -> None:
    site = load_site(config)
    show = BackgroundPrinter(event_printer(as_json, scores, site.time_zone), _stop_quietly)
    daemon = Daemon(site, show, capture)
    gc.freeze()  # or a full collection would stall the readers until their sockets overflow
    gc.set_threshold(50_000)  # so many new objects are searched in about 10 ms
    sys.setswitchinterval(_TURN_S)
    with logging_in_background():
        asyncio.run(_serve(daemon, config, early_hangup))
    # An ordinary exit would wait for ever to flush what nobody reads, or crash a busy compiler.
    if not show.close() or is_precompiling():
        os._exit(0)


async def _serve(daemon: Daemon, config: Path, early_hangup: threading.Event) -> None:
    stop, hangup = stop_on_signals(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
    if early_hangup.is_set():  # it may be for a newer site file than the one that was read
        hangup.set()

    async def reload_when_told() -> None:
        while await hangup.wait():
            hangup.clear()
            await daemon.reload(lambda: load_site(config))

    async def leave_in_time() -> None:
        await stop.wait()
        timer = threading.Timer(_STOP_S, _give_up)
        timer.daemon = True
        timer.start()
        await asyncio.Future()

    await wait_for_any(daemon.run(stop), reload_when_told(), leave_in_time())


def _stop_quietly() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    os.kill(os.getpid(), signal.SIGTERM)


def _give_up() -> None:
    """A hung disk or name lookup holds a thread for ever. The next run ends any open alarm."""
    threading.Timer(0.2, os._exit, [0]).start()  # since even the log may hang
    log.warning("stopping without waiting any longer")
