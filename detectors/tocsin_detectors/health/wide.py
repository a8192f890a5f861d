"""The screen's check of a source with too many channels to look at each one's samples."""

import numpy as np

from tocsin_detectors.arrays import Samples
from tocsin_detectors.health.fast import FastScreen
from tocsin_detectors.health.flags import Flag
from tocsin_detectors.health.screen import FaultChange

_SAMPLED_COLUMNS = 6  # all must repeat, so a few are proof enough, and cost little


class FrozenSender:
    """A frozen sender repeats its last buffer, which would pass for a quiet fibre."""

    def __init__(self, columns: int, rate_hz: float) -> None:
        self._columns = np.unique(np.linspace(0, columns - 1, _SAMPLED_COLUMNS).astype(int))
        self._screen = FastScreen(len(self._columns), rate_hz, partial_repeats=False)
        self._frozen = False

    def push(self, samples: Samples) -> list[tuple[int, bool]]:
        """The rows at which it freezes or thaws, each with whether it is frozen from then on."""
        changes = []
        for item in self._screen.push(samples.take(self._columns, axis=1)):
            if isinstance(item, FaultChange):
                lifeless = item.faults.keys() & {Flag.REPEATING, Flag.STUCK, Flag.SILENT}
                frozen = Flag.REPEATING in lifeless and bool(
                    np.any([item.faults[flag] for flag in lifeless], axis=0).all()
                )
                if frozen != self._frozen:
                    self._frozen = frozen
                    changes.append((item.row, frozen))
        return changes

    def gap(self) -> None:
        self._screen.gap()
