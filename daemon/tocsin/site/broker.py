"""The `[mqtt]` table, and the secrets that it points to."""

import secrets
import ssl
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from tocsin.errors import UsageError
from tocsin.site.secrets import read_file, read_secret
from tocsin.site.values import Broker, BrokerUrl, Duration, Name, Settings, SitePath

HEARTBEAT_S = 10.0  # as often as the health events, so that a dead daemon shows in half a minute


class Access(NamedTuple):
    """What a client needs to be let in, read from the files that the table names."""

    username: str | None
    password: str | None
    tls_context: ssl.SSLContext | None

    def __repr__(self) -> str:  # never the password
        return f"Access({self.username})"


class Mqtt(Settings):
    """The broker that events are published to."""

    url: BrokerUrl
    """`mqtt://[user[:password]@]host[:port]`, or `mqtts://`, `ws://` or `wss://`."""
    username: str | None = None
    """The user at the broker, with a `password_file` or `password_credential`."""
    password_file: SitePath | None = None
    password_credential: Name | None = None
    ca_file: SitePath | None = None
    """The authorities that may sign the broker's certificate, in place of the system's."""
    cert_file: SitePath | None = None
    """A client certificate, with its `key_file`, as PEM without a passphrase."""
    key_file: SitePath | None = None
    client_id: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,200}$")] | None = None
    """For a broker that demands a certain id. Other connections' ids begin with it."""
    heartbeat: Duration = HEARTBEAT_S
    """How often the daemon shows that it lives. It counts as dead after missing three."""
    commands: Annotated[bool, Field(strict=True)] = False
    """Whether to obey commands from the broker."""
    home_assistant: Annotated[bool, Field(strict=True)] = False
    """Whether to announce the site to Home Assistant."""
    discovery_prefix: Annotated[str, Field(pattern=r"^[^+#\x00]+$")] = "homeassistant"
    """Where Home Assistant looks for that."""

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
            raise ValueError("certificates need a url that begins mqtts:// or wss://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if not 1 <= self.heartbeat <= 600:  # a broker counts a message's life in whole seconds
            raise ValueError('heartbeat must be from "1s" to "10m"')
        return self

    def spare_client_id(self) -> str:
        """A new id, for any connection but the daemon's own. Some brokers refuse an empty one."""
        return f"{self.client_id or 'tocsin'}-{secrets.token_hex(6)}"

    def access(self) -> Access:
        """Read only when needed: whoever replays or calibrates need not be able to read these."""
        tls = self._tls_context() if self.url.tls else None
        password = read_secret("mqtt.password", self.password_file, self.password_credential)
        return Access(self.username or self.url.username, password or self.url.password, tls)

    def _tls_context(self) -> ssl.SSLContext:
        for key in ("ca_file", "cert_file", "key_file"):
            if path := getattr(self, key):
                read_file(f"mqtt.{key}", path)  # OpenSSL would not say which of them it lacks
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise UsageError(f"mqtt.ca_file: {self.ca_file} holds no PEM certificate") from None
        if self.ca_file:
            # From 3.13, Python wants extensions that a home-made CA lacks, such as a key usage.
            # The chain, the dates and the host name are verified all the same.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except ssl.SSLError:
            raise UsageError(
                "mqtt.cert_file: it and key_file must be a PEM certificate and its own key, "
                "without a passphrase"
            ) from None
        return context
