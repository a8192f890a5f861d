"""Random and mutated bytes into every decoder: counted or refused, and never a crash."""

import gzip
import io
import json
import tracemalloc
from collections import Counter
from contextlib import contextmanager

import can
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.drivers import test_optodas as optodas
from tests.drivers.test_can_decoding import MIXED_DBC, ORIGIN, PIR
from tests.drivers.test_fibre import LAYOUT, SAMPLES, packets
from tocsin_drivers.block import LATEST_NS, NS, Block, Layout
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.dbc import choose_channels, load_dbc
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.canbus.logs import read_logs
from tocsin_drivers.canbus.writing import write_log
from tocsin_drivers.errors import InputError
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.framing import Deframer, frame
from tocsin_drivers.fibre.optodas import OptoDasDecoder
from tocsin_drivers.fibre.packet import HEADER, MAGIC, Datagrams
from tocsin_drivers.simulate.room import Room, module_frames
from tocsin_drivers.tables import read_tables, table_layout

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # numpy's overflows
MOST_BYTES = 48 * 2**20
TOKENS = [b"", b"\0", b"\xff" * 4, b"-", b"9" * 11, b"\n", b",", b'"', b"#", b"1e999", b"nan"]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 127) | st.integers(0, 2**16),  # headers come first
        st.sampled_from([0, 1, 1, 4, 2**16]),
        st.sampled_from(TOKENS) | st.binary(min_size=1, max_size=40),
    ),
    min_size=1,
    max_size=4,
)


def mutated(content, edits):
    content = bytearray(content)
    for at, removed, inserted in edits:
        at %= len(content) + 1
        content[at : at + removed] = inserted
    return bytes(content)


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def rows_of(blocks, channels):
    """How many rows they hold. Each block must be one that the engine can take."""
    rows = 0
    for block in blocks:
        assert block.samples.shape[1] == channels and len(block.samples)
        assert block.samples.dtype in (np.int16, np.float32, np.float64)
        assert 0 <= block.start_ns < 1.1 * LATEST_NS
        rows += len(block.samples)
    return rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bytes")
    for suffix in (".log", ".asc", ".csv", ".blf"):
        write_log(folder / f"good{suffix}", [module_frames(Room().draw(10), 0, ORIGIN)])
    (folder / "good.log.gz").write_bytes(gzip.compress((folder / "good.log").read_bytes(), mtime=0))
    (folder / "mixed.dbc").write_text(MIXED_DBC)
    # Compile now, or the compiler's memory would be counted.
    list(read_logs([folder / "good.log"], PIR, 100, Counter()))
    Assembler(LAYOUT, Counter())
    return folder


