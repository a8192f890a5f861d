"""The `[notify]` table. Its URLs hold passwords and tokens, so no message may repeat one."""

import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from tocsin.errors import UsageError
from tocsin.site.secrets import read_secret_lines
from tocsin.site.values import Count, Duration, Name, Settings, SitePath

# A URL may itself hold a space or a comma, so only one that comes before a scheme parts two.
_BETWEEN_URLS = re.compile(r"[\s,;]+(?=[A-Za-z0-9]+://)")


def _texts(value: object) -> object:
    """Checked here, since pydantic's own complaint would quote the value."""
    urls = [value] if isinstance(value, str) else value
    if not isinstance(urls, list | tuple) or not all(isinstance(url, str) for url in urls):
        raise ValueError('must be a list of Apprise URLs, as in ["ntfys://ntfy.sh/my-topic"]')
    return urls


class Notify(Settings):
    """Who is told of alarms, tampering and lasting faults, and how often at most."""

    urls: Annotated[
        tuple[str, ...],
        BeforeValidator(_texts, json_schema_input_type=str | list[str]),
        Field(repr=False),
    ] = ()
    """Apprise's URLs. Or keep them in `urls_file` or `urls_credential`, one on each line."""
    urls_file: SitePath | None = None
    urls_credential: Name | None = None
    fault_after: Duration = 60.0  # longer than a restart of a sensor, a broker or a switch
    """How long a fault must last to be told."""
    burst: Count = 5  # enough to follow an intruder through a site
    """So many messages of one kind go at once."""
    interval: Duration = 60.0  # after the burst; services throttle or ban faster senders
    """After those, one goes in each such time, and sums up the rest."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, (self.urls, self.urls_file, self.urls_credential))) != 1:
            raise ValueError("give one of urls, urls_file and urls_credential")
        return self

    def read_urls(self) -> list[str]:
        """Read only when needed: whoever replays or calibrates need not be able to read them."""
        lines = self.urls or read_secret_lines("notify.urls", self.urls_file, self.urls_credential)
        lines = [text for line in lines if (text := line.strip()) and not text.startswith("#")]
        urls = [url for line in lines for url in _BETWEEN_URLS.split(line)]
        if not urls:
            raise UsageError("notify: there is no URL; give one on each line")
        return list(dict.fromkeys(urls))
