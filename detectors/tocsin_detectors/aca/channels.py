"""What is wrong with which of a fibre's channels, judged once a cycle."""

import numpy as np
from scipy import ndimage

from tocsin_detectors.aca.baselines import Baselines
from tocsin_detectors.aca.limits import Limits
from tocsin_detectors.aca.procedure import Procedure
from tocsin_detectors.aca.scales import WIDTHS
from tocsin_detectors.aca.scan import Scanner
from tocsin_detectors.base import MASKED, Mask, Samples
from tocsin_detectors.health import SensorHealth

_LOSSY = 0.35  # of its frames; at a half it is blind
_RETURN = 0.7  # of a limit, so that a flag does not flicker
_WIDE = 0.6  # of the wide limit: a source that alarms only now and then is under it
_WITNESSES = 6


class ChannelFlags:
    def __init__(
        self, calibrated: Mask, procedure: Procedure, limits: Limits, fault_frames: int
    ) -> None:
        """`calibrated` is `[band, channel]`. One bad band is enough to name a channel."""
        self._calibrated, self._z, self._fault_frames = calibrated, procedure.z, fault_frames
        self._shift = limits.shift(procedure)[:, None].astype(np.float32)
        self._wide_shift = _WIDE * limits.wide_shift(procedure)[:, None].astype(np.float32)
        self._pooled = any(scale.width for scale in limits.by_scale)
        self._lost = np.zeros(calibrated.shape, np.float32)  # the recent share of its frames
        self._lossy, self._louder, self._quieter = np.zeros((3, calibrated.shape[1]), bool)

    def update(self, scanner: Scanner, baselines: Baselines) -> dict[str, Mask]:
        silent, stuck = (
            (frames >= self._fault_frames) & self._calibrated
            for frames in (scanner.absent, scanner.unchanged)
        )
        lost = (1 - scanner.counts[0] / self._z) * (
            self._calibrated & (scanner.unchanged < self._z)
        )
        self._lost += (lost - self._lost) * min(1, self._z / self._fault_frames)
        self._lossy = _over(self._lost.max(axis=0) / _LOSSY, self._lossy)

        # Drift is a change that would have alarmed, had it come at once.
        change = baselines.seen / self._shift
        rise = change.max(axis=0)
        if self._pooled:
            seen = baselines.seen
            usual = np.median(seen[:, :: max(1, seen.shape[1] // 1024)], axis=1, keepdims=True)
            local = (seen - np.maximum(usual, 0)) * ~baselines.masked
            # Capped, so that one channel cannot speak for its neighbours.
            wide = ndimage.uniform_filter1d(np.minimum(local / self._wide_shift, 3), WIDTHS[-1])
            rise = np.maximum(rise, wide.max(axis=0))
        self._louder = _over(rise, self._louder)
        self._quieter = _over(-change.min(axis=0), self._quieter)
        dead = np.asarray(stuck.any(axis=0))
        return {
            "silent": np.asarray(silent.any(axis=0)),
            "stuck": np.asarray((stuck & ~silent).any(axis=0)),
            "lossy": self._lossy & ~dead,
            "uncalibrated": ~np.asarray(self._calibrated.all(axis=0)),
            "louder": self._louder & ~baselines.masked,
            "quieter": self._quieter & ~dead,
            MASKED: baselines.masked,
        }


def _over(ratio: Samples, was_over: Mask) -> Mask:
    return np.asarray(ratio > np.where(was_over, _RETURN, 1))


class LoopWatch:
    """A frozen sender repeats its last buffer, which would pass for a quiet fibre."""

    def __init__(self, columns: int, rate_hz: float) -> None:
        self._columns = np.unique(np.linspace(0, columns - 1, _WITNESSES).astype(int))
        self._health = SensorHealth(len(self._columns), rate_hz)

    def push(self, samples: Samples) -> list[tuple[int, bool]]:
        """The rows at which to think again, and whether it is looping from then on."""
        changes = []
        for row, flags in self._health.screen(samples[:, self._columns])[1]:
            bad = (run for kind in ("repeating", "stuck", "silent") for run in flags.get(kind, ()))
            count = sum(last + 1 - first for first, last in bad)
            changes.append((row, "repeating" in flags and count == len(self._columns)))
        return changes

    def gap(self) -> None:
        self._health.gap()
