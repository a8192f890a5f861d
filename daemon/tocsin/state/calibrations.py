"""Stored calibrations, and the checkpoints of what has adapted since."""

import hashlib
import math
from dataclasses import astuple
from pathlib import Path
from typing import Any

import structlog

from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.state.files import read_arrays, write_arrays
from tocsin_detectors.base import Calibration, Disturbance
from tocsin_drivers.block import RATE_TOLERANCE
from tocsin_drivers.errors import InputError, reading

log = structlog.get_logger()

FORMAT = 1


def calibration_path(state_dir: Path, detector: str) -> Path:
    return state_dir / "calibrations" / f"{detector}.npz"


def _checkpoint_path(state_dir: Path, detector: str) -> Path:
    return state_dir / "checkpoints" / f"{detector}.npz"


def _made_for(runner: Runner) -> dict[str, Any]:
    """All that must be the same for a calibration to be used."""
    layout = runner.layout
    return {
        "type": runner.settings.type,
        "channels": layout.channels,
        "first channel": layout.skipped[0],
        "rate_hz": layout.rate_hz,
        "channel names": list(layout.names) if layout.names else None,
        **runner.detector.structure(),
    }


def save_calibration(state_dir: Path, runner: Runner) -> Path:
    calibration = runner.calibration
    assert calibration is not None
    header = {
        "made_for": _made_for(runner),
        "facts": calibration.facts,
        "disturbances": [astuple(each) for each in calibration.disturbances],
    }
    path = calibration_path(state_dir, runner.name)
    write_arrays(path, FORMAT, header, calibration.arrays)
    return path


def load_calibration(state_dir: Path, runner: Runner) -> bool:
    """Arm the detector if it has a stored calibration. One that does not fit is refused."""
    path = calibration_path(state_dir, runner.name)
    mend = "run `tocsin calibrate` again, or delete the file to learn afresh"
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    try:
        header, arrays = read_arrays(path, FORMAT, "a calibration")
        with reading(path, "a calibration"):
            for key, wanted in _made_for(runner).items():
                stored = header["made_for"].get(key)
                if not _agree(key, stored, wanted):
                    raise InputError(
                        f"{path}: this calibration is for {key} = {_brief(stored)}, "
                        f"but {runner.name!r} now has {_brief(wanted)}"
                    )
            disturbances = tuple(Disturbance(*each) for each in header["disturbances"])
            runner.arm(Calibration(arrays, header["facts"], disturbances))
    except InputError as error:
        raise UsageError(f"{error}; {mend}") from None
    return True


def _agree(key: str, stored: Any, wanted: Any) -> bool:
    if key == "rate_hz":
        return math.isclose(stored, wanted, rel_tol=RATE_TOLERANCE)
    return bool(stored == wanted) or None in (stored, wanted)  # a table may have no names


def _brief(value: object) -> str:
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 150 else f"{text[:150]}…"


def _fingerprint(calibration: Calibration) -> str:
    digest = hashlib.sha256()
    for name in sorted(calibration.arrays):
        digest.update(calibration.arrays[name].tobytes())
    return digest.hexdigest()


def save_checkpoint(state_dir: Path, runner: Runner) -> None:
    if runner.calibration is not None and (arrays := runner.detector.checkpoint()):
        header = {"calibration": _fingerprint(runner.calibration)}
        write_arrays(_checkpoint_path(state_dir, runner.name), FORMAT, header, arrays)


def load_checkpoint(state_dir: Path, runner: Runner) -> None:
    """Carry on from the last run's baselines, if they grew from this very calibration."""
    path = _checkpoint_path(state_dir, runner.name)
    if runner.calibration is None or not path.exists():
        return
    try:
        header, arrays = read_arrays(path, FORMAT, "a checkpoint")
    except InputError as error:
        log.warning("starting from the calibrated baselines", cause=str(error))
        return
    if header.get("calibration") == _fingerprint(runner.calibration):
        runner.detector.resume(arrays)
