"""The room's and the fibre's detectors under the checks that every detector must pass."""

from typing import ClassVar

from tests.detectors.contract import Contract
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


class TestFusion(Contract):
    settings: ClassVar = {"type": "fusion"}
    rate_hz, learn_rows, budget_rows = 100, 18_000, 60_000

    def quiet(self, rows, seed):
        return Room(seed).draw(rows)

    def disturbed(self, rows, seed):
        return Room(seed, [Happening("walk", 0.4 * rows / 100, 6)]).draw(rows)


class TestAca(Contract):
    settings: ClassVar = {"type": "aca", "bands_hz": [[20, 150]]}
    rate_hz, learn_rows, budget_rows = 400, 12_000, 60_000

    def quiet(self, rows, seed):
        return Fence(seed, channels=40, rate_hz=400).draw(rows)

    def disturbed(self, rows, seed):
        cutting = Happening("cutting", 0.4 * rows / 400, 2, 25)
        return Fence(seed, [cutting], channels=40, rate_hz=400).draw(rows)
