import numba
import numpy as np
import pytest

from tocsin_detectors.methods.aca import compiled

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
