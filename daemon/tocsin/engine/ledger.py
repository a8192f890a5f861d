"""Events from every pipeline, in one numbered series, as the payloads that users see."""

from collections import defaultdict

from tocsin.engine.events import SCHEMA, Event, Payload, timestamp


class Ledger:
    def __init__(
        self, site: str, *, latest: dict[str, Payload] | None = None, replay: bool = False
    ) -> None:
        self._site, self._replay = site, replay
        self.latest = latest or {}  # each detector's last alarm event
        self.last_seq: int = max((alarm["seq"] for alarm in self.latest.values()), default=0)
        self._open: dict[str, dict[str, Payload]] = defaultdict(dict)

    def abandon(self, time_ns: int, reason: str) -> list[Event]:
        """Ends for the alarms that have been announced, when their pipelines cannot give them."""
        return [
            Event(
                "alarm",
                name,
                time_ns,
                alarm | {"state": "end", "reason": reason, "time": timestamp(time_ns)},
            )
            for name, alarms in self._open.items()
            for alarm in alarms.values()
        ]

    def enter(self, event: Event) -> Payload:
        payload: Payload = {"schema": SCHEMA, "type": event.type}
        payload |= {key: event.body[key] for key in ("state", "id") if key in event.body}
        payload["site"] = self._site
        payload["source" if event.type == "health" else "detector"] = event.subject
        payload["time"] = timestamp(event.time_ns)
        payload |= event.body
        if self._replay:
            payload["replay"] = True
        if event.type == "alarm":
            self.last_seq = payload["seq"] = self.last_seq + 1
            self.latest[event.subject] = self._open[event.subject][payload["id"]] = payload
            if payload["state"] == "end":
                del self._open[event.subject][payload["id"]]
        elif event.type == "state":
            payload["open_alarms"] = list(self._open[event.subject].values())
            payload["latest_alarm"] = self.latest.get(event.subject)
        return payload
