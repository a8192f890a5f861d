"""The test for repeated strikes: each channel's recent count, against its usual one."""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.strikes import BLOCK_S, CHAINED_S, Counts
from tocsin_detectors.ranges import runs, widen

SHARE = 0.03  # of the budget
_WINDOW, _PAUSE = round(40 / BLOCK_S), round(6 / BLOCK_S)  # in blocks, like all times here
_MEMORY = round(3600 / BLOCK_S)  # of the usual count
_KNOWN = round(300 / BLOCK_S)
_TRIAL_S = 10.0  # windows this far apart count as separate chances of a false alarm
# Strikes come in bunches, and a short record misses rare ones, so the usual count is raised.
_BUNCHING, _UNSEEN = 1.5, 0.2
_MOST = 200  # strikes; no window can hold more


class RepeatTest:
    """Cars strike the same manholes all day, so the limit is a Poisson one for each place."""

    def __init__(self, calibration: Calibration, alarms_per_s: float, options: Options) -> None:
        channels = calibration.arrays["level"].shape[1]
        chance = min(SHARE * alarms_per_s * _TRIAL_S / channels, 1e-3)
        # For each limit from 1 up, the highest usual count at which it keeps that chance.
        self._allowed = special.gammaincinv(np.arange(1, _MOST), chance)
        self._patience, self._reach = math.ceil(options.mask_after_s / BLOCK_S), options.reach
        self._adapt = options.adapt
        self._strikes: Floats = calibration.arrays.get("strikes", np.zeros(channels)).astype(float)
        self._blocks = np.full(channels, float(calibration.facts.get("strike_blocks", 0)))
        self._window = np.zeros((_WINDOW, channels), np.uint8)
        self._count = np.zeros(channels, np.int16)
        self._now = 0
        self._struck_at, self._over_at, self._high_at = np.full((3, channels), -2 * _WINDOW)
        self._over_for, self._pause = np.zeros((2, channels), int)
        self.masked = np.zeros(channels, bool)
        self.ratios: Floats | None = None  # each count over its limit, while any is over
        self.promise(True)

    def add(self, counts: Counts, usable: Mask) -> Mask | None:
        """Take in a block. Returns the channels that have just been masked, if any."""
        counts = counts * usable
        leaving = self._window[self._now % _WINDOW]
        if self._adapt and self._now >= _WINDOW:
            # Strikes become usual only once they have left the window, far from any alarm.
            calm = usable & (self._now - np.maximum(self._over_at, self._high_at) > _WINDOW)
            keep = np.where(self._blocks < _MEMORY, 1, 1 - calm / _MEMORY)
            self._strikes = self._strikes * keep + leaving * calm
            self._blocks = self._blocks * keep + calm
            if self._now % _PAUSE == 0:
                self._set_limits()
        self._count += counts.astype(np.int16) - leaving
        leaving[:] = counts
        struck = counts.nonzero()[0]
        # Work has stopped once two blows at its present pace have failed to come.
        self._pause[struck] = np.minimum(2 * (self._now - self._struck_at[struck]) + 1, _PAUSE)
        self._struck_at[struck] = self._now
        self._now += 1
        # Work that stays just under the limit must not be learnt, once the usual count is known.
        self._high_at[(2 * self._count >= self._limits) & (self._blocks >= _KNOWN)] = self._now
        over = usable & (self._count >= self._limits) & (self._now - self._struck_at <= self._pause)
        if self.ratios is None and not over.any() and not self.masked.any():
            return None
        self._over_at[widen(over, 2 * self._reach)] = self._now
        self.masked &= self._now - self._over_at <= _WINDOW
        self._over_for = np.where(self._now - self._over_at <= _PAUSE, self._over_for + 1, 0)
        lasting = (self._over_for > self._patience) & ~self.masked
        self.masked |= lasting
        over &= ~self.masked
        self.ratios = np.where(over, self._count / self._limits, 0) if over.any() else None
        self._over_for *= self.ratios is not None
        return lasting if lasting.any() else None

    def findings(self, threshold: float) -> tuple[Finding, ...]:
        """The centre is that of the latest strikes, so that it keeps up with a walker."""
        if (ratios := self.ratios) is None:
            return ()
        found = []
        for first, last in runs(ratios > 0, self._reach):
            start = max(0, first - self._reach)
            near = np.s_[start : last + self._reach + 1]
            recent = self._window[(self._now - 1 - np.arange(_PAUSE)) % _WINDOW, near].sum(axis=0)
            centre = start + np.average(np.arange(len(recent)), weights=recent**2)
            score = threshold * float(ratios[first : last + 1].max())
            details = {"cause": "strikes", "beats_per_s": round(recent.max() / _PAUSE / BLOCK_S, 1)}
            found.append(Finding((first, last), score, float(centre), details=details))
        return tuple(found)

    def checkpoint(self) -> Arrays:
        return {"strikes": self._strikes.copy(), "strike_blocks": self._blocks.copy()}

    def resume(self, checkpoint: Arrays) -> None:
        if "strikes" in checkpoint:  # format 1 had none
            self._strikes = checkpoint["strikes"].copy()
            self._blocks = checkpoint["strike_blocks"].copy()
            self._set_limits()

    def promise(self, promised: bool) -> None:
        """Say whether the budget can be kept at all. Beside traffic, catching comes first."""
        self._promised = promised
        self._set_limits()

    def _set_limits(self) -> None:
        usual = self._strikes * _WINDOW / np.maximum(self._blocks, _WINDOW)
        expected = _BUNCHING * usual + _UNSEEN
        if self._promised:
            # Noise strikes every channel alike, at random. Only those strikes that follow
            # another are counted, but a chance run counts in full, so the limit is for them all.
            counted = (
                _BUNCHING * (self._strikes.sum() + _UNSEEN) * _WINDOW / max(self._blocks.sum(), 1)
            )
            expected = np.maximum(expected, math.sqrt(counted * _WINDOW * BLOCK_S / CHAINED_S))
        self._limits = 1 + self._allowed.searchsorted(expected)
