"""`tocsin init`."""

import sys
from importlib.resources import files
from pathlib import Path

from tocsin.errors import UsageError


def init(path: Path) -> None:
    template = files("tocsin.site").joinpath("template.toml").read_text()
    try:
        with path.open("x") as file:
            file.write(template.replace("THIS_FILE", path.name))
    except FileExistsError:
        raise UsageError(f"{path} exists already; give another name, or delete it") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then: tocsin check -c {path}", file=sys.stderr)
