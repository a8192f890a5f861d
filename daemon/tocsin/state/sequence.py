"""The number of the last alarm event, so that `seq` goes on rising after a restart."""

from pathlib import Path

import structlog

from tocsin.state.files import replacing

log = structlog.get_logger()


def load_seq(state_dir: Path) -> int:
    try:
        return int((state_dir / "seq").read_text())
    except (FileNotFoundError, NotADirectoryError):
        return 0
    except (OSError, ValueError) as error:
        log.warning("alarm events are numbered from 1 again", cause=str(error))
        return 0


def save_seq(state_dir: Path, seq: int) -> None:
    try:
        with replacing(state_dir / "seq") as file:
            file.write(b"%d\n" % seq)
    except OSError as error:
        log.error("cannot store the number of the last alarm", cause=str(error))
