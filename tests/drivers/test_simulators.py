import numpy as np
import pytest

from tocsin_drivers.errors import InputError
from tocsin_drivers.simulate.fence import SOUNDS, Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening
from tocsin_drivers.simulate.send import can_sender


def test_room_noise_is_coloured_and_shared():
    noise = Room(shared=0.3).draw(100_000).astype(float)
    assert np.corrcoef(noise[1:, 0], noise[:-1, 0])[0, 1] > 0.8
    assert np.corrcoef(noise.T)[0, 1:] == pytest.approx(0.3, abs=0.04)


def test_a_person_passes_from_sensor_to_sensor():
    signal = Room(0, [Happening("walk", 2, 6)]).draw(1000) - Room(0).draw(1000)
    power = signal.astype(float) ** 2
    assert np.all(np.diff(np.arange(1000) @ power / power.sum(axis=0)) > 0)


@pytest.mark.parametrize("kind", SOUNDS)
def test_a_sound_is_heard_at_its_place_and_time(kind):
    quiet, loud = (
        Fence(0, [Happening(kind, 1, 1, 300, strength=strength)], channels=600, rate_hz=1500).draw(
            3750
        )
        for strength in (0, 1)
    )
    power = (loud - quiet.astype(float)) ** 2
    assert not power[:1500].any() and not power[3001:].any()
    assert np.average(np.arange(600), weights=power.sum(axis=0)) == pytest.approx(300, abs=20)


@pytest.mark.parametrize("make", [Room, lambda: Fence(channels=9)])
def test_drawing_in_pieces_changes_nothing(make):
    scene = make()
    np.testing.assert_array_equal(np.vstack([scene.draw(7), scene.draw(93)]), make().draw(100))


def test_frames_are_played_only_onto_a_virtual_bus():
    with pytest.raises(InputError, match="--allow-real-bus"), can_sender("serial", "loop://"):
        pass
