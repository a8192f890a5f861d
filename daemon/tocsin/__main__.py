"""Where the command line starts."""

import gc
import importlib
import os
import signal
import sys
from types import FrameType


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Libraries turn Ctrl-C during their import into errors of their own, or swallow it."""
    while frame:
        if frame.f_code.co_name == "_find_and_load":
            os._exit(130)
        frame = frame.f_back
    raise KeyboardInterrupt


def main() -> None:
    # Imports make some 300,000 objects and free none, so a collection would only slow the start.
    gc.set_threshold(500_000)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is for a background job
        signal.signal(signal.SIGINT, _interrupt)
    if sys.argv[1:2] == ["run"]:
        # A reload that is asked for before the site file has been read has nothing to do.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        # python-can imports this if it is installed, and with it 50 MB that only MF4 logs need.
        sys.modules["asammdf"] = None  # type: ignore[assignment]
        # structlog likewise imports rich, for tracebacks that are never logged.
        sys.modules["rich"] = None  # type: ignore[assignment]
        importlib.import_module("structlog")
        del sys.modules["rich"]
    try:
        from tocsin.cli.main import main

        main()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # or leaving would search all of them for garbage, several times


if __name__ == "__main__":
    main()
