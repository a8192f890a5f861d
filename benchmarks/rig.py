"""`tocsin run` with eight modules on a virtual bus, which reaches no other process.

On stopping it writes `rig.json`: when each row was sent, and the processor time that sending took.
"""

import json
import sys
import threading
import time
from pathlib import Path

ROWS = 100 * 240


def modules(stop: threading.Event) -> None:
    import can
    import numpy as np

    from tocsin_drivers.canbus.frames import Frames

    while not Path("go").exists():
        if stop.wait(0.05):
            return
    arrays = dict(np.load("frames.npz"))
    origin, sent, began = time.time(), [], time.thread_time()
    with can.Bus("rig", "virtual", preserve_timestamps=True) as bus:
        for row in range(ROWS):
            frames = Frames(
                **{name: values[8 * row : 8 * row + 8] for name, values in arrays.items()}
            )
            messages = list(frames.messages())
            if stop.wait(origin + row / 100 - time.time()):
                break
            for message in messages:
                last = time.time()
                bus.send(message)
            sent.append(last)
    Path("rig.json").write_text(json.dumps({"sent": sent, "cpu_s": time.thread_time() - began}))


if __name__ == "__main__":
    from tocsin.cli.main import main

    stopping = threading.Event()
    sender = threading.Timer(3, modules, [stopping])  # after the command has set numpy up
    sender.start()
    sys.argv = ["tocsin", "run"]
    try:
        main()
    finally:
        stopping.set()
        sender.join()
