"""How every site on a broker stands, worst first."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

from tocsin.console.sites.findings import Finding, Kind, findings_in
from tocsin.events import Payload
from tocsin.faults import ActiveFaults
from tocsin.mqtt.client import Client
from tocsin.mqtt.connection import stay_connected
from tocsin.mqtt.subscriber import Followed, Follower
from tocsin.site.broker import Mqtt
from tocsin.site.web import Web
from tocsin.stopping import wait_for_any

_KINDS = ("alarm", "incident", "state", "area", "health")
_ASK_S = 2.0  # between questions to the broker. MQTT's own would leave a frozen one 20 s unnoticed
# Whatever is published, the page stays quick. It says how much it leaves out.
_MOST_SITES, _MOST_FINDINGS, _MOST_CHARACTERS = 1000, 8, 300


class Board:
    """Follows the broker, and works out each site's standing whenever it is asked."""

    def __init__(self, broker: Mqtt, expected: Sequence[str] = ()) -> None:
        self._broker, self._faults = broker, ActiveFaults()
        self._follower = Follower(broker, "+", _KINDS, lambda _: None, already_open=lambda _: None)
        for name in expected:
            self._follower.expect(name)

    async def follow(self) -> None:
        """Until cancelled. Raises `Denied` if the broker refuses its subscription."""
        await stay_connected(self._broker, self._session, self._faults)

    def view(self) -> Payload:
        """All that the page shows."""
        now_ns, connected = time.time_ns(), self._follower.subscribed.is_set()
        standings = [
            (_findings(site, now_ns, connected), name, site)
            for name, site in self._follower.sites.items()
        ]
        standings.sort(key=lambda each: (each[0][0].kind, each[1].casefold()))
        # A site counts under each kind of thing that is wrong there.
        counts = Counter(kind for found, _, _ in standings for kind in _kinds(found))
        lost = self._faults.now().get("broker", "connecting to the broker")
        return {
            "broker": str(self._broker.url),
            "lost": None if connected else lost,
            "now_ms": now_ns // 1_000_000,
            "total": len(standings),
            "counts": counts,
            "sites": [_row(*each) for each in standings[:_MOST_SITES]],
        }

    async def _session(self, client: Client) -> None:
        async def keep_asking() -> None:
            while True:
                await asyncio.sleep(_ASK_S)
                await client.unsubscribe("tocsin")  # which changes nothing, but must be answered

        try:
            await wait_for_any(self._follower.session(client), keep_asking())
        finally:
            self._follower.subscribed.clear()


def _findings(site: Followed, now_ns: int, connected: bool) -> list[Finding]:
    """Worst first, and never none."""
    presence, doubt = site.presence, site.presence.doubt()
    believed = connected and presence.alive and not doubt
    events = presence.last_known()
    found = [f for event in events for f in findings_in(event, site.ongoing.incidents, now_ns)]
    if believed:
        if not any(event["type"] in ("state", "area") for event in events):
            found.append(Finding(Kind.UNKNOWN, "", "no detector has told its state"))
    else:
        # An alarm stays in view, since whoever caused it may have cut the daemon off.
        found = [
            each._replace(text="; ".join(filter(None, ["when last heard", each.text])))
            for each in found
            if each.kind <= Kind.ALARM
        ]
        if connected and doubt:
            found.append(Finding(Kind.OFFLINE, "", doubt, presence.heard_ns))
        else:
            why = "waiting to hear the daemon" if connected else "the broker is not heard"
            found.append(Finding(Kind.UNKNOWN, "", why, presence.heard_ns))
    distinct = dict.fromkeys(found)  # every source repeats the daemon's troubles
    return sorted(distinct, key=lambda each: each.kind) or [Finding(Kind.CLEAR, "", "")]


def _kinds(found: list[Finding]) -> list[str]:
    return [kind.name.lower() for kind in sorted({each.kind for each in found})]


def _row(found: list[Finding], name: str, site: Followed) -> Payload:
    beat = site.presence.beat
    # The first of each kind is shown before the second of any, so many alarms hide no fault.
    firsts = {each.kind: each for each in reversed(found)}.values()
    kept = sorted(found, key=lambda each: each not in firsts)[:_MOST_FINDINGS]
    return {
        "name": _clipped(name),
        "url": _link(beat.url if beat else None),
        "kinds": _kinds(found),
        "more": len(found) - len(kept),
        "findings": [
            {
                "kind": each.kind.name.lower(),
                "subject": _clipped(each.subject),
                "text": _clipped(each.text),
                "time_ms": each.time_ns and each.time_ns // 1_000_000,
            }
            for each in sorted(kept, key=lambda each: each.kind)
            if each.kind is not Kind.CLEAR
        ],
    }


def _link(url: str | None) -> str | None:
    """Only what a site file's `web.url` could hold: http or https, with no password or query."""
    try:
        return Web(url=url).url if url and len(url) <= _MOST_CHARACTERS else None
    except ValueError:
        return None


def _clipped(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…"
