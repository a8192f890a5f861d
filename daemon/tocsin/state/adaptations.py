"""The history of what the detectors have learnt while they watched."""

from pathlib import Path

from tocsin.events import Adaptation
from tocsin.faults import ActiveFaults
from tocsin.state.documents import Document, StoredDocument, read_document

_MOST_EVENTS = 1000  # the file is written whole, so it is kept to about 250 kB


class _Adaptations(Document):
    """The published events, oldest first."""

    events: list[Adaptation] = []  # noqa: RUF012 (pydantic copies it)


def _path(state_dir: Path) -> Path:
    return state_dir / "adaptations.json"


class AdaptationHistory:
    """Stores each event in the background."""

    def __init__(self, state_dir: Path, faults: ActiveFaults) -> None:
        self._stored = StoredDocument(_Adaptations, _path(state_dir), faults)

    def add(self, event: Adaptation) -> None:
        content = self._stored.content
        content.events = [*content.events, event][-_MOST_EVENTS:]
        self._stored.save()

    def close(self, timeout_s: float) -> None:
        self._stored.wait(timeout_s)


def past_adaptations(state_dir: Path) -> list[Adaptation]:
    return read_document(_Adaptations, _path(state_dir)).events
