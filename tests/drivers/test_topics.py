import json
from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import NS
from tocsin_drivers.topics.decode import Channel, TopicDecoder

T0 = 1_800_000_000


def decoder(*channels, time_field=None):
    counts = Counter()
    return TopicDecoder(channels, 1.0, counts, 2.5, "mean", time_field), counts


def test_numbers_and_fields_go_on_a_grid_until_they_are_stale():
    topics, counts = decoder(Channel("a"), Channel("b", "room.levels.1"), Channel("b", "door"))
    arrivals = {
        0: [("a", b" 1.5\n"), ("b", b'{"room": {"levels": [0, "7"]}, "door": "ON"}')],
        1: [("a", b"2"), ("a", b"4"), ("b", b'{"door": false}')],
        2: [("a", b"NaN"), ("a", b"warm"), ("b", b'{"door": 1, "replay": true}')],
        5: [("a", b"true")],
    }
    blocks = []
    for second in range(7):
        blocks += topics.release((T0 + second) * NS)
        for topic, payload in arrivals.get(second, ()):
            blocks += topics.push(topic, payload, (T0 + second) * NS)
    nan = np.nan
    expected = [[1.5, 7, 1], [3, 7, 0], [4, 7, 0], [4, nan, 0], [nan] * 3, [1, nan, nan]]
    np.testing.assert_array_equal(joined(blocks), expected)
    assert (counts["malformed_messages"], counts["replayed_messages"]) == (3, 1)


def test_their_own_times_are_followed_but_not_one_wild_one():
    topics, counts = decoder(Channel("a", "v"), Channel("b", "v"), time_field="t")
    blocks = []
    for second in [*range(10), *range(-3600, -3590)]:
        for topic in "ab":
            wild = 10**6 * (second == 4 and topic == "a")
            blocks += topics.push(
                topic, json.dumps({"v": second, "t": T0 + second + wild}).encode(), 0
            )
            blocks += topics.release(0)
    blocks += topics.flush()
    rows = {
        block.time_ns(i) // NS - T0: row.tolist()
        for block in blocks
        for i, row in enumerate(block.samples)
    }
    assert rows == {s: [s, s] for s in [*range(10), *range(-3600, -3590)]} | {4: [3, 4]}
    assert counts["wild_stamps"] == 1


JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=30),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("vt0"), inner),
    max_leaves=6,
)


@given(
    st.lists(st.binary(max_size=40) | JSON.map(lambda each: json.dumps(each).encode()), max_size=20)
)
def test_any_payload_is_counted_and_never_a_crash(payloads):
    for field, time_field in ((None, None), ("v.0", None), ("v", "t")):
        topics, counts = decoder(Channel("a", field), time_field=time_field)
        blocks = [
            b
            for n, each in enumerate(payloads)
            for b in topics.push("a", each, (T0 + n) * NS) + topics.release((T0 + n) * NS)
        ]
        assert counts["messages"] == len(payloads)
        assert sum(len(block.samples) for block in blocks + topics.flush()) < 1000
