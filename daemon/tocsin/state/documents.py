"""Small JSON files in the state folder, each with a format version."""

import json
import threading
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel

from tocsin.faults import ActiveFaults, cause
from tocsin.state.files import replace_file
from tocsin_drivers.errors import newer_format
from tocsin_drivers.logs import log


class Document(BaseModel):
    """Every field has a default, which stands in when there is no file."""

    format: int = 1


D = TypeVar("D", bound=Document)


def read_document(kind: type[D], path: Path) -> D:
    """A damaged file is logged and done without. One from a newer Tocsin is refused."""
    empty = kind()
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format"])
        if version <= empty.format:
            return kind.model_validate(content)
    except (FileNotFoundError, NotADirectoryError):
        return empty
    except (OSError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        why = cause(error) if isinstance(error, OSError) else "it is damaged"
        log.warning(f"cannot read {path}, so it is started afresh: {why}")
        return empty
    raise newer_format(path, version, empty.format)


def write_document(document: Document, path: Path) -> None:
    replace_file(path, document.model_dump_json().encode())


class StoredDocument(Generic[D]):
    """A document that is written in the background, so that a bad disk holds up nobody."""

    def __init__(self, kind: type[D], path: Path, faults: ActiveFaults) -> None:
        self._path, self._faults = path, faults
        self.content = read_document(kind, path)
        self._stored = self._wanted = self.content.model_dump_json()
        self._lock = threading.Lock()
        self._writer: threading.Thread | None = None

    def save(self) -> None:
        """Store the content as it is now, if that is news. After a failure, a call tries again."""
        with self._lock:
            self._wanted = self.content.model_dump_json()
            if self._wanted != self._stored and not self._writer:
                self._writer = threading.Thread(target=self._write, name="document", daemon=True)
                self._writer.start()

    @property
    def is_stored(self) -> bool:
        return self._wanted == self._stored

    def wait(self, timeout_s: float) -> None:
        """Until what has been saved is on the disk."""
        if writer := self._writer:
            writer.join(timeout_s)

    def _write(self) -> None:
        failed = False
        while True:
            with self._lock:
                if failed or (text := self._wanted) == self._stored:
                    self._writer = None
                    return
            try:
                replace_file(self._path, text.encode())
            except OSError as error:
                failed = True
                self._faults.report(self._path.name, f"cannot write {self._path}: {cause(error)}")
            else:
                self._stored = text
                self._faults.clear(self._path.name)
