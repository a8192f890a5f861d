"""The logger that all of Tocsin writes to.

The command line configures structlog. In somebody else's program that has not, structlog would
print to standard output, so the lines go to the standard library's `tocsin` logger instead.
"""

import logging
from typing import Any

import structlog


def _as_one_line(logger: object, level: str, fields: structlog.typing.EventDict) -> str:
    event = str(fields.pop("event"))
    return " ".join([event, *(f"{key}={value}" for key, value in fields.items())])


class _Log:
    """A logger that picks its destination at each call.

    It cannot do so sooner, because modules are imported before logging is configured.
    """

    def __getattr__(self, name: str) -> Any:
        if structlog.is_configured():
            return getattr(structlog.get_logger(), name)
        standard = logging.getLogger("tocsin")
        return getattr(structlog.wrap_logger(standard, processors=[_as_one_line]), name)


log = _Log()
