"""What `tocsin check` says of notifications and receivers, and the tests that it sends."""

import time
from collections.abc import Callable
from functools import partial

from tocsin.errors import TocsinError, UsageError
from tocsin.faults import cause
from tocsin.notify.destination import services_of
from tocsin.notify.notices import Text
from tocsin.receivers.centre import centres_of
from tocsin.receivers.numbers import numbers_of, places_of
from tocsin.receivers.reports import Report
from tocsin.sending.extras import require_extra
from tocsin.site.model import Site


def send_test(site: Site) -> None:
    if not site.notify:
        raise UsageError("--notify: the site file has no [notify] table")
    body = f"{site.name}: this is a test. Alarms, tampering and lasting faults will come this way."
    text = Text("test", body, "info")
    sent = [_told(each.name, each.tell(text, set()), "sent") for each in services_of(site)]
    _require_all(sent, "test notifications")


def send_test_reports(site: Site) -> None:
    """By every path, since a backup is otherwise tried only on the night that it is needed."""
    if not site.receivers:
        raise UsageError("--receivers: the site file has no [receivers.NAME] table")
    # The sequence differs from one test to the next, or a centre might drop it as a repeat.
    now_ns = time.time_ns()
    report = Report(kind="fault", code="RP", time_ns=now_ns, sequence=now_ns // 10**9 % 9999 + 1)
    sent = [
        _told(f"{centre.name} at {path.address}", path.ask(report).problem, "acknowledged")
        for centre in centres_of(site)
        for path in centre.paths
    ]
    _require_all(sent, "test reports")


def describe_receivers(
    site: Site, unread: Callable[[Callable[[], object], str | None], list[str]]
) -> list[str]:
    """With the list of areas, zones and users that a centre asks for. `unread` tries a secret."""
    if not site.receivers:
        return []
    require_extra("receivers", "siadc09")
    lines = []
    for name, each in site.receivers.items():
        form = "SIA" if each.format == "sia" else "Contact ID"
        secrecy = "with AES" if each.key_file or each.key_credential else "not encrypted"
        backup = f", or else {each.backup}" if each.backup else ""
        lines.append(f"receiver {name}")
        lines.append(f"  account {each.account} at {each.address}{backup}: {form}, {secrecy}")
        lines += unread(partial(each.read_key, name), each.key_credential)
    numbers, error = numbers_of(site)
    lines.append("numbers for the receivers")
    if not site.areas:
        lines.append("  none: no alarm will be reported until there is an [areas.NAME] table")
    for area, places in sorted(places_of(site).items(), key=lambda each: numbers.areas[each[0]]):
        lines.append(f"  area {numbers.areas[area]}: {area}")
        zones = sorted({(numbers.zones[place], place) for place in places})
        lines += [f"    zone {number}: {place}" for number, place in zones]
    lines += [f"  user {number}: {name}" for name, number in numbers.users.items()]
    if error:
        lines.append(f"  these cannot be stored, so the daemon's may differ: {cause(error)}")
    return lines


def _told(name: str, why: str | None, success: str) -> bool:
    print(f"{name}: {f'failed: {why}' if why else success}", flush=True)
    return not why


def _require_all(sent: list[bool], what: str) -> None:
    if not all(sent):
        raise TocsinError(f"{sent.count(False)} of {len(sent)} {what} failed")
