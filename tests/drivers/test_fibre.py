import socket
import struct
import zlib
from collections import Counter

import numpy as np
import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre import datagrams
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.framing import Deframer, frame
from tocsin_drivers.fibre.packet import Datagrams, encode_packets

LAYOUT = Layout(50, 200)
SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, (400, 50), np.int16)


def packets(origin=10**18, first_row=0, max_bytes=72, samples=SAMPLES):
    return list(encode_packets(Block(origin, first_row, 200, samples), max_bytes))


def assemble(sent, batch=37, layout=LAYOUT, flush=True):
    counts, sent = Counter(), list(sent)
    assembler = Assembler(layout, counts)
    batches = (Datagrams.of(sent[i : i + batch]) for i in range(0, len(sent), batch))
    blocks = [block for i, each in enumerate(batches) for block in assembler.push(each, i / 16)]
    return blocks + (assembler.flush(len(sent)) if flush else []), counts


def test_the_documented_bytes():
    data = struct.pack("<4sBBHIIQq", b"TCS1", 2, 0, 2, 7, 3, 99, 5) + struct.pack("<6f", *range(6))
    blocks, _ = assemble([data])
    assert (blocks[0].origin_ns, blocks[0].first_row) == (5, 99)
    assert joined(blocks)[:, 7:10].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert np.isfinite(joined(blocks)).sum() == 6
    assert frame(data) == cobs.encode(data + struct.pack("<I", zlib.crc32(data))) + b"\0"


@pytest.mark.parametrize("max_bytes", [72, 132, 1400, 60_000])
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_rows_come_back_whole_however_they_were_packed(max_bytes, dtype):
    blocks, _ = assemble(
        packets(first_row=12_347, max_bytes=max_bytes, samples=SAMPLES.astype(dtype))
    )
    assert blocks[0].first_row == 12_347
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_reordered_and_repeated_packets_lose_nothing():
    sent = packets()
    order = np.argsort(np.arange(len(sent)) + np.random.default_rng(1).uniform(0, 60, len(sent)))
    blocks, counts = assemble(
        sent[i] for index in order for i in [index] * (1 + (index % 100 == 0))
    )
    np.testing.assert_array_equal(joined(blocks), SAMPLES)
    assert counts["repeated_packets"] + counts["late_packets"] == 12


def test_a_lost_packet_is_marked_where_it_belonged():
    sent = packets()
    del sent[3 * 100 + 1]
    expected = SAMPLES.astype(float)
    expected[100, 20:40] = np.nan
    np.testing.assert_array_equal(joined(assemble(sent)[0]), expected)


def test_a_channel_range_needs_only_its_own_packets():
    wanted = [data for index, data in enumerate(packets()) if index % 3 < 2 or index < 30]
    blocks, _ = assemble(wanted, layout=Layout(10, 200, skipped=(15, 25)), flush=False)
    np.testing.assert_array_equal(joined(blocks), SAMPLES[:, 15:25])


def test_whole_rows_leave_without_waiting():
    assert assemble(packets(), flush=False)[0][-1].end_row == 400


def test_a_long_buffer_may_come_a_strip_at_a_time():
    assembler, blocks, sent = Assembler(LAYOUT, Counter()), [], packets()
    for buffer in range(4):  # half a second each
        for strip in range(3):
            part = sent[300 * buffer + strip : 300 * (buffer + 1) : 3]
            blocks += assembler.push(Datagrams.of(part), 0.5 * buffer + 0.05 * strip)
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_an_old_row_sent_again_is_no_restart():
    sent = packets()
    blocks, counts = assemble([*sent[:1000], *sent[30:36], *sent[1000:]])
    assert (counts["restarts"], counts["stray_packets"]) == (0, 6)
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_the_types_may_be_mixed_within_a_row():
    pairs = zip(
        packets(max_bytes=72), packets(max_bytes=112, samples=SAMPLES.astype("f4")), strict=True
    )
    blocks, _ = assemble(pair[index % 7 == 0] for index, pair in enumerate(pairs))
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_a_tall_narrow_packet_cannot_claim_gigabytes():
    packet = struct.pack("<4sBBHIIQq", b"TCS1", 1, 0, 30_000, 0, 1, 0, 10**18) + bytes(60_000)
    blocks, counts = assemble([packet], layout=Layout(200_000, 20))
    assert (blocks, counts["malformed_packets"]) == ([], 1)


