import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import NS
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.topics.decode import Channel, TopicDecoder

T0 = 1_800_000_000


def decoder(*channels, time_field=None):
    counts = Counter()
    return TopicDecoder(channels, 1.0, counts, time_field=time_field), counts


def test_numbers_and_fields_go_on_a_grid_until_they_are_stale():
    topics, counts = decoder(Channel("a"), Channel("b", "room.levels.1"), Channel("b", "door"))
    arrivals = {
        0: [("a", b" 1.5\n"), ("b", b'{"room": {"levels": [0, "7"]}, "door": "ON"}')],
        1: [("a", b"2"), ("a", b"4"), ("b", b'{"door": false}')],
        2: [("a", b"Infinity"), ("a", b"warm"), ("b", b'{"door": 1, "replay": true}')],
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
    expected = {s: [s, s] for s in [*range(10), *range(-3598, -3590)]} | {4: [3, 4]}
    assert expected.items() <= rows.items() and len(rows) == 20
    assert counts["wild_stamps"] == 3  # and the two that "a" sent before "b" had stepped too


def stamped_rows(topics, seconds, messages):
    """`messages` gives a second's topics, each with its value and the error of its clock."""
    blocks = []
    for second in range(seconds):
        for topic, value, error in messages(second):
            payload = json.dumps({"v": value, "t": T0 + second + error}).encode()
            blocks += topics.push(topic, payload, (T0 + second) * NS)
        blocks += topics.release((T0 + second) * NS)
    return np.vstack([block.samples for block in blocks])


@pytest.mark.parametrize("error", [20, 3600, -3600])
def test_one_wrong_clock_costs_only_its_own_topic(error):
    topics, _ = decoder(Channel("a", "v"), Channel("b", "v"), time_field="t")
    rows = stamped_rows(topics, 60, lambda second: [("b", -1, error), ("a", second, 0)])
    assert set(range(54)) <= set(rows[:, 0].tolist())


def test_a_sensor_that_speaks_once_a_minute_is_held_in_between():
    topics = TopicDecoder([Channel("a", "v")], 1.0, Counter(), TableOptions(stale_s=3600), "t")
    rows = stamped_rows(topics, 150, lambda second: [("a", second, 0)] * (second % 60 == 0))
    assert rows[:140, 0].tolist() == [0] * 60 + [60] * 60 + [120] * 20


def test_an_outage_is_not_filled_with_the_last_reading():
    topics = TopicDecoder([Channel("a")], 1.0, Counter(), TableOptions(stale_s=3600))
    blocks = topics.push("a", b"1", T0 * NS) + topics.release((T0 + 2) * NS)
    topics.resume((T0 + 5) * NS)
    blocks += topics.release((T0 + 6) * NS)
    np.testing.assert_array_equal(joined(blocks).ravel(), [1, 1, np.nan, np.nan, np.nan, 1])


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
