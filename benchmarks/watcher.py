"""A process that watches `a.npy` in turns, for this checkout or for the release beside it.

For each line on its input it watches four more seconds, and prints the processor time that all its
threads took. It imports no other benchmark, since those need this checkout's packages.
"""

import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from tocsin.engine.pipeline import Pipeline
from tocsin.site.load import load_site
from tocsin_drivers.block import Block
from tocsin_drivers.tables.npy import read_npy

TURN_S = 4
_LIVE_HZ = 20  # blocks a second, as the UDP reader hands them over


def main(path: Path, live: bool) -> None:
    site = load_site(Path("tocsin.toml"))
    layout = site.sources["fibre"].layout(path)
    pipeline, pieces, row = Pipeline(site, "fibre", layout), read_npy(path, None), 0

    def blocks() -> Iterator[Block]:
        nonlocal row
        end = row + TURN_S * layout.rate_hz
        while row < end:
            block = Block(0, row, layout.rate_hz, next(pieces))
            row = block.end_row
            yield block

    def as_live(block: Block) -> Iterator[Block]:
        """Short, and just written to memory. That writing is the receiver's work, not counted."""
        nonlocal began
        for first in range(0, len(block.samples), rows := round(layout.rate_hz / _LIVE_HZ)):
            paused = time.process_time()
            samples = block.samples[first : first + rows].copy()
            began += time.process_time() - paused
            yield Block(0, block.first_row + first, layout.rate_hz, samples)

    for _ in sys.stdin:
        began, archive = time.process_time(), None
        if find_spec("tocsin.archive"):  # the release has none
            from tocsin.archive.live import Archive
            from tocsin.faults import ActiveFaults

            archive = Archive(site.state_dir, ActiveFaults())
            archive.arrange(site, pipeline.runners)
        for whole in blocks():
            for block in as_live(whole) if live else [whole]:
                events = pipeline.push(block)
                if archive:
                    archive.add(pipeline, block, events)
        if archive:  # one commit in each turn, as so much live data has
            archive.close(60)
            archive.arrange(site, [])
        print(time.process_time() - began, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2] == "live")
