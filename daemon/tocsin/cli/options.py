"""Options that are written as the site file writes them."""

from collections.abc import Callable
from typing import TypeVar

from tocsin.errors import UsageError

T = TypeVar("T")


def option(name: str, parse: Callable[[str], T], text: str) -> T:
    """Parse an option's text. A `ValueError` becomes a `UsageError` that names the option."""
    try:
        return parse(text)
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None
