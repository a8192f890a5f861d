from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.decode import READING

ORIGIN = 1_700_000_000 * 10**9
MS = 1_000_000


def sent(rows=1000, modules=4, ppm=0.0):
    """Readings whose value is their sample number, so that a misplaced one shows."""
    readings = np.zeros((rows, modules), READING)
    row, module = np.mgrid[:rows, :modules]
    period = 10 * MS * (1 + 1e-6 * ppm * np.linspace(-1, 1, modules))
    readings["stamp_ns"] = ORIGIN + (row * period).astype(int) + module * MS
    readings["channel"], readings["value"] = module, row
    readings["counter"] = (row + 5 * module) % 16
    return readings


def arrived(readings):
    readings = readings.ravel()
    return readings[np.argsort(readings["stamp_ns"], kind="stable")]


def align(readings, modulus=16, batch=7, bulk=False):
    counts = Counter()
    aligner = Aligner([modulus] * 4, 100, counts, bulk=bulk)
    batches = (readings[start : start + batch] for start in range(0, len(readings), batch))
    return [block for part in batches for block in aligner.push(part)] + aligner.finish(), counts


def timed_rows(blocks):
    return [(b.time_ns(i), row.tobytes()) for b in blocks for i, row in enumerate(b.samples)]


def perfect(rows=1000):
    return np.repeat(np.arange(float(rows))[:, None], 4, axis=1)


@pytest.mark.parametrize("modulus", [16, 0])
@pytest.mark.parametrize("lost", [1, 2, 7, 15, 17, 40])
def test_lost_frames_leave_holes_in_the_right_place(modulus, lost):
    keep = np.ones((1000, 4), bool)
    keep[300 : 300 + lost, 2] = False
    blocks, _ = align(arrived(sent()[keep]), modulus)
    np.testing.assert_array_equal(joined(blocks), np.where(keep, perfect(), np.nan))


def test_a_loss_that_the_counter_cannot_show_is_put_right_by_the_stamps():
    keep = np.ones((1000, 4), bool)
    keep[300:316, 2] = False
    table = joined(align(arrived(sent()[keep]))[0])
    assert np.all((table == perfect()) | np.isnan(table))
    assert not np.isnan(table[420:]).any()


def test_repeated_frames_are_counted_once():
    readings = sent()
    again = readings[100:900:50, 1].copy()
    again["stamp_ns"] += np.resize([MS // 5, 25 * MS], len(again))
    blocks, counts = align(arrived(np.concatenate([readings.ravel(), again])))
    np.testing.assert_array_equal(joined(blocks), perfect())
    assert counts["repeated_frames"] + counts["late_frames"] == len(again)


def test_late_and_overtaken_frames_find_their_rows():
    readings = sent()
    delays = np.random.default_rng(0).choice([0, 0, 0, 4 * MS, 14 * MS, 35 * MS], (990, 4))
    readings["stamp_ns"][10:] += delays
    blocks, _ = align(arrived(readings))
    np.testing.assert_array_equal(joined(blocks), perfect())


def test_a_stalled_reader_that_catches_up_loses_nothing():
    readings = arrived(sent())
    stalled = slice(1200, 1400)  # half a second, all stamped when it ends
    readings["stamp_ns"][stalled] = readings["stamp_ns"][stalled.stop]
    np.testing.assert_array_equal(joined(align(readings)[0]), perfect())


def test_an_adapter_that_stamps_in_bunches_needs_no_counter():
    readings = arrived(sent())
    readings["stamp_ns"] += -(readings["stamp_ns"] - ORIGIN - 5 * MS) % (30 * MS)
    table = joined(align(readings, modulus=0)[0])
    assert np.all(np.diff(table[200:-5], axis=0) == 1)


@pytest.mark.parametrize("modulus", [16, 0])
def test_drifting_clocks_stay_within_a_sample_and_leave_no_holes(modulus):
    blocks, counts = align(arrived(sent(30_000, ppm=500)), modulus, batch=5000, bulk=True)
    table = joined(blocks)[:29_900]
    taken_at = table * (1 + 500e-6 * np.linspace(-1, 1, 4)) + np.arange(4) / 10
    assert np.abs(taken_at - np.arange(len(table))[:, None]).max() < 1
    assert counts["clock_slips"] == pytest.approx(40, abs=3)


def test_a_module_that_restarts_its_counter_comes_back():
    readings = sent()
    readings["counter"][500:, 1] = (readings["counter"][500:, 1] + 7) % 16
    np.testing.assert_array_equal(joined(align(arrived(readings))[0])[650:], perfect()[650:])


@pytest.mark.parametrize("batch", [1, 7, 5000])
def test_one_wild_stamp_moves_nothing(batch):
    readings = arrived(sent())
    readings["stamp_ns"][2001] += 6000 * MS
    blocks, counts = align(readings, batch=batch)
    assert np.isnan(joined(blocks)).sum() == counts["wild_stamps"] == 1
    assert len(joined(blocks)) == 1000


@pytest.mark.parametrize("hours", [1, -1])
def test_a_stepped_clock_starts_a_new_stream_with_every_sample(hours):
    readings = arrived(sent())
    readings["stamp_ns"][2000:] += hours * 3_600_000 * MS
    blocks, _ = align(readings)
    assert len({block.origin_ns for block in blocks}) == 2
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), perfect())


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([0, 4, 16, 256]))
def test_batching_and_compiling_change_nothing(seed, batch, modulus):
    rng = np.random.default_rng(seed)
    readings = sent(400, ppm=5000).ravel()
    readings["stamp_ns"] += (rng.pareto(1.2, len(readings)) * MS).astype(int)
    readings["counter"][rng.integers(len(readings), size=10)] = 3
    readings = arrived(rng.choice(readings, len(readings)))

    whole = align(readings, modulus, batch=10_000, bulk=True)[0]
    assert timed_rows(align(readings, modulus, batch)[0]) == timed_rows(whole)


@settings(max_examples=150)
@given(
    absences=st.lists(
        st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2, 150, 299]), st.integers(1, 500)),
        max_size=8,
    ),
    batch=st.integers(1, 300),
    modulus=st.sampled_from([0, 16]),
)
def test_whichever_modules_come_and_go_every_frame_is_used_or_counted(absences, batch, modulus):
    keep = np.ones((500, 4), bool)
    for module, first, length in absences:
        keep[first : first + length, module] = False
    readings = arrived(sent(500)[keep])
    whole, _ = align(readings, modulus, batch=10_000, bulk=True)
    blocks, counts = align(readings, modulus, batch)
    assert timed_rows(blocks) == timed_rows(whole)
    used = sum(np.isfinite(block.samples).sum() for block in blocks)
    assert abs(len(readings) - used - counts.total()) <= 2 * counts["clock_slips"]
    assert counts["wild_stamps"] <= 4 * len(absences)  # only a module's lone frames are given up
