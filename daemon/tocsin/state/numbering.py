"""How far a site's alarm events have been numbered, kept apart from the history to outlive it."""

import secrets
from pathlib import Path

from pydantic import Field

from tocsin.state.documents import Document, read_document, write_document

# Numbers are reserved so many at a time, so that the file is rarely written. After a crash that
# also destroys the history, `seq` skips the rest of them.
_RESERVED = 100


class _Bounds(Document):
    """The last `seq` that was given out lies between these two."""

    series: str = Field(default_factory=lambda: secrets.token_hex(6))
    at_least: int = Field(0, ge=0, lt=2**62)
    at_most: int = Field(0, ge=0, lt=2**62)


def numbering_path(state_dir: Path) -> Path:
    return state_dir / "numbering.json"


class Numbering:
    """`series` names this numbering, so that a subscriber can tell when another has begun."""

    def __init__(self, state_dir: Path) -> None:
        self._path = numbering_path(state_dir)
        self._bounds = read_document(_Bounds, self._path)
        self.series = self._bounds.series

    def resume(self, last_seq: int, *, intact: bool) -> int:
        """The last `seq` to count on from, given the last that the history has."""
        if intact and last_seq >= self._bounds.at_least:
            return last_seq
        return max(last_seq, self._bounds.at_most)

    def covers(self, seq: int) -> bool:
        return seq <= self._bounds.at_most

    def runs_short(self, last_seq: int) -> bool:
        return not self.covers(last_seq + _RESERVED // 2)

    def reserve(self, last_seq: int) -> bool:
        """Keep ahead of the numbers in use, and say whether that took a write. Raises `OSError`."""
        if due := self.runs_short(last_seq):
            self._store(last_seq, last_seq + _RESERVED)
        return due

    def settle(self, last_seq: int) -> None:
        """Note the very last number, when no more are being given out. Raises `OSError`."""
        self._store(last_seq, last_seq)

    def _store(self, at_least: int, at_most: int) -> None:
        bounds = _Bounds(series=self.series, at_least=at_least, at_most=at_most)
        write_document(bounds, self._path)
        self._bounds = bounds
