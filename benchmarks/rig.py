"""`tocsin run` with eight modules on a virtual bus, which reaches no other process.

It plays `frames.npz`, once the file `go` exists. Each row in `waits` is sent that long after the
one before. On finishing it writes `rig.npz`: when each row's last frame was sent.
"""

import sys
import threading
import time
from pathlib import Path


def modules(stop: threading.Event) -> None:
    while not Path("go").exists():
        if stop.wait(0.05):
            return
    import can
    import numpy as np

    from tocsin_drivers.canbus.frames import Frames

    arrays = dict(np.load("frames.npz"))
    waits = arrays.pop("waits")
    sent, due = np.full(len(waits), np.nan), time.monotonic()
    Path("thread").write_text(str(threading.get_native_id()))  # whose time is not the daemon's
    with can.Bus("rig", "virtual", preserve_timestamps=True) as bus:
        for row, wait_s in enumerate(waits):
            part = {name: values[8 * row : 8 * row + 8] for name, values in arrays.items()}
            messages = list(Frames(**part).messages())
            due = due + wait_s if wait_s else time.monotonic()
            if wait_s and stop.wait(due - time.monotonic()):
                break
            for message in messages:
                sent[row] = time.monotonic()
                bus.send(message)
    np.savez("rig.npz", sent=sent)
    Path("done").touch()


if __name__ == "__main__":
    from tocsin.__main__ import main

    stopping = threading.Event()
    sender = threading.Thread(target=modules, args=[stopping])
    sender.start()
    sys.argv = ["tocsin", "run"]
    try:
        main()
    finally:
        stopping.set()
        sender.join()
