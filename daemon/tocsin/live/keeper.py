"""What the daemon's detectors have learnt, kept in the state folder."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from tocsin.engine.runner import Runner
from tocsin.state import calibrations
from tocsin.state.calibrations import calibration_path, checkpoint_path
from tocsin.state.files import replace_file
from tocsin.troubles import Troubles, cause
from tocsin_drivers.logs import log


@dataclass(slots=True)
class Kept:
    """One detector's state, packed."""

    runner: Runner
    stored: bytes | None  # the calibration on the disk, when last looked at
    calibration: bytes | None
    checkpoint: bytes | None = None
    writing: Future[None] | None = None


class Keeper:
    """Packs on the engine's thread and writes on its own, so a bad disk cannot stop detection."""

    def __init__(self, state_dir: Path, troubles: Troubles) -> None:
        self._state_dir, self._troubles = state_dir, troubles
        self._disk = ThreadPoolExecutor(1, "calibrations")
        self.kept: dict[str, Kept] = {}

    def load(self, runner: Runner) -> Kept:
        """Arm a new runner with what is stored. It is looked after once it is in `kept`."""
        runner.on_learnt = self._learnt
        stored = calibrations.load_calibration(self._state_dir, runner)
        kept, path = Kept(runner, stored, stored), checkpoint_path(self._state_dir, runner.name)
        if stored:
            running = self.kept.get(runner.name)
            if content := (running and running.checkpoint) or calibrations.read_stored(path):
                calibrations.unpack_checkpoint(content, runner, path)
                kept.checkpoint = content
        return kept

    def is_current(self, name: str) -> bool:
        """Has nobody replaced or deleted its calibration?"""
        return self.kept[name].stored == calibrations.read_stored(
            calibration_path(self._state_dir, name)
        )

    def state_of(self, name: str) -> dict[str, bytes]:
        """By each file's name in the state folder."""
        kept = self.kept.get(name)
        files = (
            {calibration_path: kept.calibration, checkpoint_path: kept.checkpoint} if kept else {}
        )
        return {str(path(Path(), name)): content for path, content in files.items() if content}

    def checkpoint(self, runners: list[Runner]) -> None:
        for kept in [each for each in self.kept.values() if each.runner in runners]:
            kept.checkpoint = calibrations.pack_checkpoint(kept.runner)
            if kept.writing is None or kept.writing.done():
                kept.writing = self._disk.submit(self._write, kept)

    def close(self) -> None:
        self._disk.shutdown()

    def _learnt(self, runner: Runner) -> None:
        lines = dict(runner.detector.explain())
        told = {key: lines[key] for key in ("data", "threshold", "guarantee")}
        log.info("learnt the background", detector=runner.name, **told)
        if (kept := self.kept.get(runner.name)) and kept.runner is runner:
            kept.calibration = calibrations.pack_calibration(runner)
            kept.writing = self._disk.submit(self._write, kept)

    def _write(self, kept: Kept) -> None:
        name = kept.runner.name
        try:
            # What somebody has calibrated meanwhile is not overwritten.
            if (
                kept.calibration
                and not kept.stored
                and not calibration_path(self._state_dir, name).exists()
            ):
                replace_file(calibration_path(self._state_dir, name), kept.calibration)
                kept.stored = kept.calibration
            if kept.checkpoint:
                replace_file(checkpoint_path(self._state_dir, name), kept.checkpoint)
        except OSError as error:
            problem = f"cannot store what {name!r} has learnt in {self._state_dir}: {cause(error)}"
            self._troubles.report(f"calibration/{name}", problem)
        else:
            self._troubles.clear(f"calibration/{name}")
