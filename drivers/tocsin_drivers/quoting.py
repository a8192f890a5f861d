"""Quoting the user's input in a message, which must stay one readable line."""

from collections.abc import Sequence

_SHOWN_BYTES = 60  # enough of a bad input to recognise it by


def describe_names(names: Sequence[str], most: int = 30) -> str:
    """List the first `most` names, and say how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def shown(data: bytes) -> str:
    """Quote the start of some input, with unprintable bytes escaped."""
    return repr(bytes(data[:_SHOWN_BYTES]))[1:] + ("..." if len(data) > _SHOWN_BYTES else "")
