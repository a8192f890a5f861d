"""`--report`."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from tocsin.errors import UsageError
from tocsin.reports.page import write_page
from tocsin.state.files import require_writable

_NAMED_FILES = 4


def check_report(path: Path | None) -> None:
    """Before the long work. The name is checked so that a slip cannot overwrite a recording."""
    if path is None:
        return
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise UsageError(f"--report: {path} must be a file whose name ends in .html")
    if not path.parent.is_dir():
        raise UsageError(f"--report: there is no folder {path.parent}")
    require_writable(path.parent, "choose another place for the report")


def write_report(path: Path, title: str, files: Sequence[str], cards: Iterable[str]) -> None:
    names = ", ".join(Path(name).name for name in files[:_NAMED_FILES]) or "the live sources"
    more = f" and {len(files) - _NAMED_FILES} more" * (len(files) > _NAMED_FILES)
    write_page(path, title, f"From {names}{more}.", cards)
    print(f"Wrote {path}.", file=sys.stderr)
