"""The `[web]` table."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from tocsin.errors import UsageError
from tocsin.site.secrets import read_secret
from tocsin.site.values import Address, HostAndPort, Name, Settings, SitePath

_LEAST_CONTROL_TOKEN = 16  # characters, since nothing limits how fast it can be guessed


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _check_url(url: str) -> str:
    """It goes to other people's services, so it may hold neither a password nor a token."""
    if not (re.fullmatch(r"https?://[^\s/?@]+(/[^\s?]*)?", url) and url.isprintable()):
        raise ValueError(
            'must be the console\'s address with no password or token, as in "https://example.org/"'
        )
    return url


class Web(Settings):
    """Where the console listens, and who may look at it, and who may give commands there."""

    listen: HostAndPort = Address("127.0.0.1", 8080)
    """The console's address. Any but loopback needs a token."""
    token: Annotated[str | None, Field(min_length=1, repr=False)] = None
    """Every route then needs it: open `/?token=…` once, or send it as a bearer token. Or give
    `token_file` or `token_credential`."""
    token_file: SitePath | None = None
    token_credential: Name | None = None
    control_token: Annotated[str | None, Field(min_length=1, repr=False)] = None
    """Opens the controls, and has at least 16 characters. Or give `control_token_file` or
    `control_token_credential`."""
    control_token_file: SitePath | None = None
    control_token_credential: Name | None = None
    hosts: tuple[str, ...] = ()
    """Further names to accept in the Host header, such as a proxy's."""
    url: Annotated[str, AfterValidator(_check_url)] | None = None
    """The console's address as others reach it, for links to it."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        tokens = sum(map(bool, (self.token, self.token_file, self.token_credential)))
        if tokens > 1:
            raise ValueError("give one of token, token_file and token_credential")
        controls = (self.control_token, self.control_token_file, self.control_token_credential)
        if sum(map(bool, controls)) > 1:
            raise ValueError(
                "give one of control_token, control_token_file and control_token_credential"
            )
        if not tokens and not is_loopback(self.listen.host):
            raise ValueError(
                f"other machines can reach {self.listen}, so it needs a token; "
                "set token, token_file or token_credential"
            )
        return self

    @property
    def has_control_token(self) -> bool:
        return bool(self.control_token or self.control_token_file or self.control_token_credential)

    def read_token(self) -> str | None:
        return read_secret("web.token", self.token_file, self.token_credential) or self.token

    def read_control_token(self) -> str | None:
        places = self.control_token_file, self.control_token_credential
        token = read_secret("web.control_token", *places) or self.control_token
        if token and (len(token) < _LEAST_CONTROL_TOKEN or token == self.read_token()):
            raise UsageError(
                f"web.control_token: needs at least {_LEAST_CONTROL_TOKEN} characters, and must "
                "differ from web.token; `openssl rand -hex 16` makes one"
            )
        return token
