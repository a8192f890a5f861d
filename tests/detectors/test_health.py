from itertools import groupby

import numpy as np
import pytest

from tocsin_detectors.health.fast import FastScreen
from tocsin_detectors.health.flags import published
from tocsin_detectors.health.screen import FaultChange, Screened
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


def lossy(column):
    return np.where(np.random.default_rng(0).random(len(column)) < 0.15, np.nan, column)


FAULTS = {
    "silent": lambda column: np.nan,
    "stuck": lambda column: column[0],
    "railed": lambda column: 4095,
    "repeating": lambda column: np.resize(column[:137], len(column)),
    "lossy": lossy,
}


def screen(samples):
    items = list(FastScreen(8, 100, [(0, 4095)] * 8).push(samples))
    changes = [
        (each.row, published(each.faults)) for each in items if isinstance(each, FaultChange)
    ]
    # A symptom that another one explains changes nothing that is published.
    changes = [next(same) for _, same in groupby(changes, key=lambda change: change[1])]
    return np.vstack([each.values for each in items if isinstance(each, Screened)]), changes


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_named_after_some_seconds_and_cleared_on_recovery(kind):
    samples = Room().draw(5000).astype(float)
    samples[1030:3000, 2] = FAULTS[kind](samples[1030:3000, 2])
    screened, changes = screen(samples)
    (named_at, named), (cleared_at, cleared) = changes
    assert (named, cleared) == ({kind: ((2, 2),)}, {})
    assert 1400 < named_at < 1900 and 3000 < cleared_at < 4000
    assert kind == "lossy" or np.isnan(screened[1900:3000, 2]).all()
    np.testing.assert_array_equal(screened[3100:], samples[3100:])


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_of_two_seconds_does_not_count(kind):
    samples = Room().draw(3000).astype(float)
    samples[1030:1230, 2] = FAULTS[kind](samples[1030:1230, 2])
    assert not screen(samples)[1]


def test_partial_repeats_are_only_a_warning():
    samples = Room(0, [Happening("walk", 0, 30)]).draw(3000).astype(float)
    pieces = samples[:, 0].reshape(-1, 60)
    pieces[:, 50:] = pieces[:, 40:50]
    screened, changes = screen(samples)
    assert changes[0][1] == {"partial_repeats": ((0, 0),)}
    np.testing.assert_array_equal(screened, samples)


@pytest.mark.parametrize("step", [1, 4, 10])
def test_healthy_sensors_are_left_alone_however_coarse(step):
    assert not screen(Room(0, [Happening("walk", 50, 6, strength=9)]).draw(100_000) // step)[1]
