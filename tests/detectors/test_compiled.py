import copy

import numba
import numpy as np
import pytest

from tocsin.cli.progress import progress
from tocsin_detectors.methods.aca import compiled
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.state import State

select = numba.njit(lambda values, rank: compiled.select(values, len(values), rank))
highest = numba.njit(lambda values: compiled.highest(values, len(values)))


@pytest.mark.parametrize("digits", [-1, 0, 6])  # all equal, many ties, and none
def test_select_agrees_with_sorting(digits):
    values = np.random.default_rng(0).standard_normal(101).round(digits).astype(np.float32)
    for order in (values, np.sort(values), -np.sort(-values)):
        for rank, expected in enumerate(np.sort(values)):
            assert select(moved := order.copy(), rank) == expected
            assert np.array_equal(np.sort(moved[:rank]), np.sort(values)[:rank])


def test_a_missing_value_hides_no_top_score_and_hangs_nothing():
    for offset in (-9, 0, 9):
        values = np.random.default_rng(0).standard_normal(101, np.float32) + offset
        values[[0, 50]] = np.nan, -np.nan
        assert highest(values) == np.nanmax(values)
        select(values, 50)


class Inner(State):
    grid: np.ndarray
    gain: np.float32


class Outer(State):
    on: bool
    totals: np.ndarray
    inner: Inner
    offset: int


@step
def add_rows(outer):
    grid = outer.inner.grid
    for row in range(len(grid) * outer.on):
        for value in grid[row]:
            outer.totals[row] += value * outer.inner.gain + outer.offset


run = numba.njit(lambda outer: add_rows(outer))


def a_state():
    return Outer(True, np.zeros(2), Inner(np.arange(6, dtype="i2").reshape(2, 3), np.float32(2)), 1)


def test_compiled_code_sees_every_kind_of_field_and_changes_arrays_in_place():
    compiled_on, interpreted_on = a_state(), a_state()
    run(compiled_on)
    add_rows(interpreted_on)
    assert compiled_on.totals.tolist() == interpreted_on.totals.tolist() == [9, 27]


def test_a_copy_of_a_state_does_not_point_into_the_original():
    run(original := a_state())
    twin = copy.deepcopy(original)
    twin.inner.grid[:] = 0
    run(twin)
    assert (original.totals.tolist(), twin.totals.tolist()) == ([9, 27], [12, 30])


def test_compiling_is_shown_at_once_and_only_the_first_time(capsys):
    @step
    def twice(value):
        return 2 * value

    doubled = numba.njit(lambda value: twice(value))
    for lines in (1, 0):
        with progress("Replaying", 1):
            assert doubled(2) == 4
        assert capsys.readouterr().err.count("Compiling") == lines
