"""Is the noise still the noise that was calibrated?"""

import math
from collections import deque
from itertools import islice

from scipy import special

from tocsin_detectors.base import Verdict
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.guarantee.threshold import Threshold

SPELLS = (24, 96, 480)  # entries: a big change shows soon, a small one later
_GUARD = 2  # entries on either side of an alarm that are not quiet either
_ENDLESS = 240
_SPIKES = 5
_LEAST_FALL = math.log(1.25)
_RETURN = 0.7  # of the tolerance, so that the guarantee does not flicker


class Audit:
    """Takes an entry for each stretch of scores that shares no samples with the last one."""

    def __init__(
        self,
        threshold: Threshold,
        dof_per_entry: float,
        trials_per_entry: float,
        *,
        local: bool = False,
    ) -> None:
        """`local`: an alarm disturbs only some channels, and levels are taken from the others."""
        self._local = local
        self._threshold = threshold
        self._dof = dof_per_entry
        tail = threshold.tail
        # How much louder the noise can be before the threshold's caution is used up.
        plain = Tail(tail.dof, threshold.level).threshold(threshold.chance)
        self._allowance = max(0.0, min(math.log(threshold.value / plain), 3.5 * tail.spread))
        trials = SPELLS[-1] * trials_per_entry
        chance = max(threshold.chance, 0.05 / trials)
        self._rare = tail.threshold(chance) / threshold.value
        self._most_spikes = max(_SPIKES, float(special.pdtrik(1 - 1e-6, chance * trials)) + 1)
        self._waiting: deque[tuple[float, float]] = deque(maxlen=2 * _GUARD + 1)
        self._levels: deque[float] = deque(maxlen=SPELLS[-1])
        self._spikes: deque[bool] = deque(maxlen=SPELLS[-1])
        self._disturbed_for = 0
        self._complaint: str | None = None
        self.verdict = threshold.verdict

    def add(self, level: float, peak: float) -> None:
        """The mean score for each degree of freedom, and the top score over the threshold."""
        self._waiting.append((level, peak))
        peaks = [peak for _, peak in self._waiting]
        if len(peaks) <= 2 * _GUARD:
            return
        # A spike is a high peak with calm on both sides, whether or not it raised an alarm.
        level, peak = self._waiting[_GUARD]
        self._spikes.append(peak == max(peaks) and max(peaks[0], peaks[-1]) < self._rare < peak)
        if self._local or max(peaks) < 1:
            self._disturbed_for = 0
            self._levels.append(math.log(max(level, 1e-12) / self._threshold.level))
        else:
            self._disturbed_for += 1
        if self._disturbed_for >= _ENDLESS:
            self._conclude("endless", "it has been in alarm too long to tell noise from people")
        else:
            self._conclude(*self._examine())

    def _examine(self) -> tuple[str | None, str]:
        strictness = _RETURN if self._complaint else 1.0
        # The mean of logarithms resists one loud entry, and lies this far under the plain mean's.
        bias = 1 / self._dof + 1 / (3 * self._dof**2)
        for spell in SPELLS:
            if len(self._levels) < spell:
                break
            shift = sum(islice(reversed(self._levels), spell)) / spell + bias
            error = 4.5 * math.sqrt(2 * bias / spell)
            change = f"{math.exp(shift):.3g} times what they were"
            if shift > strictness * (self._allowance + error):
                return "louder", f"the noise is louder than at calibration: scores are {change}"
            fall = max(_LEAST_FALL, 3.5 * self._threshold.tail.spread) + error
            if -shift > strictness * fall:
                return "quieter", (
                    f"the noise is quieter than at calibration: scores are {change}; "
                    "a sensor may be covered or deaf"
                )
        if sum(self._spikes) >= strictness * self._most_spikes:
            return "spikier", "the noise has more brief, high peaks than at calibration"
        return None, ""

    def _conclude(self, complaint: str | None, reason: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            self.verdict = Verdict("unsupported", reason) if complaint else self._threshold.verdict
