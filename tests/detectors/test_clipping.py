import numpy as np

from tocsin_detectors.methods.aca.clipping import Clipping


def test_clipping_is_found_at_the_same_rows_however_the_samples_are_cut():
    samples = 100 * np.random.default_rng(0).standard_normal((30_000, 3))
    samples[12_000:17_000, 1] = samples[12_000:17_000, 1].clip(-100, 100)
    results = []
    for step in (len(samples), 7000, 37):
        clipping = Clipping(3, 100)
        results.append(
            [
                (first + row, clipped.tolist())
                for first in range(0, len(samples), step)
                for row, clipped in clipping.push(samples[first : first + step])
            ]
        )
    assert results[0] == results[1] == results[2]
    assert results[0] == [(12_495, [False, True, False]), (17_495, [False, False, False])]
