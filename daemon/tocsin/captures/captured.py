"""One source's part of some captures, ready to replay."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.site.sources.base import Source
from tocsin.site.sources.can import CanSource
from tocsin.state import calibrations, checkpoints
from tocsin_drivers.block import Block, Silence
from tocsin_drivers.capture import reader
from tocsin_drivers.changes import Changes
from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress
from tocsin_drivers.logs import log


def sources_in(path: Path, wanted: Sequence[str]) -> list[str]:
    """Which of the wanted sources a capture holds. Raises `UsageError` if it holds none.

    Sources are matched by name, unless the capture and the site each have only one.
    """
    held = reader.read_preface(path).layouts
    if found := [name for name in wanted if name in held or len(held) == len(wanted) == 1]:
        return found
    mend = f"write {wanted[0]}={path}" if len(held) == 1 else "name the site's sources likewise"
    raise UsageError(f"{path}: holds {', '.join(held)}, and not {' or '.join(wanted)}; {mend}")


class Captured:
    """Reads one source from a run of capture files, as if they were one recording.

    If a CAN source's signals have changed since, its raw frames are decoded again.
    """

    def __init__(self, paths: Sequence[Path], name: str, source: Source) -> None:
        # In the order of recording, whatever order the shell put their names in.
        self._paths = sorted(paths, key=lambda path: reader.read_preface(path).order)
        self._first, self._source = reader.read_preface(self._paths[0]), source
        self._name = name
        stored = self._first.layouts[self._name_in(self._paths[0])]
        self.layout = source.layout() if source.layout().channels else stored
        self._decode_again = (
            isinstance(source, CanSource) and bool(stored.rails) and stored != self.layout
        )

    def read(self, counts: Counter[str], progress: Progress) -> Iterator[Block | Changes | Silence]:
        parts = [(path, self._name_in(path)) for path in self._paths]
        if isinstance(self._source, CanSource) and self._decode_again:
            log.info("the capture was made with other signals, so its frames are decoded again")
            batches = (
                each for part in parts for each in reader.read_frames(*part, counts, progress)
            )
            yield from self._source.decode(batches, counts)
            return
        extras = self._source.extras_reader() if isinstance(self._source, CanSource) else None
        overhear = extras.take if extras else None
        for path, name in parts:
            items = reader.read_samples(path, name, self.layout, counts, progress, overhear)
            yield from extras.through(items) if extras else items

    def restore(self, runner: Runner) -> bool:
        """Put a detector in the state that it was in when the capture began, if that is known."""
        if not runner.settings.learns:
            return True
        if runner.name not in self._first.detectors or self._decode_again:
            return False
        calibration, checkpoint = (
            self._first.attachments.get(str(place(Path(), runner.name)))
            for place in (calibrations.calibration_path, checkpoints.checkpoint_path)
        )
        try:
            if calibration:
                calibrations.unpack_calibration(calibration, runner, self._paths[0])
        except InputError as error:
            log.warning("not using the capture's own calibration", cause=str(error))
            return False
        if checkpoint:
            checkpoints.unpack_checkpoint(checkpoint, runner, self._paths[0])
        log.info(
            "calibrated as in the live run" if calibration else "learning, as in the live run",
            detector=runner.name,
        )
        return True

    def _name_in(self, path: Path) -> str:
        """The source's name in this file, which may differ if it is the file's only source."""
        held = reader.read_preface(path).layouts
        return self._name if self._name in held else next(iter(held))
