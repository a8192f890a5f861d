"""What a header may do to a stream, with a clock that runs as it would live."""

import tracemalloc
from collections import Counter, defaultdict

import numpy as np
import pytest

from tests.support import joined
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.packet import HEADER, MAGIC, Datagrams, encode_packets

RATE, ORIGIN, OTHER = 200, 10**18, 10**17
LAYOUT = Layout(50, RATE)
SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, (8 * RATE, 50), np.int16)


def flow(first, end, every=2, origin=ORIGIN, shift=0, max_bytes=72):
    """Packets, each with the row at whose time it comes."""
    return [
        (row + every, packet)
        for row in range(first, end, every)
        for packet in encode_packets(
            Block(origin, row + shift, RATE, SAMPLES[row : row + every]), max_bytes
        )
    ]


def stray(row, rows=1, channels=1, origin=ORIGIN):
    return HEADER.pack(MAGIC, 1, 0, rows, 0, channels, row, origin) + bytes(2 * rows * channels)


def receive(timed, layout=LAYOUT):
    """As a receiver does, flushing when idle. Gives the blocks, when each left, and the counts."""
    arrivals, counts, left, idle = defaultdict(list), Counter(), [], 0
    for tick, packet in timed:
        arrivals[tick].append(packet)
    assembler = Assembler(layout, counts)
    for tick in range(max(arrivals) + 3 * RATE):
        idle = 0 if tick in arrivals else idle + 1
        if not idle:
            left += [(b, tick) for b in assembler.push(Datagrams.of(arrivals[tick]), tick / RATE)]
        elif idle % (RATE // 4) == 0:
            left += [(block, tick) for block in assembler.flush(tick / RATE)]
    return [block for block, _ in left], np.array([tick for _, tick in left]), counts


STRAYS = {
    "tall and narrow": [(401, stray(400, rows=30_000))],
    "tall, far ahead": [(401, stray(100_000, rows=30_000))],
    "three tall ones": [(401, stray(400 + 30_000 * i, rows=30_000)) for i in range(3)],
    "another stream": [(401, stray(i, channels=50, origin=OTHER)) for i in range(10)],
    "a heavy burst": [(401, stray(600 * i, 600, 50, OTHER)) for i in range(5)],
    "a jump": [(401, stray(10**6 + i, channels=50)) for i in range(10)],
    "a ratchet": [(401, stray(400 + 180 * i, channels=50)) for i in range(1, 30)],
    "a slow ratchet": [(401 + 60 * i, stray(580 + 180 * i, channels=50)) for i in range(12)],
    "always just ahead": [(tick, stray(tick + 180)) for tick in range(401, 1200, 20)],
    "a second sender": flow(300, 1200, origin=OTHER),
}


@pytest.mark.parametrize("every", [2, 100])  # the second is silent for half a second at a time
@pytest.mark.parametrize("name", STRAYS)
def test_strays_neither_move_nor_delay_a_flowing_stream(name, every):
    blocks, left_at, counts = receive(flow(0, len(SAMPLES), every) + STRAYS[name])
    assert (counts["restarts"], counts["late_packets"]) == (0, 0)
    table = joined(blocks)
    assert ((table == SAMPLES) | (table == 0)).all()  # a stray within reach is taken at its word
    assert np.mean(table == SAMPLES) > 0.995
    assert max(left_at - [block.end_row for block in blocks]) <= every + 0.3 * RATE


@pytest.mark.parametrize("burst", [False, True])
@pytest.mark.parametrize("change", [{"origin": OTHER}, {"shift": 10**6}, {"shift": -800}])
def test_a_true_restart_or_jump_is_followed_at_once_and_whole(change, burst):
    after = flow(800, 1000 if burst else 1600, **change)
    after = [(802, packet) for _, packet in after] if burst else after
    noise = [(tick, stray(0, origin=tick)) for tick in range(801, 850, 4)]
    blocks, left_at, _ = receive(flow(0, 800) + after + noise)
    table = np.vstack([block.samples for block in blocks])
    np.testing.assert_array_equal(table, SAMPLES[: 1000 if burst else 1600])
    assert np.diff(left_at).max() <= 0.55 * RATE


@pytest.mark.parametrize("origin", [ORIGIN, OTHER])
def test_a_trickle_that_came_first_gives_way_to_the_true_stream(origin):
    trickle = [(tick, stray(10**6 + tick, origin=origin)) for tick in range(0, 1600, 10)]
    blocks, _, _ = receive(trickle + flow(400, 1600))
    true = [block for block in blocks if block.first_row < 10**6]
    np.testing.assert_array_equal(joined(true)[:1200], SAMPLES[400:])


def test_a_tall_packet_that_comes_first_does_not_keep_the_stream_out():
    blocks, left_at, _ = receive([(0, stray(0, rows=30_000)), *flow(0, 1600)])
    whole = [block for block in blocks if block.end_row == 1600][-1]
    np.testing.assert_array_equal(whole.samples[-1, 1:], SAMPLES[-1, 1:])
    assert np.diff(left_at, prepend=0).max() <= RATE


def test_a_sender_may_change_to_tall_packets():
    blocks, _, _ = receive(flow(0, 400) + flow(400, 1600, every=400, max_bytes=60_000))
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


@pytest.mark.parametrize("channels", [25, 10, 1])
def test_the_rest_goes_on_when_most_channels_stop(channels):
    rest = Block(ORIGIN, 0, RATE, SAMPLES[:, :channels])
    narrow = [(row + 1, *encode_packets(rest.rows(row, row + 1))) for row in range(400, 1600)]
    blocks, left_at, _ = receive(flow(0, 400) + narrow)
    np.testing.assert_array_equal(joined(blocks)[:, :channels], SAMPLES[:, :channels])
    assert left_at[-1] - blocks[-1].end_row <= 0.3 * RATE


def test_steady_loss_delays_rows_by_a_quarter_of_a_second():
    sent = flow(0, 1600)
    kept = np.random.default_rng(0).random(len(sent)) > 0.05
    blocks, left_at, counts = receive([each for each, keep in zip(sent, kept, strict=True) if keep])
    assert counts["late_packets"] == counts["stray_packets"] == 0
    delays = (left_at - [block.end_row for block in blocks])[left_at <= 1600]  # while it flows
    assert len(delays) > 150 and max(delays) <= 0.3 * RATE


def test_held_packets_cost_their_own_bytes_and_no_more_than_a_limit():
    assembler = Assembler(LAYOUT, Counter())
    assembler.push(Datagrams.of([stray(0)]), 0)
    small = Datagrams.of([bytes(65_000), *(stray(i, origin=OTHER) for i in range(200))])
    large = Datagrams.of([stray(10**6, 600, 50)] * 100)
    tracemalloc.start()
    assembler.push(small, 0)
    after_small = tracemalloc.get_traced_memory()[0]
    for _ in range(20):
        assembler.push(large, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert after_small < 100_000
    assert peak < 40 * 2**20
