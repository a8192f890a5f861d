"""What a driver raises when the fault lies in what it was given."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(Exception):
    """A file or setting that cannot be used. The message is one line, written for the user."""


def newer_format(path: Path, version: int, known: int) -> InputError:
    return InputError(
        f"{path}: has format version {version}, from a newer Tocsin; "
        f"this one reads up to version {known}"
    )


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn any exception in the block into an `InputError` that names the file.

    Other libraries' parsers raise all kinds of exceptions on a bad file. `what` is the kind of file
    that was expected, such as "a DBC".
    """
    try:
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty")
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: {error.strerror}") from error
        # A parser may quote much of the file, and the message must stay one readable line.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: cannot be read as {what}: {cause}") from error
