"""`tocsin init`, which writes a first site file."""

import shlex
import sys
from importlib.resources import files
from pathlib import Path

from tocsin.errors import UsageError

_NEXT = """Wrote {path}. Describe your sensors and broker in it, and delete the rest. Then:
  tocsin check{config}    says what it would do
  tocsin run{config}      learns the quiet background, then watches and prints the alarms
To see an alarm with no hardware, leave it as it is, start `run`, and in another terminal:
  tocsin simulate fence --to udp://127.0.0.1:5600 --event digging@20s
Delete the folder `state` afterwards, since it then holds the simulated fence's calibration."""


def init(path: Path) -> None:
    template = files("tocsin.site").joinpath("template.toml").read_text(encoding="utf-8")
    write_new(path, template.replace("THIS_FILE", path.name))
    print(_NEXT.format(path=path, config=config_option(path)), file=sys.stderr)


def refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise UsageError(f"{path} exists already; give another name, or delete it")


def write_new(path: Path, text: str) -> None:
    refuse_to_overwrite(path)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None


def config_option(path: Path) -> str:
    """Return what a command needs, with a space before it, to use this site file."""
    return "" if path == Path("tocsin.toml") else f" -c {shlex.quote(str(path))}"
