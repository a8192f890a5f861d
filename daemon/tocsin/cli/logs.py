"""Logs, on standard error."""

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator

import structlog

_MOST_WAITING = 1000  # lines; past this they are dropped, so that a stalled reader costs no memory
_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "info": 6}  # syslog's numbers


class _Stderr:
    """The logger that structlog writes to.

    It looks up `sys.stderr` for each line, since a progress bar replaces that.
    """

    waiting: "queue.Queue[str | None] | None" = None

    def msg(self, line: str) -> None:
        # Neither a full disk nor a reader who stalls may end detection.
        with contextlib.suppress(OSError, queue.Full):
            if self.waiting:
                self.waiting.put_nowait(line)
            else:
                print(line, file=sys.stderr, flush=True)

    info = warning = error = critical = msg


@contextlib.contextmanager
def logging_in_background() -> Iterator[None]:
    """Write logs from a thread, so that a reader who stalls cannot hold up detection."""
    waiting: queue.Queue[str | None] = queue.Queue(_MOST_WAITING)

    def write() -> None:
        while (line := waiting.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="replace"))

    thread = threading.Thread(target=write, name="log", daemon=True)
    thread.start()
    _Stderr.waiting = waiting
    try:
        yield
    finally:
        _Stderr.waiting = None
        with contextlib.suppress(queue.Full):
            waiting.put_nowait(None)
            thread.join(0.5)


def _is_journal() -> bool:
    """Whether standard error goes to systemd's journal.

    The stream itself is compared, since a child inherits the variable but maybe not the stream.
    """
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _for_journal(logger: object, level: str, fields: structlog.typing.EventDict) -> str:
    """Format a line for the journal, which adds the time and reads the priority from a prefix."""
    line = " ".join(
        [str(fields.pop("event")), *(f"{key}={value}" for key, value in fields.items())]
    )
    return f"<{_PRIORITIES[level]}>" + " ".join(line.splitlines())


def error_prefix() -> str:
    """The prefix that marks a line as an error in the journal, or "" anywhere else."""
    return f"<{_PRIORITIES['error']}>" if _is_journal() else ""


def configure_logs() -> None:
    """Send logs to standard error, in a form for the journal or else for people."""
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
