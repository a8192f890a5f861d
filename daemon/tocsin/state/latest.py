"""Each detector's latest alarm event, so that it and `seq` outlast a restart."""

import json
from pathlib import Path

import structlog

from tocsin.engine.events import Payload, to_json
from tocsin.state.files import replacing

log = structlog.get_logger()

FORMAT = 1
_NAME = "latest-alarms.json"


def load_latest(state_dir: Path) -> dict[str, Payload]:
    try:
        alarms = json.loads((state_dir / _NAME).read_text())["alarms"]
        return {name: alarm | {"seq": int(alarm["seq"])} for name, alarm in alarms.items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        log.warning(f"cannot read {_NAME}; alarm events are numbered from 1", cause=str(error))
        return {}


def save_latest(state_dir: Path, alarms: dict[str, Payload]) -> None:
    try:
        with replacing(state_dir / _NAME) as file:
            file.write(to_json({"format": FORMAT, "alarms": alarms}).encode())
    except OSError as error:
        log.error("cannot store the latest alarms", cause=str(error))
