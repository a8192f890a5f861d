"""Stored calibrations, and whether one fits a detector."""

import math
import os
from collections.abc import Iterable
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.state import migration
from tocsin.state.arrays import pack_arrays, unpack_arrays
from tocsin.state.files import replace_file
from tocsin_detectors.arrays import Arrays
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.quiet import Disturbance
from tocsin_drivers.block import RATE_TOLERANCE, Layout
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.fibre.setups import settle
from tocsin_drivers.tables.cells import column_key

FORMAT = 3  # the version of these and of checkpoints; one from a later version is refused


class DamagedCalibrationError(UsageError):
    """The file cannot be read at all, as opposed to being for other settings or a newer Tocsin."""


def calibration_path(state_dir: Path, detector: str) -> Path:
    return state_dir / "calibrations" / f"{detector}.npz"


def unfinished_splice(state_dir: Path) -> Path:
    """It exists while some files are for the fibre before a repair, and some for the one after."""
    return state_dir / "splices" / "unfinished"


def require_no_splice(state_dir: Path) -> None:
    if os.path.lexists(unfinished_splice(state_dir)):
        raise UsageError(f"{state_dir}: a splice was interrupted; run `tocsin splice --undo`")


def calibrated_layout(state_dir: Path, detectors: Iterable[str], stated: Layout) -> Layout:
    """A source's layout, with the channels and the rate of the first of these that has learnt."""
    for path in (calibration_path(state_dir, name) for name in detectors):
        if content := read_stored(path):
            with reading(path, "a calibration"):
                made_for = unpack_arrays(content, FORMAT, path)[0]["made_for"]
                return replace(stated, channels=made_for["channels"], rate_hz=made_for["rate_hz"])
    raise UsageError("only a recording tells this source's channels, so calibrate on one first")


def _made_for(runner: Runner) -> dict[str, Any]:
    """All that must be the same for a calibration to be used."""
    layout = runner.layout
    totals, turns = layout.scales[:2] if layout.scales else ((), ())
    return {
        "type": runner.settings.type,
        "channels": layout.channels,
        "first channel": layout.skipped[0],
        "rate_hz": layout.rate_hz,
        "channel names": list(layout.names) if layout.names else None,
        "totals": [layout.number(each) for each in totals] or None,
        "wraps": list(turns) if len(set(turns)) > 1 else max(turns, default=0) or None,
        **runner.lifecycle.detector.structure(),
    }


def pack_calibration(runner: Runner, *, unscaled: bool = False) -> bytes:
    """The content of a calibration's file, with a header that says what it was made for.

    `tocsin.state.unscaled` explains `unscaled`.
    """
    calibration = runner.calibration
    assert calibration is not None
    header = {
        "made_for": _made_for(runner),
        "facts": calibration.facts,
        "disturbances": [astuple(each) for each in calibration.disturbances],
        **({"setup": dict(runner.setup)} if runner.setup else {}),
        **({"unscaled": True} if unscaled else {}),
    }
    return pack_arrays(FORMAT, header, as_learnt(calibration))


def save_calibration(state_dir: Path, runner: Runner, *, unscaled: bool = False) -> Path:
    path = calibration_path(state_dir, runner.name)
    replace_file(path, pack_calibration(runner, unscaled=unscaled))
    return path


def read_stored(path: Path) -> bytes | None:
    """A file's content, or None if it does not exist. Any other failure is a `UsageError`."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None


def load_calibration(state_dir: Path, runner: Runner) -> bytes | None:
    """Start the detector watching if it has a stored calibration, and return that file's bytes.

    A calibration that does not fit the source or the settings is refused with a `UsageError`.
    """
    if not runner.settings.learns:  # a file may be left from another type with this name
        return None
    require_no_splice(state_dir)
    path = calibration_path(state_dir, runner.name)
    if (content := read_stored(path)) is not None:
        try:
            unpack_calibration(content, runner, path)
        except InputError as error:
            mend = "run `tocsin calibrate` again, or delete the file to learn afresh"
            # `reading` gives a cause to the errors of a parser, and to no refusal of our own.
            kind = DamagedCalibrationError if error.__cause__ or not content else UsageError
            raise kind(f"{error}; {mend}") from None
    return content


def unpack_calibration(content: bytes, runner: Runner, path: Path) -> None:
    """Start the detector watching with this calibration. `path` only names it in errors."""
    with reading(path, "a calibration"):
        header, arrays = unpack_arrays(content, FORMAT, path)
        for key, wanted in _made_for(runner).items():
            given = header["made_for"].get(key)
            if not _agree(key, given, wanted):
                raise InputError(
                    f"{path}: this calibration is for {key} = {_brief(given)}, "
                    f"but {runner.name!r} now has {_brief(wanted)}"
                )
        if difference := settle(runner.setup, header.get("setup", {})):
            raise InputError(f"{path}: this calibration is for {difference} as its source has")
        disturbances = tuple(Disturbance(*each) for each in header["disturbances"])
        stored = Calibration(arrays, header["facts"], disturbances)
        runner.watch(migration.calibration(stored, runner.lifecycle.detector))


def _agree(key: str, stored: Any, wanted: Any) -> bool:
    """Whether a stored entry of `_made_for` is close enough to the present one."""
    if key == "rate_hz":
        return math.isclose(stored, wanted, rel_tol=RATE_TOLERANCE)
    if key == "channel names":  # a table may have none
        return None in (stored, wanted) or [*map(column_key, stored)] == [*map(column_key, wanted)]
    return bool(stored == wanted)


def _brief(value: object) -> str:
    """A value for an error message, cut short since it may list thousands of channels."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 150 else f"{text[:150]}…"


def as_learnt(calibration: Calibration) -> Arrays:
    """Its arrays, without those that a migration has added."""
    return {n: each for n, each in calibration.arrays.items() if n not in calibration.added}
