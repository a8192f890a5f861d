import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import Layout
from tocsin_drivers.fibre.optodas import OptoDasDecoder
from tocsin_drivers.receiver import LinkChange

ORIGIN = 1_700_000_000 * 10**9
SAMPLES = np.arange(4000).reshape(100, 40)


def header(**changes):
    fields = {
        "bytesPerPackage": 160,
        "nPackagesPerMessage": 10,
        "nChannels": 40,
        "dataType": "float",
        "dt": 2.5,
        "dtUnit": "ms",
        "dx": 0.5,
        "roiTable": [{"roiStart": 100, "roiEnd": 178, "roiDec": 2}],
    }
    return json.dumps(fields | changes).encode()


def data(first_row, samples=SAMPLES, dtype="<f4", late_ns=0):
    stamp = ORIGIN + first_row * 2_500_000 + late_ns
    return stamp.to_bytes(8, "little") + samples[first_row : first_row + 10].astype(dtype).tobytes()


def decode(messages):
    counts = Counter()
    decoder = OptoDasDecoder(Layout(40, 400), counts)
    return [item for message in messages for item in decoder.push(message)], counts


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("short", "<i2"), ("int", "<i4"), ("long", "<i8"), ("float", "<f4"), ("double", "<f8")],
)
def test_every_type_with_jitter_a_loss_and_data_before_the_header(name, dtype):
    rows = [row for row in range(0, 100, 10) if row != 50]
    messages = [data(row, dtype=dtype, late_ns=row % 30 * 70_000) for row in rows]
    first = header(dataType=name, bytesPerPackage=40 * np.dtype(dtype).itemsize)
    blocks, counts = decode([messages[0], first, *messages])
    assert (blocks[0].start_ns, counts["stray_packets"]) == (ORIGIN, 1)
    expected = SAMPLES.astype(float)
    expected[50:60] = np.nan
    np.testing.assert_array_equal(joined(blocks), expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"nChannels": 20, "bytesPerPackage": 80, "nPackagesPerMessage": 20}, "channels = 20"),
        ({"dt": 5}, "rate_hz = 200"),
        ({"dx": 1}, "spacing_m = 2"),
        ({"roiTable": [{"roiStart": 200, "roiEnd": 278, "roiDec": 2}]}, "now at 100 m"),
        (
            {"roiTable": [{"roiStart": s, "roiEnd": s + 38, "roiDec": 2} for s in (100, 900)]},
            "regions",
        ),
        ({"dataType": "complex"}, "'complex' is missing or unknown"),
    ],
)
def test_a_change_of_geometry_is_a_fault_until_it_is_undone(change, cause):
    # Each change leaves the messages the same size, so only the header can tell.
    items, _ = decode([header(), data(0), header(**change), data(10), header(), data(20)])
    before, fault, recovery, after = items
    assert cause in fault.error
    assert (before.first_row, recovery, after.first_row) == (0, LinkChange(None), 20)


@pytest.mark.parametrize("late_s", [0.01, 0.3, 6, 3600, -0.01, -6, -3600])
@pytest.mark.parametrize("extra", [False, True])
def test_a_wild_stamp_costs_only_its_message(late_s, extra):
    messages = [data(row) for row in range(0, 100, 10)]
    messages[5 : 6 - extra] = [data(50, late_ns=round(late_s * 1e9))]
    blocks, counts = decode([header(), *messages])
    assert ({block.origin_ns for block in blocks}, counts["wild_stamps"]) == ({ORIGIN}, 1)
    expected = SAMPLES.astype(float)
    expected[50 : 50 if extra else 60] = np.nan
    np.testing.assert_array_equal(joined(blocks), expected)


@pytest.mark.parametrize("hours", [1, -1])
def test_a_stepped_clock_keeps_every_message(hours):
    step_ns = hours * 3600 * 10**9
    messages = [data(row, late_ns=step_ns * (row >= 50)) for row in range(0, 100, 10)]
    blocks, counts = decode([header(), *messages])
    assert (blocks[5].start_ns, counts["wild_stamps"]) == (ORIGIN + 125_000_000 + step_ns, 0)
    np.testing.assert_array_equal(np.vstack([block.samples for block in blocks]), SAMPLES)


def test_a_header_as_long_as_a_data_message_is_a_header():
    items, _ = decode([header(), header(dt=5).ljust(len(data(0)))])
    assert "rate_hz" in items[0].error


@given(
    st.binary(max_size=50),
    st.sampled_from(list(json.loads(header()))),
    st.sampled_from([None, 0, -1, "x", [], [1], {}, 1e400]),
)
def test_nonsense_never_crashes_or_becomes_samples(noise, key, value):
    items, counts = decode(
        [noise, b"{" + noise, header(**{key: value}), data(0), header(), data(10)]
    )
    assert counts["packets"] == 6
    np.testing.assert_array_equal(
        joined([i for i in items if not isinstance(i, LinkChange)]), SAMPLES[10:20]
    )


def test_a_present_day_header_gives_the_distance_between_the_channels_that_are_sent():
    region = [{"roiStart": 1000, "roiEnd": 1390, "roiDec": 10}]
    layout = Layout(40, 400, spacing_m=10.213, start_m=1021.3)
    for fields in ({"version": 2, "dx": 10.213}, {"version": 1, "dx": 1.0213}, {"dx": 1.0213}):
        decoder = OptoDasDecoder(layout, Counter())
        assert decoder.push(header(roiTable=region, **fields)) == []
        assert len(decoder.push(data(0))) == 1


@pytest.mark.parametrize(("name", "dtype"), [("short", "<i2"), ("float", "<f4")])
def test_the_stream_is_scaled_as_the_files_are(name, dtype):
    size = 40 * np.dtype(dtype).itemsize
    first = header(dataType=name, bytesPerPackage=size, dataScale=2.5e-4)
    blocks, _ = decode([first, data(0, dtype=dtype)])
    np.testing.assert_allclose(joined(blocks), SAMPLES[:10] * 2.5e-4, rtol=1e-6)
