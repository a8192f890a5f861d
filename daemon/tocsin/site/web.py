"""The `[web]` table."""

import ipaddress
from typing import Annotated, Self

from pydantic import Field, model_validator

from tocsin.site.secrets import read_secret
from tocsin.site.values import Address, HostAndPort, Name, Settings, SitePath


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Web(Settings):
    """Where the console listens, and who may look at it."""

    listen: HostAndPort = Address("127.0.0.1", 8080)
    token: Annotated[str | None, Field(min_length=1, repr=False)] = None
    token_file: SitePath | None = None
    token_credential: Name | None = None
    hosts: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        tokens = sum(map(bool, (self.token, self.token_file, self.token_credential)))
        if tokens > 1:
            raise ValueError("give one of token, token_file and token_credential")
        if not tokens and not is_loopback(self.listen.host):
            raise ValueError(
                f"other machines can reach {self.listen}, so it needs a token; "
                "set token, token_file or token_credential"
            )
        return self

    def read_token(self) -> str | None:
        return read_secret("web.token", self.token_file, self.token_credential) or self.token
