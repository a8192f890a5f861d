"""What is wrong with which of a fibre's channels, judged once a cycle."""

import numpy as np

from tocsin_detectors.arrays import Mask
from tocsin_detectors.guarantee.audit import HYSTERESIS
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.methods.aca.background import Background
from tocsin_detectors.methods.aca.baselines import Baselines
from tocsin_detectors.methods.aca.compiled import ZERO, fibre_median, singles
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_detectors.methods.aca.scales import WIDTHS
from tocsin_detectors.methods.aca.scan import Scanner
from tocsin_detectors.methods.aca.state import State

# A channel that loses this share of its frames is flagged, as a warning: at a half it is blind.
_LOSSY = 0.35
# Drift over a wide stretch is flagged at this share of the rise that alarms there, because a source
# that alarms only now and then stays under the full limit on average.
_WIDE = 0.6
_STRETCH = WIDTHS[-1]
# In the order of `judge_channels`, which keeps a channel's flags as the bits of one number.
_FLAGS = (
    *(Flag.SILENT, Flag.STUCK, Flag.LOSSY, Flag.LOUDER, Flag.QUIETER),
    *(Flag.UNCALIBRATED, Flag.CUT, Flag.DEAF, Flag.LOUD),
)


class ChannelFlags(State):
    """Flags the channels that are silent, stuck, lossy or drifting, and gathers the other flags."""

    calibrated: Mask  # [band, channel]. One bad band is enough to name a channel
    shift: Frame  # the rise that alarms, for each band
    wide_shift: Frame  # the same over a wide stretch
    pooled: bool
    lost: Frame  # the recent share of each one's frames
    bits: np.ndarray
    lossy: Mask
    louder: Mask
    quieter: Mask
    room: Frame

    @staticmethod
    def of(
        calibrated: Mask, procedure: Procedure, limits: ScaleLimits, background: Background
    ) -> "ChannelFlags":
        channels = calibrated.shape[1]
        lossy, louder, quieter = np.zeros((3, channels), bool)
        flags = ChannelFlags(
            np.ascontiguousarray(calibrated),
            singles(limits.shift(procedure)),
            singles(_WIDE * limits.wide_shift(procedure)),
            any(scale.width for scale in limits.by_scale),
            np.zeros(calibrated.shape, np.float32),
            np.zeros(channels, np.int16),
            *(lossy, louder, quieter),
            room=np.zeros((2, channels), np.float32),
        )
        flags.begin(background)
        return flags

    def begin(self, background: Background) -> None:
        """Raise the flags that follow from the calibration or a checkpoint alone."""
        self.bits.fill(0)
        for flag, mask in (
            (Flag.UNCALIBRATED, ~self.calibrated.all(axis=0)),
            (Flag.CUT, background.levels.cuts.lost),
            (Flag.LOUD, background.levels.quiet.loud),
        ):
            self.bits[mask] |= 1 << _FLAGS.index(flag)

    def masks(self, channels: Mask) -> Masks:
        """The flags that any of these channels has."""
        bits = self.bits * channels
        used = int(np.bitwise_or.reduce(bits))
        return {flag: bits >> i & 1 > 0 for i, flag in enumerate(_FLAGS) if used >> i & 1}


@step
def judge_channels(f: ChannelFlags, scanner: Scanner, g: Background) -> bool:
    """Returns whether any flag has changed."""
    z, faulty_after = scanner.spans[0], scanner.stuck_after
    levels = g.levels
    rises, changed = f.room[0], False
    _wide_drift(f, g.baselines, rises)
    for c in range(len(rises)):
        silent = stuck = uncalibrated = False
        lost, rise, fall = ZERO, rises[c], ZERO
        for b in range(len(f.shift)):
            known, unchanged = f.calibrated[b, c], scanner.unchanged[b, c]
            silent |= known and scanner.absent[b, c] >= faulty_after
            stuck |= known and unchanged >= faulty_after
            uncalibrated |= not known
            share = (1 - scanner.counts[0, b, c] / z) * (known and unchanged < z)
            f.lost[b, c] += (share - f.lost[b, c]) * min(1.0, z / faulty_after)
            # Drift is a change that would have alarmed, had it come at once.
            change = g.baselines.seen[b, c] / f.shift[b]
            lost, rise, fall = max(lost, f.lost[b, c]), max(rise, change), max(fall, -change)
        f.lossy[c] = _over(lost / _LOSSY, f.lossy[c])
        f.louder[c], f.quieter[c] = _over(rise, f.louder[c]), _over(fall, f.quieter[c])
        raised = (silent, stuck, f.lossy[c], f.louder[c], f.quieter[c] and not stuck, uncalibrated)
        others = (levels.cuts.lost[c], levels.faded[c], levels.quiet.loud[c])
        bits = 0
        for i, flag in enumerate(raised + others):
            bits |= flag << i
        changed |= bits != f.bits[c]
        f.bits[c] = bits
    return changed


@step
def _wide_drift(f: ChannelFlags, baselines: Baselines, rises: Frame) -> None:
    """How far the stretch around each channel has risen against the fibre, in its worst band."""
    channels, local = len(rises), f.room[1]
    for c in range(channels):
        rises[c] = 0
    for b in range(len(f.shift) * f.pooled):
        seen = baselines.seen[b]
        usual = max(fibre_median(seen, local), ZERO)
        for c in range(channels):
            # Capped, so that one channel cannot speak for its neighbours.
            local[c] = min((seen[c] - usual) / f.wide_shift[b], 3)
        total = 0.0
        for c in range(1 - _STRETCH, channels):
            total += local[_reflected(c + _STRETCH // 2 - 1, channels)]
            if c >= 0:
                rises[c] = max(rises[c], total / _STRETCH)
                total -= local[_reflected(c - _STRETCH // 2, channels)]


@step
def _reflected(index: int, length: int) -> int:
    """An index that is at most `length` past either end, reflected back."""
    return -1 - index if index < 0 else min(index, 2 * length - 1 - index)


@step
def _over(ratio: float | np.float32, was_over: bool) -> bool:
    """Whether a ratio is over 1, with hysteresis so that a flag does not flicker."""
    return bool(ratio > (HYSTERESIS if was_over else 1.0))
