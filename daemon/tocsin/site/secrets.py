"""Passwords and tokens that are kept outside the site file."""

import os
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
    if credential:
        path = Path(os.environ.get("CREDENTIALS_DIRECTORY", _CREDENTIAL_STORE), credential)
    if path is None:
        return None
    key += "_credential" if credential else "_file"
    content = read_file(key, path)
    try:
        secret = content.decode(encoding_of(content)).partition("\n")[0].rstrip("\r")
    except UnicodeDecodeError:
        raise UsageError(f"{key}: {path} is not UTF-8") from None
    if not secret or secret != secret.strip():
        raise UsageError(
            f"{key}: the first line of {path} is empty, or begins or ends with a space"
        )
    return secret
