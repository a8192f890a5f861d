"""The `[receivers.NAME]` tables. No message may repeat a key."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from tocsin.errors import UsageError
from tocsin.site.secrets import read_secret
from tocsin.site.values import Duration, HostAndPort, Name, Settings, SitePath


def _digits(least: int, most: int) -> BeforeValidator:
    def check(value: object) -> str:
        # Not a TOML number, which cannot keep the leading zeros that a centre goes by.
        if not (isinstance(value, str) and re.fullmatch(f"[0-9A-Fa-f]{{{least},{most}}}", value)):
            raise ValueError(
                f'must be {least} to {most} of 0-9 and A-F in quotes, as in "1234", not {value!r}'
            )
        return value.upper()

    return BeforeValidator(check)


class ReceiverSettings(Settings):
    """An alarm receiving centre, which takes SIA DC-09 over TCP."""

    address: HostAndPort
    """The centre's `host:port`. A `backup` address is used while it is down."""
    backup: HostAndPort | None = None
    account: Annotated[str, _digits(3, 16)]
    """3 to 16 hexadecimal digits, in quotes."""
    prefix: Annotated[str, _digits(1, 6)] = "0"
    """The account prefix. Add the `receiver` number if the centre gives one."""
    receiver: Annotated[str, _digits(1, 6)] | None = None
    format: Literal["sia", "contact_id"] = "sia"
    """Or `"contact_id"`."""
    key_file: SitePath | None = None
    """Or `key_credential`: an AES key of 32, 48 or 64 hexadecimal digits, or of 16 or 24
    characters. For Home Assistant choose 16. Without one, nothing is encrypted."""
    key_credential: Name | None = None
    supervision: Duration = 60.0  # inside the 90 s within which a centre commonly wants to hear
    """How often a `NULL` message goes to each address."""
    fault_after: Duration = 60.0  # longer than a restart of a sensor, a broker or a switch
    """How long a place must be unwatched to be reported."""

    @model_validator(mode="before")
    @classmethod
    def _no_key(cls, table: object) -> object:
        if isinstance(table, dict) and "key" in table:
            raise ValueError("keep the key out of the site file: use key_file or key_credential")
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key_file and self.key_credential:
            raise ValueError("give one of key_file and key_credential")
        if self.backup == self.address:
            raise ValueError("backup is the same as address; give another, or leave it out")
        if self.supervision < 1:
            raise ValueError('supervision must be "1s" or longer')
        return self

    def read_key(self, name: str) -> bytes | None:
        key = f"receivers.{name}.key"
        if (text := read_secret(key, self.key_file, self.key_credential)) is None:
            return None
        if len(text) in (32, 48, 64) and re.fullmatch("[0-9A-Fa-f]+", text):
            return bytes.fromhex(text)
        if len(text) in (16, 24) and text.isascii():  # as Home Assistant's receiver has it
            return text.encode()
        raise UsageError(
            f"{key}: an AES key is 32, 48 or 64 hexadecimal digits, or a text of 16 or 24 "
            f"characters; this one of {len(text)} characters is neither"
        )
