"""Passwords and tokens that are kept outside the site file."""

import os
import re
from pathlib import Path

from tocsin.errors import UsageError
from tocsin_drivers.files import encoding_of

_CREDENTIAL_STORE = "/etc/credstore"  # where systemd looks, and so a command outside the service


def read_file(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UsageError(f"{key}: cannot read {path}: {error.strerror}") from None


def read_secret(key: str, path: Path | None, credential: str | None) -> str | None:
    """The first line of `key`'s file or systemd credential, if it has either."""
    if not (place := _place(key, path, credential)):
        return None
    secret = _lines(*place)[0]
    if not secret or secret != secret.strip():
        raise UsageError(
            f"{place[0]}: the first line of {place[1]} is empty, or begins or ends with a space"
        )
    return secret


def read_secret_lines(key: str, path: Path | None, credential: str | None) -> list[str]:
    """Every line of `key`'s file or systemd credential."""
    return _lines(*place) if (place := _place(key, path, credential)) else []


def _place(key: str, path: Path | None, credential: str | None) -> tuple[str, Path] | None:
    """The key that is in use, and the file that it means."""
    if credential:
        folder = os.environ.get("CREDENTIALS_DIRECTORY", _CREDENTIAL_STORE)
        return f"{key}_credential", Path(folder, credential)
    return (f"{key}_file", path) if path else None


def _lines(key: str, path: Path) -> list[str]:
    content = read_file(key, path)
    try:
        return re.split(r"\r*\n|\r", content.decode(encoding_of(content)))
    except UnicodeDecodeError:
        raise UsageError(f"{key}: {path} is not UTF-8") from None
