"""What `tocsin check` says of the `[notify]` table, and the test that `--notify` sends."""

from tocsin.errors import TocsinError, UsageError
from tocsin.notify.destination import Message, destinations_of
from tocsin.site.model import Site
from tocsin.site.notify import Notify


def describe_destinations(settings: Notify) -> str:
    try:
        settings.read_urls()
    except UsageError as error:
        if not settings.urls_credential:  # which only the service may be able to read
            raise
        return f"  not checked: {error}"
    return f"  notifications: {', '.join(each.name for each in destinations_of(settings))}"


def send_test(site: Site) -> None:
    if not site.notify:
        raise UsageError("--notify: the site file has no [notify] table")
    body = f"{site.name}: this is a test. Alarms, tampering and lasting faults will come this way."
    destinations, failed = destinations_of(site.notify), 0
    for destination in destinations:
        why = destination.send(Message("Tocsin: test", body, "info"))
        print(f"{destination.name}: {f'failed: {why}' if why else 'sent'}", flush=True)
        failed += bool(why)
    if failed:
        raise TocsinError(f"{failed} of {len(destinations)} test notifications failed")
