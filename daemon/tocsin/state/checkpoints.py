"""Checkpoints: what a detector has learnt since its calibration."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from tocsin.engine.runner import Runner
from tocsin.state import migration
from tocsin.state.arrays import pack_arrays, unpack_arrays
from tocsin.state.calibrations import FORMAT, as_learnt
from tocsin_detectors.calibration.result import Calibration
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.logs import log


def checkpoint_path(state_dir: Path, detector: str) -> Path:
    return state_dir / "checkpoints" / f"{detector}.npz"


def _fingerprint(calibration: Calibration) -> str:
    """A hash of the arrays, which ties a checkpoint to the calibration that it grew from."""
    digest = hashlib.sha256()
    for name in sorted(as_learnt(calibration)):
        digest.update(calibration.arrays[name].tobytes())
    return digest.hexdigest()


def take_checkpoint(runner: Runner) -> Callable[[], bytes] | None:
    """Copy what the detector has learnt, or give None if it is not calibrated yet.

    The result packs that copy into a file's content. Packing is slow, so any thread may do it.
    """
    if (calibration := runner.calibration) is None:
        return None
    arrays = {name: np.array(each) for name, each in runner.lifecycle.checkpoint().items()}
    return cache(lambda: pack_arrays(FORMAT, {"calibration": _fingerprint(calibration)}, arrays))


def pack_checkpoint(runner: Runner) -> bytes | None:
    """The content of a checkpoint's file, or None if the detector is not calibrated yet."""
    pack = take_checkpoint(runner)
    return pack() if pack else None


def unpack_checkpoint(content: bytes, runner: Runner, path: Path) -> None:
    """Carry on from what was learnt earlier, if that grew from this very calibration."""
    try:
        with reading(path, "a checkpoint"):
            header, arrays = unpack_arrays(content, FORMAT, path)
            if runner.calibration and header["calibration"] == _fingerprint(runner.calibration):
                runner.lifecycle.resume(migration.checkpoint(arrays, runner.lifecycle.judge))
    except InputError as error:
        log.warning("starting from the calibrated baselines", cause=str(error))
