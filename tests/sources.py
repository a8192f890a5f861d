"""Sources as a site file gives them, and what they read from recordings."""

from collections import Counter

from tests.support import joined
from tocsin.site.load import parse_site


def source_of(folder, **keys):
    detectors = {"d": {"type": "aca", "source": "s"}}
    site = parse_site({"site": "lab", "sources": {"s": keys}, "detectors": detectors}, folder)
    return site.sources["s"]


class Replayed:
    """All that a source of these keys reads from some files."""

    def __init__(self, *paths, **keys):
        source, self.counts = source_of(paths[0].parent, **keys), Counter()
        self.layout = source.layout(paths[0])
        self.blocks = list(source.read(paths, self.layout, self.counts, lambda count: None))

    @property
    def rows(self):
        assert len({block.origin_ns for block in self.blocks}) == 1
        return joined(self.blocks)


def write_dbc(path, *messages, more=""):
    """Each message is its name, id, period in milliseconds or 0, and signals as a DBC has them."""
    text, cycles = 'VERSION ""\nBU_: N\n', 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;\n'
    for name, number, cycle_ms, *signals in messages:
        number |= (number >= 2**11) << 31
        text += f"BO_ {number} {name}: 8 N\n" + "".join(f' SG_ {s} "" N\n' for s in signals)
        cycles += f'BA_ "GenMsgCycleTime" BO_ {number} {cycle_ms};\n' * bool(cycle_ms)
    path.write_text(text + cycles + more)
    return path


def write_candump(path, frames):
    """Each frame is its time in seconds, its id, and its data as one little-endian number."""
    path.write_text(
        "".join(
            f"({1_800_000_000 + time_s:.6f}) can0 {number:0{8 if number >= 2**11 else 3}X}"
            f"#{data.to_bytes(8, 'little').hex()}\n"
            for time_s, number, data in sorted(frames)
        )
    )
    return path
