"""The test that `tocsin check --notify` sends."""

from tocsin.errors import TocsinError, UsageError
from tocsin.notify.destination import Message, destinations_of
from tocsin.site.model import Site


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
