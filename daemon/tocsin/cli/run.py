"""`tocsin run`."""

import asyncio
import gc
import os
import sys
from pathlib import Path

from tocsin.cli.printing import BackgroundPrinter, printer
from tocsin.live.daemon import Daemon
from tocsin.site.load import load_site
from tocsin.stopping import stop_on_signals


def run(config: Path, scores: bool, as_json: bool) -> None:
    site = load_site(config)

    async def serve() -> bool:
        stop, loop = stop_on_signals(), asyncio.get_running_loop()

        def reader_left() -> None:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not loop.is_closed():
                loop.call_soon_threadsafe(stop.set)

        show = BackgroundPrinter(printer(as_json, scores), reader_left)
        daemon = Daemon(site, show)
        gc.freeze()  # or a full collection would stall the readers until their sockets overflow
        await daemon.run(stop)
        return show.close()

    if not asyncio.run(serve()):
        os._exit(0)  # an ordinary exit would wait for ever to flush what nobody reads
