"""Logs, on standard error."""

import contextlib
import logging
import sys

import structlog


class _Stderr:
    """Looks up `sys.stderr` at each line, since a progress bar replaces it."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError):  # a full disk must not end detection
            print(line, file=sys.stderr, flush=True)

    info = warning = error = critical = msg


def configure_logs() -> None:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%Y-%m-%dT%H:%M:%SZ"),
            structlog.dev.ConsoleRenderer(
                colors=sys.stderr.isatty(), pad_level=False, pad_event_to=0, sort_keys=False
            ),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _Stderr(),
    )
    # Libraries log what we report ourselves, often with a traceback.
    logging.getLogger().addHandler(logging.NullHandler())