@st.composite
def plausible_packets(draw):
    """A few that pass every check of a lone packet, as random bytes never would."""
    kind, rows = draw(st.integers(1, 2)), draw(st.sampled_from([1, 7, 300, 16_000]))
    channels = draw(st.integers(1, min(50, 16_000 // rows)))
    row = draw(st.integers(0, 900) | st.integers(0, 2**38))
    step = draw(st.sampled_from([0, 1, 190, rows, 5 * rows]))
    origin = draw(st.sampled_from([10**18, 10**18, 0, LATEST_NS // 2]))
    return [
        HEADER.pack(MAGIC, kind, 0, rows, 0, channels, row + step * index, origin)
        + b"\xff" * (2 * kind * rows * channels)
        for index in range(draw(st.integers(1, 5)))
    ]


NOISE = st.lists(st.binary(max_size=80) | EDITS.map(lambda e: mutated(packets()[0], e)), max_size=3)
LONG_STREAM = packets(max_bytes=1032, samples=np.tile(SAMPLES, (3, 1)))


@settings(max_examples=40)
@given(st.dictionaries(st.integers(0, 39), plausible_packets() | NOISE, max_size=6))
@pytest.mark.slow
def test_fibre_packets(folder, intruders):
    counts, blocks = Counter(), []
    with little_memory():
        assembler = Assembler(LAYOUT, counts)
        for index, packet in enumerate(LONG_STREAM):
            blocks += assembler.push(Datagrams.of([*intruders.get(index, []), packet]), index / 20)
        blocks += assembler.flush(6.3)
    assert counts["packets"] == len(LONG_STREAM) + sum(map(len, intruders.values()))
    assert rows_of(blocks, 50)
    last = [block for block in blocks if (block.origin_ns, block.end_row) == (10**18, 1200)][-1]
    np.testing.assert_array_equal(last.samples[-1], SAMPLES[-1])


@given(EDITS, st.integers(1, 500))
def test_serial_frames(edits, piece):
    sent, counts = packets()[:20], Counter()
    line = mutated(b"".join(map(frame, sent[:-1])), edits) + b"\0" + frame(sent[-1])
    deframer = Deframer(counts)
    got = [p for at in range(0, len(line), piece) for p in deframer.push(line[at : at + piece])]
    assert set(got) <= set(sent) and got[-1] == sent[-1]
    assert len(got) + counts["corrupt_packets"] == len(list(filter(None, line.split(b"\0"))))


def test_a_serial_line_that_never_ends_a_frame():
    counts = Counter()
    deframer = Deframer(counts)
    with little_memory():
        assert not any(deframer.push(b"\x01" * 2**20) for _ in range(100))
    assert (deframer.push(b"\0" + frame(b"next")), counts["corrupt_packets"]) == ([b"next"], 1)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.fixed_dictionaries(dict.fromkeys(["roiStart", "roiEnd", "roiDec"], inner | st.just(2)))
    ),
    max_leaves=5,
)
FIELDS = st.sampled_from([*json.loads(optodas.header()), "dxUnit"])


@settings(max_examples=60)
@given(st.dictionaries(FIELDS, JSON, max_size=2), st.integers(0, 4), EDITS)
@example({"roiTable": [{"roiStart": float("inf"), "roiEnd": 0, "roiDec": 2}]}, 4, [(0, 0, b"x")])
def test_optodas_messages(changes, which, edits):
    messages = [optodas.header(), *map(optodas.data, range(0, 40, 10))]
    messages[which] = mutated(messages[which], edits)
    messages += [optodas.header(), *map(optodas.data, range(40, 100, 10))]
    counts = Counter()
    decoder = OptoDasDecoder(Layout(40, 400, start_m=50), counts)
    with little_memory():
        items = [i for each in (optodas.header(**changes), *messages) for i in decoder.push(each)]
    blocks = [item for item in items if isinstance(item, Block)]
    assert counts["packets"] == 13 and rows_of(blocks, 40) >= 60
    np.testing.assert_array_equal(blocks[-1].samples, optodas.SAMPLES[90:])


MESSAGES = st.builds(
    can.Message,
    timestamp=st.floats() | st.floats(-3, 3).map(lambda offset: ORIGIN / NS + offset),
    arbitration_id=st.sampled_from([0x101, 0x102, 352, 16, 17]) | st.integers(0, 2**29 - 1),
    is_extended_id=st.sampled_from([False, False, True]),
    is_remote_frame=st.sampled_from([False] * 5 + [True]),
    is_error_frame=st.sampled_from([False] * 5 + [True]),
    data=st.binary(min_size=8, max_size=8) | st.binary(max_size=70),
)


@settings(max_examples=60)
@given(st.lists(st.lists(MESSAGES, max_size=12), max_size=4), st.sampled_from([0, 16]))
def test_can_frames(folder, batches, modulus):
    counts, pir = Counter(), Room().draw(300)
    mixed = Decoder(choose_channels(load_dbc(folder / "mixed.dbc"), ["*"]), Counter())
    decoder, aligner = Decoder(PIR, counts), Aligner([modulus] * 8, 100, counts)
    blocks = []
    with little_memory():
        for frames in map(Frames.of, batches):
            assert len(mixed.decode(frames)) <= 3 * len(frames)
            blocks += aligner.push(decoder.decode(frames))
    blocks += aligner.push(decoder.decode(module_frames(pir, 0, ORIGIN))) + aligner.flush()
    assert counts["frames"] == sum(map(len, batches)) + pir.size
    assert sum(len(block.samples) for block in blocks if block.samples.shape[1] == 8) >= 100
    assert any((block.samples[:, 7] == pir[-1, 7]).any() for block in blocks[-2:])


@settings(max_examples=60)
@pytest.mark.parametrize("suffix", [".log", ".log.gz", ".asc", ".csv", ".blf"])
@given(edits=EDITS)
@example(edits=[(4, 1, b"")])
def test_can_logs(folder, suffix, edits):
    path, counts = folder / f"bad{suffix}", Counter()
    path.write_bytes(mutated((folder / f"good{suffix}").read_bytes(), edits))
    with little_memory():
        try:
            rows_of(read_logs([path], PIR, 100, counts), 8)
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
        else:
            assert counts["frames"]


def test_a_log_of_sparse_frames_is_never_spread_out_whole(folder):
    lines = (f"({0.9 * i:.6f}) can0 101#0B028403800038B3\n" for i in range(20_000))
    (folder / "sparse.log").write_text("".join(lines))
    with little_memory():
        assert rows_of(read_logs([folder / "sparse.log"], PIR, 100, Counter()), 8) > 1_700_000


def npy(order="C", version=(1, 0)):
    file = io.BytesIO()
    np.lib.format.write_array(file, np.ones((20, 3), "f4", order), version)
    return file.getvalue()


def assert_read_or_refused(path):
    """As a `file` source does, taking the channels from the table itself."""
    with little_memory():
        try:
            channels = table_layout(path).channels
            assert 0 < channels <= 10_000
            assert rows_of(read_tables([path], Layout(channels, 10)), channels)
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            assert "MemoryError" not in str(error) and "allocate" not in str(error)


@settings(max_examples=60)
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.npy", npy()),
        ("t.npy", npy("F", (2, 0))),
        ("t.csv", b"a,b,c\n" + b"1,2.5,-3e2\n" * 20),
        ("t.csv", "1;;3\r\n".encode("utf-16") * 20),
    ],
    ids=["npy", "npy by column", "csv", "utf-16 csv"],
)
@given(edits=EDITS, packed=st.booleans())
@example(edits=[(8, 4, b"\xff" * 4)], packed=False)
def test_tables(folder, name, content, edits, packed):
    content = mutated(content, edits)
    (folder / name).write_bytes(gzip.compress(content) if packed else content)
    assert_read_or_refused(folder / name)


SIZES = st.sampled_from([-(10**9), -1, 0, 1, 3, 10**5, 2 * 10**6, 10**9, 2**70])


@settings(max_examples=200)
@given(SIZES, SIZES, st.booleans())
def test_a_table_of_any_claimed_shape(folder, rows, channels, by_column):
    with (folder / "t.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": by_column, "shape": (rows, channels)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(72))
    assert_read_or_refused(folder / "t.npy")
