"""Events from every pipeline, in one numbered series, as the payloads that users see."""

from collections import defaultdict

from tocsin.engine.events import SCHEMA, Event, Payload, timestamp


class Ledger:
    def __init__(self, site: str, *, last_seq: int = 0, replay: bool = False) -> None:
        self._site, self._replay = site, replay
        self.last_seq = last_seq
        self._open: dict[str, dict[str, Payload]] = defaultdict(dict)
        self._latest: dict[str, Payload] = {}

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
            self._latest[event.subject] = self._open[event.subject][payload["id"]] = payload
            if payload["state"] == "end":
                del self._open[event.subject][payload["id"]]
        elif event.type == "state":
            payload["open_alarms"] = list(self._open[event.subject].values())
            payload["latest_alarm"] = self._latest.get(event.subject)
        return payload
