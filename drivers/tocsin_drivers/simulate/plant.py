"""A pump that feeds a heat exchanger, with five sensors that follow the demand on it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from tocsin_drivers.simulate.scene import ColouredNoise, Happening

RATE_HZ = 1.0
# The kinds of fault, and their usual lengths in seconds.
KINDS = {
    "leak": 120.0,  # flow and pressure fall, while the pump works as hard as ever
    "offset": 300.0,  # the pressure sensor reads high, by less than the pressure usually varies
    "drift": 600.0,  # the flow meter creeps upwards, too slowly to show in one step
    "bearing": 120.0,  # the vibration grows rough
    "spike": 1.0,  # in the current
    "stuck": 300.0,  # the temperature repeats one reading
}
_FLOW, _PRESSURE, _CURRENT, _TEMPERATURE, _VIBRATION = range(5)
_NOISE = np.array([0.25, 0.01, 0.04, 0.05, 0.05])  # each sensor's deviation, in its own unit
_COOLING = 0.9  # what is left of a change in temperature after a second


class Plant:
    """A simulated pump, whose readings are in l/min, bar, A, °C and mm/s, in the order of `names`.

    All five follow one slowly varying demand, so a fault can show as a broken relation between them
    while each stays in its usual range.
    """

    rate_hz = RATE_HZ
    names = ("flow", "pressure", "current", "temperature", "vibration")

    def __init__(self, seed: int = 0, happenings: Sequence[Happening] = ()) -> None:
        demand, self._sensors = np.random.default_rng(seed).spawn(2)
        self._demand = ColouredNoise(demand, 1, 0.01, RATE_HZ)
        self._heat = np.zeros(1)
        self._happenings = happenings
        self._held: dict[Happening, float] = {}
        self._row = 0

    def draw(self, rows: int) -> NDArray[np.float64]:
        if not rows:
            return np.zeros((0, len(self.names)))
        times = (self._row + np.arange(rows)) / RATE_HZ
        self._row += rows
        demand = self._demand.draw(rows)[:, 0]
        heat, self._heat = signal.lfilter([0, 1 - _COOLING], [1, -_COOLING], demand, 0, self._heat)
        speed = 1 + 0.04 * demand
        noise = _NOISE * self._sensors.standard_normal((rows, len(self.names)))
        # As in a centrifugal pump, flow goes with the speed and pressure with its square.
        truth = [100 * speed, 3 * speed**2, 12 * speed, 60 - 1.5 * heat, 2 + 0.02 * demand]
        readings: NDArray[np.float64] = np.column_stack(truth) + noise
        for fault in self._happenings:
            during = (times >= fault.start_s) & (times < fault.start_s + fault.length_s)
            if during.any():
                readings[during] = self._apply_fault(
                    fault, times[during], readings[during], noise[during]
                )
        return readings

    def _apply_fault(
        self,
        fault: Happening,
        times: NDArray[np.float64],
        readings: NDArray[np.float64],
        noise: NDArray[np.float64],
    ) -> NDArray[np.float64]:
        """Change the readings as `KINDS` describes, by amounts in each sensor's own unit."""
        match fault.kind:
            case "leak":
                readings[:, [_FLOW, _PRESSURE]] -= fault.strength * np.array([10, 0.4])
            case "offset":
                readings[:, _PRESSURE] += fault.strength * 0.2
            case "drift":
                readings[:, _FLOW] += fault.strength * 6 * (times - fault.start_s) / fault.length_s
            case "bearing":
                readings[:, _VIBRATION] += fault.strength * 5 * noise[:, _VIBRATION]
            case "spike":
                readings[:, _CURRENT] += fault.strength * 4
            case "stuck":
                readings[:, _TEMPERATURE] = self._held.setdefault(fault, readings[0, _TEMPERATURE])
        return readings
