"""What is wrong with which of a fibre's channels, judged once a cycle."""

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Mask, Samples
from tocsin_detectors.guarantee.audit import HYSTERESIS
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.methods.aca.baselines import Baselines
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import WIDTHS
from tocsin_detectors.methods.aca.scan import Scanner

# A channel that loses this share of its frames is flagged, as a warning: at a half it is blind.
_LOSSY = 0.35
# Drift over a wide stretch is flagged at this share of the rise that alarms there, because a source
# that alarms only now and then stays under the full limit on average.
_WIDE = 0.6


class ChannelFlags:
    """Flags the channels that are silent, stuck, lossy or drifting."""

    def __init__(
        self, calibrated: Mask, procedure: Procedure, limits: ScaleLimits, fault_frames: int
    ) -> None:
        """`calibrated` is `[band, channel]`. One bad band is enough to name a channel."""
        self._calibrated, self._z, self._fault_frames = calibrated, procedure.z, fault_frames
        self._shift = limits.shift(procedure)[:, None].astype(np.float32)
        self._wide_shift = _WIDE * limits.wide_shift(procedure)[:, None].astype(np.float32)
        self._pooled = any(scale.width for scale in limits.by_scale)
        self._lost = np.zeros(calibrated.shape, np.float32)  # the recent share of its frames
        self._lossy, self._louder, self._quieter = np.zeros((3, calibrated.shape[1]), bool)

    def update(self, scanner: Scanner, baselines: Baselines) -> Masks:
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
            Flag.SILENT: np.asarray(silent.any(axis=0)),
            Flag.STUCK: dead,
            Flag.LOSSY: self._lossy,
            Flag.LOUDER: self._louder & ~baselines.masked,
            Flag.QUIETER: self._quieter & ~dead,
        }


def _over(ratio: Samples, was_over: Mask) -> Mask:
    """Whether each ratio is over 1, with hysteresis so that a flag does not flicker."""
    return np.asarray(ratio > np.where(was_over, HYSTERESIS, 1))
