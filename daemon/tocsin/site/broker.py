"""The `[mqtt]` table, and the secrets that it points to."""

import os
import ssl
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from tocsin.errors import UsageError
from tocsin.site.values import Broker, BrokerUrl, Name, Settings, SitePath

_CREDENTIAL_STORE = "/etc/credstore"  # where systemd looks, and so a command outside the service


class Access(NamedTuple):
    username: str | None
    password: str | None
    tls_context: ssl.SSLContext | None

    def __repr__(self) -> str:  # never the password
        return f"Access({self.username})"


class Mqtt(Settings):
    url: BrokerUrl
    username: str | None = None
    password_file: SitePath | None = None
    password_credential: Name | None = None
    ca_file: SitePath | None = None
    cert_file: SitePath | None = None
    key_file: SitePath | None = None
    home_assistant: Annotated[bool, Field(strict=True)] = False
    discovery_prefix: Annotated[str, Field(pattern=r"^[^+#\x00]+$")] = "homeassistant"

    @classmethod
    def at(cls, broker: Broker) -> Self:
        return cls.model_construct(url=broker)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        passwords = [self.url.password, self.password_file, self.password_credential]
        if sum(map(bool, passwords)) > 1:
            raise ValueError("give one password: in url, password_file or password_credential")
        if any(passwords) and not (self.username or self.url.username):
            raise ValueError("a password needs a username")
        if (self.ca_file or self.cert_file) and not self.url.tls:
            raise ValueError("certificates need a url that begins mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        return self

    def access(self) -> Access:
        """Read only when needed: whoever replays or calibrates need not be able to read these."""
        tls = self._tls_context() if self.url.tls else None
        return Access(self.username or self.url.username, self._password(), tls)

    def _password(self) -> str | None:
        key, path = "password_file", self.password_file
        if self.password_credential:
            folder = os.environ.get("CREDENTIALS_DIRECTORY", _CREDENTIAL_STORE)
            key, path = "password_credential", Path(folder, self.password_credential)
        if path is None:
            return self.url.password
        try:
            password = _read(key, path).decode("utf-8-sig").partition("\n")[0].rstrip("\r")
        except UnicodeDecodeError:
            raise UsageError(f"mqtt.{key}: {path} is not UTF-8") from None
        if not password:
            raise UsageError(f"mqtt.{key}: {path} is empty")
        if password != password.strip():
            raise UsageError(f"mqtt.{key}: the password in {path} begins or ends with a space")
        return password

    def _tls_context(self) -> ssl.SSLContext:
        for key in ("ca_file", "cert_file", "key_file"):
            if path := getattr(self, key):
                _read(key, path)  # OpenSSL would not say which of them it lacks
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise UsageError(f"mqtt.ca_file: {self.ca_file} holds no PEM certificate") from None
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except ssl.SSLError:
            raise UsageError(
                "mqtt.cert_file: it and key_file must be a PEM certificate and its own key, "
                "without a passphrase"
            ) from None
        return context


def _read(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UsageError(f"mqtt.{key}: cannot read {path}: {error.strerror}") from None
