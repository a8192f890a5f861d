"""What could not be read of a log, and telling the user so."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log
from tocsin_drivers.rejects import Reject

# After this many bad lines with no frame among them, the file is refused and not read to its end.
MOST_MALFORMED = 10_000
# Bad lines earn a warning from this number, or above this share of the frames. Fewer are only
# counted, since a stray line in a long log is harmless.
_MANY_LINES, _MANY_SHARE = 10, 0.01


@dataclass(slots=True)
class Damage:
    """Keeps account of one log's malformed lines, and of whether it is cut short."""

    path: Path
    counts: Counter[str]
    cut: bool = False
    _frames: int = 0
    _malformed: int = 0
    _since_frame: int = 0
    _example: str = ""

    def note_cut(self) -> None:
        self.cut = True

    def note_lines(self, frames: int, malformed: int, example: bytes) -> None:
        """Record the numbers of frames and bad lines in a piece of text, and the first bad line."""
        self._frames += frames
        self._since_frame = 0 if frames else self._since_frame + malformed
        if malformed:
            self._malformed += malformed
            self.counts[Reject.MALFORMED_LINES] += malformed
            self._example = self._example or ascii(example.strip()[:100].decode("latin-1"))
        if self._since_frame > MOST_MALFORMED:
            raise InputError(
                f"{self.path}: over {MOST_MALFORMED:,} lines in a row are not CAN frames; "
                f"the first bad line is {self._example}"
            )

    def report(self) -> None:
        """Warn of the damage after the whole log is read, or raise if it had only bad lines."""
        if self._malformed and not self._frames:
            raise InputError(
                f"{self.path}: holds no CAN frames; the first bad line is {self._example}"
            )
        if self._malformed >= _MANY_LINES or self._malformed > _MANY_SHARE * self._frames:
            log.warning(
                "malformed lines were left out",
                file=str(self.path),
                lines=self._malformed,
                first=self._example,
            )
        if self.cut:
            self.counts["cut_logs"] += 1
            log.warning("the log is cut short; all before the cut was used", file=str(self.path))