@pytest.mark.parametrize("at_once", [True, False])
def test_the_inbox_takes_whatever_is_waiting(monkeypatch, at_once):
    if not at_once:
        monkeypatch.setattr(datagrams, "_RECVMMSG", None)
    sender, receiver = socket.socketpair(type=socket.SOCK_DGRAM)
    with sender, receiver:
        receiver.setblocking(False)
        reader, sent = datagrams.BatchReader(), [b"one", b"", bytes(range(256)) * 255]
        assert not len(reader.drain(receiver).lengths)
        for datagram in sent:
            sender.send(datagram)
        got = reader.drain(receiver)
    assert [
        bytes(slot[:length]) for slot, length in zip(got.slots, got.lengths, strict=True)
    ] == sent


@pytest.mark.parametrize("origin", [10**18 + 5 * 10**9, 10**17, 10**18])
def test_a_restarted_sender_is_followed_from_its_first_packet(origin):
    before, after = packets(), packets(origin)
    blocks, counts = assemble([*before[:-1], *after[:200], before[-1], *after[200:]])
    restart = [block.first_row for block in blocks].index(0, 1)
    assert (counts["restarts"], blocks[restart].origin_ns) == (1, origin)
    np.testing.assert_array_equal(joined(blocks[restart:]), SAMPLES)


@pytest.mark.parametrize(
    ("header", "count"),
    [
        ((b"TCS2", 1, 0, 1, 0, 2, 0, 10**18), "malformed_packets"),
        ((b"TCS1", 3, 0, 1, 0, 2, 0, 10**18), "malformed_packets"),
        ((b"TCS1", 1, 0, 65_535, 0, 2**32 - 1, 0, 10**18), "malformed_packets"),
        ((b"TCS1", 1, 0, 1, 0, 2, 2**64 - 1, 10**18), "malformed_packets"),
        ((b"TCS1", 1, 0, 1, 49, 2, 0, 10**18), "packets_beyond_channels"),
        ((b"TCS1", 1, 0, 1, 0, 2, 10**7, 10**18), "stray_packets"),
        ((b"TCS1", 1, 0, 1, 0, 2, 0, 77), "stray_packets"),
    ],
)
def test_one_bad_packet_is_counted_and_moves_nothing(header, count):
    sent = packets()
    sent.insert(500, struct.pack("<4sBBHIIQq", *header) + bytes(4))
    blocks, counts = assemble(sent)
    assert counts[count] == 1
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


@given(
    st.lists(st.tuples(st.integers(0, 299), st.integers(0, 31), st.integers(0, 255)), max_size=9)
)
def test_mutated_headers_never_crash_or_stop_the_stream(mutations):
    sent = [bytearray(data) for data in packets()]
    for packet, place, value in mutations:
        sent[packet][place] = value
    blocks, counts = assemble(map(bytes, sent))
    assert counts["packets"] == len(sent)
    np.testing.assert_array_equal(blocks[-1].samples[-1], SAMPLES[-1])


@given(st.integers(1, 300), st.binary(min_size=1, max_size=200))
def test_line_noise_costs_only_the_frame_that_it_hits(piece, noise):
    sent = packets()[:6]
    frames = list(map(frame, sent))
    line = b"".join(frames[:2]) + frames[2][:30] + noise + b"".join([frames[2][30:], *frames[3:]])
    counts = Counter()
    deframer = Deframer(counts)
    received = [
        p for at in range(0, len(line), piece) for p in deframer.push(line[at : at + piece])
    ]
    assert received == sent[:2] + sent[3:]
    assert counts["corrupt_packets"] >= 1
