"""What an `aca` detector has learnt, moved to where its channels lie after a repair.

New fibre has no calibration, as a channel that was dead has none, so it is unwatched until learnt.
"""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from tocsin.engine.runner import Runner
from tocsin.site.model import Site
from tocsin.state import calibrations, checkpoints
from tocsin.state.unscaled import is_unscaled
from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.loops import PERIODIC
from tocsin_detectors.judge.history import PREFIX
from tocsin_detectors.judge.marks import Mark, packed, unpacked
from tocsin_drivers.block import Layout
from tocsin_drivers.errors import InputError

# The arrays whose last axis is the channel. A calibration's have what stands for "never heard".
_CALIBRATED = dict.fromkeys(("level", "noise", "quiet", "quiet_noise", "dips"), np.nan)
_CALIBRATED |= {"level_frames": 1, "strikes": 0}
_ADAPTED = ("level", "frames", "seen", "quiet", "strikes", "strike_blocks")


def shifted_files(
    name: str, before: tuple[Site, Layout], after: tuple[Site, Layout], origins: Indices
) -> dict[Path, bytes]:
    """The detector's files as they are to be. `origins` is as `Splice.origins` gives it."""

    source = before[0].detectors[name].source

    def runners() -> tuple[Runner, ...]:
        return tuple(
            Runner("", name, s.detectors[name], s.sources[source].with_scales(own), 1.0)
            for s, own in (before, after)
        )

    site, (old, new) = before[0], runners()
    path = calibrations.calibration_path(site.state_dir, name)
    unscaled = is_unscaled(site, old.settings.source)

    def calibration(old: Runner, new: Runner) -> bytes:
        assert old.calibration
        new.setup = old.setup
        new.watch(_calibration(old.calibration, origins))
        return calibrations.pack_calibration(new, unscaled=unscaled)

    if not calibrations.load_calibration(site.state_dir, old):
        return {}
    files = {path: calibration(old, new)}
    adapted = checkpoints.checkpoint_path(site.state_dir, name)
    if content := calibrations.read_stored(adapted):
        checkpoints.unpack_checkpoint(content, old, adapted)
        stored, fresh = old.lifecycle.checkpoint(), new.lifecycle.checkpoint()
        new.lifecycle.resume(_checkpoint(stored, fresh, origins))
        files[adapted] = checkpoints.pack_checkpoint(new) or b""
    # `relearn --undo` would otherwise bring back one that is for the old places.
    if content := calibrations.read_stored(previous := path.with_suffix(".previous")):
        old, new = runners()
        with contextlib.suppress(InputError):  # it was of no use before either
            calibrations.unpack_calibration(content, old, previous)
            files[previous] = calibration(old, new)
    return files


def _moved(values: Floats, origins: Indices, new: Floats | float) -> Floats:
    return np.where(origins >= 0, values[..., origins], new).astype(values.dtype)


def _calibration(old: Calibration, origins: Indices) -> Calibration:
    arrays = {name: _moved(old.arrays[name], origins, new) for name, new in _CALIBRATED.items()}
    if len(peaks := old.arrays["peaks"]):  # `[cycle, stretch]`, for stretches of equal length
        channels, count = old.arrays["level"].shape[1], min(peaks.shape[1], len(origins))
        starts = np.arange(peaks.shape[1]) * channels // peaks.shape[1]
        spread = np.repeat(peaks, np.diff(starts, append=channels), axis=1)
        starts = np.arange(count) * len(origins) // count
        arrays["peaks"] = np.fmax.reduceat(_moved(spread, origins, np.nan), starts, axis=1)
    facts = dict(old.facts)
    if PERIODIC in facts:
        facts[PERIODIC] = np.flatnonzero(np.isin(origins, facts[PERIODIC])).tolist()
    return replace(old, arrays=old.arrays | arrays, facts=facts, added=frozenset())


def _checkpoint(old: Arrays, fresh: Arrays, origins: Indices) -> Arrays:
    """A cut is forgotten, since it is what has been mended. One that is left is found again."""
    arrays = old | {name: _moved(old[name], origins, fresh[name]) for name in _ADAPTED}
    for prefix in (f"{PREFIX}marks/", f"{PREFIX}tally/"):
        each = unpacked({name: old[prefix + name] for name in ("runs", "footprints")})
        moved = packed([_footprint(runs, old["level"].shape[1], origins) for runs in each])
        arrays |= {prefix + name: array for name, array in moved.items()}
    return arrays | {"cut": fresh["cut"]}


def _footprint(runs: Floats, channels: int, origins: Indices) -> Floats:
    """Its columns are `[test, channel]`, flattened. No peak may spread to another channel."""
    mark = Mark("", 0, 0, 0, 0, runs)
    peaks = np.zeros((1 + mark.columns.max(initial=0) // channels, channels))
    peaks.flat[mark.columns] = mark.peaks
    flat = _moved(peaks, origins, 0).ravel()
    starts = np.flatnonzero(np.diff(flat, prepend=-1))
    moved = np.column_stack([starts, np.diff(starts, append=len(flat)), flat[starts]])
    return np.asarray(moved[flat[starts] > 0])
