"""Logs, on standard error."""

import contextlib
import logging
import os
import sys

import structlog

_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "info": 6}


class _Stderr:
    """Looks up `sys.stderr` at each line, since a progress bar replaces it."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError):  # a full disk must not end detection
            print(line, file=sys.stderr, flush=True)

    info = warning = error = critical = msg


def _is_journal() -> bool:
    """systemd names the stream, since a child inherits the variable but maybe not the stream."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _for_journal(logger: object, level: str, fields: structlog.typing.EventDict) -> str:
    """The journal adds the time itself, and takes the priority from the prefix."""
    line = " ".join(
        [str(fields.pop("event")), *(f"{key}={value}" for key, value in fields.items())]
    )
    return f"<{_PRIORITIES[level]}>" + " ".join(line.splitlines())


def error_prefix() -> str:
    return f"<{_PRIORITIES['error']}>" if _is_journal() else ""


def configure_logs() -> None:
    for_people: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%Y-%m-%dT%H:%M:%SZ"),
        structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), pad_level=False, pad_event_to=0, sort_keys=False
        ),
    ]
    structlog.configure(
        processors=[_for_journal] if _is_journal() else for_people,
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _Stderr(),
    )
    # Libraries log what we report ourselves, often with a traceback.
    logging.getLogger().addHandler(logging.NullHandler())
