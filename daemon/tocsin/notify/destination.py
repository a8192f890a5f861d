"""One Apprise URL. Nothing that leaves this module holds any part of it but the service's name."""

import hashlib
import re
from typing import Literal, NamedTuple
from urllib.parse import unquote

from tocsin.errors import UsageError
from tocsin.site.notify import Notify

Urgency = Literal["info", "success", "warning", "failure"]  # Apprise's names


class Message(NamedTuple):
    """The title has no user's text in it, since Apprise escapes only the body for every service."""

    title: str
    body: str
    urgency: Urgency


class Destination:
    """A phone, mailbox or webhook."""

    def __init__(self, url: str, number: int) -> None:
        try:
            import apprise
        except ImportError:
            raise UsageError(
                'notify: this needs the `notify` extra; install with pip install ".[notify]"'
            ) from None
        # It must do its work in the caller's thread, or a hung service would hold up the exit.
        asset = apprise.AppriseAsset(
            app_id="Tocsin",
            app_desc="Tocsin",
            async_mode=False,
            image_url_mask="",
            image_url_logo="",
        )
        service = apprise.Apprise.instantiate(url, asset=asset)
        if service is None:
            raise UsageError(
                f"notify: Apprise cannot use URL {number}; check its scheme, and that it has "
                "every part that its service needs"
            )
        self._url, self._apprise = url, apprise.Apprise(service, asset=asset)
        self.name = f"URL {number} ({service.service_name})"
        # It names the URL in the state folder, and is too short to confirm a guessed password.
        self.key = hashlib.sha256(url.encode()).hexdigest()[:6]

    def send(self, message: Message) -> str | None:
        """Returns why it failed, if it did. This can take many seconds."""
        try:
            result = self._apprise.notify(
                message.body, message.title, message.urgency, body_format="text"
            )
        except Exception as error:  # any of over a hundred plugins may have a fault of its own
            return type(error).__name__
        if result:
            return None
        reasons = [entry.message for entry in result.logs()]
        return self._without_secrets(reasons[0]) if reasons else "it gave no reason"

    def _without_secrets(self, text: str) -> str:
        rest = self._url.partition("://")[2]
        parts = {form for part in re.split(r"[/:@?&=#,]", rest) for form in (part, unquote(part))}
        for part in sorted(filter(None, parts), key=len, reverse=True):
            # A short part is taken out only where it stands alone, or no word would be left whole.
            pattern = re.escape(part) if len(part) > 5 else rf"(?<!\w){re.escape(part)}(?!\w)"
            text = re.sub(pattern, "…", text, flags=re.IGNORECASE)
        return " ".join(text.split())[:200].rstrip(".")


def destinations_of(settings: Notify | None) -> list[Destination]:
    """Raises `UsageError` for a missing extra, an unreadable file or a wrong URL."""
    urls = settings.read_urls() if settings else []
    return [Destination(url, number) for number, url in enumerate(urls, 1)]
