from collections import Counter

import can
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.writer import Writer

from tocsin_drivers.block import Block, Layout, Silence
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.capture import messages
from tocsin_drivers.capture.messages import Preface
from tocsin_drivers.capture.reader import read_frames, read_preface, read_samples
from tocsin_drivers.capture.writer import CaptureWriter
from tocsin_drivers.errors import InputError

LAYOUT = Layout(6, 100.0, spacing_m=2.5, skipped=(2, 1))
PREFACE = Preface("lab", {"a b": LAYOUT}, (5, 1), ("fence",), {"calibrations/fence.npz": b"PK"})
FRAMES = Frames.of(
    [
        can.Message(1.5, 0x101, False, data=b"abc"),
        can.Message(2.5, 0x1ABCDEF0, True, is_fd=True, data=bytes(range(48))),
    ]
)


def blocks():
    rng = np.random.default_rng(0)
    for index, kind in enumerate([np.int16, np.float32, np.float64] * 3):
        samples = (100 * rng.standard_normal((20, 6))).astype(kind)
        if kind != np.int16:
            samples[3, 4] = np.nan
        yield Block(10**18, 20 * index, 100.0, samples)


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """Its path, and its size when each block had been made safe."""
    path = tmp_path_factory.mktemp("capture") / "whole.mcap"
    writer, sizes = CaptureWriter(path, PREFACE), []
    writer.write("a b", FRAMES)
    for block in blocks():
        writer.write("a b", block)
        writer.sync()
        sizes.append(path.stat().st_size)
    writer.write("a b", Silence("unplugged"))
    promised = writer.size
    writer.close()
    assert path.stat().st_size <= promised
    return path, sizes


def read(path, layout=LAYOUT):
    counts = Counter()
    return list(read_samples(path, "a b", layout, counts)), counts


def same(one, other):
    alike = (one.start_ns, one.samples.dtype) == (other.start_ns, other.samples.dtype)
    return alike and np.array_equal(one.samples, other.samples, equal_nan=True)


def test_everything_comes_back_exactly(capture):
    path, _ = capture
    (*found, silence), counts = read(path)
    assert len(found) == 9 and all(map(same, found, blocks())) and not counts
    assert silence == Silence("unplugged") and read_preface(path) == PREFACE
    (frames,) = read_frames(path, "a b", counts)
    assert all(a.equals(b) for a, b in zip(frames.messages(), FRAMES.messages(), strict=True))


def test_a_narrower_range_is_cut_out_and_other_geometry_refused(capture):
    path, _ = capture
    narrow = read(path, Layout(2, 100.0, spacing_m=2.5, skipped=(3, 4)))[0][0]
    assert np.array_equal(narrow.samples, next(blocks()).samples[:, 1:3])
    with pytest.raises(InputError, match=r"set channel_range = \[2, 7\]"):
        read(path, Layout(9, 100.0, spacing_m=2.5))
    with pytest.raises(InputError, match="recorded with channels = 9, rate_hz = 100"):
        read(path, Layout(9, 50.0, spacing_m=2.5))


@pytest.mark.parametrize("tail", [b"", bytes(4096)])
def test_a_cut_anywhere_keeps_every_block_that_was_synced(capture, tmp_path, tail):
    path, sizes = capture
    for cut in range(sizes[0], sizes[-1], 37):
        (tmp_path / "cut.mcap").write_bytes(path.read_bytes()[:cut] + tail)
        found, counts = read(tmp_path / "cut.mcap")
        assert len(found) >= sum(size <= cut for size in sizes) and counts["cut_captures"] == 1
        assert all(map(same, found, blocks()))


@given(
    st.lists(
        st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=8)), min_size=1, max_size=4
    )
)
def test_mutated_bytes_are_counted_or_refused_and_never_become_samples(capture, changes):
    path, _ = capture
    content = bytearray(path.read_bytes())
    for share, noise in changes:
        at = int(share * len(content))
        content[at : at + len(noise)] = noise
    (mutated := path.with_name("mutated.mcap")).write_bytes(content)
    try:
        items, counts = read(mutated)
    except InputError:
        return
    found = [item for item in items if isinstance(item, Block)]
    assert all(any(same(block, each) for each in blocks()) for block in found)
    assert len(found) == 9 or counts


def test_other_files_are_refused_by_name(tmp_path, monkeypatch):
    (tmp_path / "text.mcap").write_text("time,value\n1,2\n")
    foreign = Writer(str(tmp_path / "robot.mcap"))
    foreign.start()
    foreign.finish()
    with monkeypatch.context() as later:
        later.setattr(messages, "FORMAT", 2)
        CaptureWriter(tmp_path / "newer.mcap", PREFACE).close()
    for name, cause in (
        ("text", "not an MCAP"),
        ("robot", "not one that Tocsin"),
        ("newer", "version 2"),
    ):
        with pytest.raises(InputError, match=f"{name}.mcap: .*{cause}"):
            read_preface(tmp_path / f"{name}.mcap")
