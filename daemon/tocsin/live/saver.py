"""What the daemon's detectors have learnt, saved in the state folder."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path

from tocsin.engine.contacts import LEARNS_NOTHING
from tocsin.engine.pipeline import RELOADING
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import Event
from tocsin.faults import ActiveFaults, cause
from tocsin.state import calibrations, checkpoints
from tocsin.state.calibrations import calibration_path
from tocsin.state.checkpoints import checkpoint_path
from tocsin.state.files import replace_file
from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log

_FLUSH_S = 3.0


@dataclass(slots=True)
class SavedState:
    """One detector's calibration and checkpoint, packed as they are written to the disk."""

    runner: Runner
    stored: bytes | None  # the calibration on the disk, when last looked at
    calibration: bytes | None
    checkpoint: Callable[[], bytes] | None = None  # which packs it when first called
    writing: Future[None] | None = None
    going_back: bool = False  # `calibration` is the previous one, and has yet to be written
    unscaled: bool = False  # its source is read so; see `tocsin.state.unscaled`


class CalibrationSaver:
    """Writes on a thread of its own, so that a bad disk cannot stop detection.

    It packs checkpoints there too, since an alarm would otherwise wait for their compression.
    """

    def __init__(self, state_dir: Path, faults: ActiveFaults) -> None:
        self._state_dir, self._faults = state_dir, faults
        self._disk = ThreadPoolExecutor(1, "calibrations")
        self.saved: dict[str, SavedState] = {}

    def load(self, runner: Runner) -> SavedState:
        """Give a new runner what is stored. It is looked after once it is in `saved`."""
        runner.on_learnt = self._learnt
        try:
            stored = calibrations.load_calibration(self._state_dir, runner)
        except calibrations.DamagedCalibrationError as error:
            running = self.saved.get(runner.name)
            if running and running.runner.calibration:
                raise  # the reload is refused, and the detector keeps the calibration that it has
            return self._start_afresh(runner, error)
        saved = SavedState(runner, stored, stored)
        if stored:
            path = checkpoint_path(self._state_dir, runner.name)
            if content := self._checkpoint_of(runner.name) or calibrations.read_stored(path):
                checkpoints.unpack_checkpoint(content, runner, path)
                saved.checkpoint = lambda: content
        return saved

    def is_current(self, name: str) -> bool:
        """Whether the calibration on the disk is still the one that this detector runs on."""
        saved, path = self.saved[name], calibration_path(self._state_dir, name)
        return not saved.runner.settings.learns or saved.stored == calibrations.read_stored(path)

    def state_of(self, name: str) -> dict[str, bytes]:
        """The detector's stored files, by their paths within the state folder."""
        saved = self.saved.get(name)
        files = {
            calibration_path: saved.calibration if saved else None,
            checkpoint_path: self._checkpoint_of(name),
        }
        return {str(path(Path(), name)): content for path, content in files.items() if content}

    def checkpoint(self, runners: list[Runner], *, surely: bool = False) -> None:
        """Unless `surely`, it is not written while an earlier one still waits for the disk."""
        for saved in [each for each in self.saved.values() if each.runner in runners]:
            saved.checkpoint = checkpoints.take_checkpoint(saved.runner)
            if surely or saved.writing is None or saved.writing.done():
                saved.writing = self._disk.submit(self._write, saved)

    def previous(self, name: str) -> bytes:
        """The calibration that the detector had before it last learnt afresh."""
        if not self.saved[name].runner.settings.learns:
            raise UsageError(f"{name}: {LEARNS_NOTHING}")
        self.flush()
        if content := calibrations.read_stored(self._previous_path(name)):
            return content
        raise UsageError(f"{name} has no previous calibration to go back to")

    def restore(self, content: bytes, runner: Runner, time_ns: int) -> list[Event]:
        """On the engine's thread: go back to that one. A second undo finds none to go back to."""
        try:
            calibrations.unpack_calibration(content, runner, self._previous_path(runner.name))
        except InputError as error:
            raise UsageError(str(error)) from None
        saved = self.saved[runner.name]
        saved.calibration, saved.going_back = content, True
        self.checkpoint([runner], surely=True)
        return runner.interrupt(time_ns, "reloaded", RELOADING)

    def flush(self) -> None:
        """Wait briefly for what has been saved to reach the disk."""
        wait([self._disk.submit(lambda: None)], _FLUSH_S)

    def close(self) -> None:
        self._disk.shutdown()

    def _checkpoint_of(self, name: str) -> bytes | None:
        pack = saved.checkpoint if (saved := self.saved.get(name)) else None
        return pack() if pack else None

    def _previous_path(self, name: str) -> Path:
        return calibration_path(self._state_dir, name).with_suffix(".previous")

    def _start_afresh(self, runner: Runner, error: Exception) -> SavedState:
        """The damaged file is kept under another name, in case somebody can rescue it."""
        path = calibration_path(self._state_dir, runner.name)
        log.error("learning again", detector=runner.name, cause=str(error).rpartition("; ")[0])
        runner.lose_calibration("its stored calibration is damaged, so it is learning again")
        with contextlib.suppress(OSError):  # storing the next one will fail too, and say why
            path.replace(path.with_suffix(".damaged"))
        return SavedState(runner, calibrations.read_stored(path), None)

    def _learnt(self, runner: Runner) -> None:
        lines = dict(runner.lifecycle.explain())
        told = {key: lines[key] for key in ("data", "threshold", "guarantee")}
        log.info("learnt the background", detector=runner.name, **told)
        if (saved := self.saved.get(runner.name)) and saved.runner is runner:
            saved.calibration = calibrations.pack_calibration(runner, unscaled=saved.unscaled)
            saved.going_back = False
            saved.writing = self._disk.submit(self._write, saved)

    def _write(self, saved: SavedState) -> None:
        name = saved.runner.name
        try:
            # A calibration that somebody has stored meanwhile is not overwritten.
            content, path = saved.calibration, calibration_path(self._state_dir, name)
            if content and content != saved.stored == (
                path.read_bytes() if path.exists() else None
            ):
                previous = self._previous_path(name)
                if saved.stored and not saved.going_back:  # the user may want the old one back
                    replace_file(previous, saved.stored)
                replace_file(path, content)
                if saved.going_back:
                    previous.unlink(missing_ok=True)
                saved.stored = content
            if pack := saved.checkpoint:
                replace_file(checkpoint_path(self._state_dir, name), pack())
        except OSError as error:
            problem = f"cannot store what {name!r} has learnt in {self._state_dir}: {cause(error)}"
            self._faults.report(f"calibration/{name}", problem)
        else:
            self._faults.clear(f"calibration/{name}")
