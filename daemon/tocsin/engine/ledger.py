"""Events from every pipeline, in one numbered series, as the payloads that users see."""

from collections import defaultdict
from collections.abc import Iterable

from tocsin.engine.events import SCHEMA, Event, Payload, parse_timestamp, timestamp
from tocsin_drivers.block import NS


class Ledger:
    def __init__(self, site: str, past: Iterable[Payload] = (), *, replay: bool = False) -> None:
        """`past`: an earlier run's latest alarm events, and those of the alarms it left open."""
        self._site, self._replay = site, replay
        self._last_seq = 0
        self._latest: dict[str, Payload] = {}  # each detector's last alarm event
        self._open: dict[str, dict[str, Payload]] = defaultdict(dict)
        self._so_far: dict[str, Payload] = {}  # what each open alarm's end would sum up
        for payload in past:
            self._note(payload)

    def abandon(self, reason: str, time_ns: int = 0) -> list[Event]:
        """Ends for the alarms that have been announced, when their pipelines cannot give them."""
        ends = []
        for name, alarms in self._open.items():
            for last in alarms.values():
                whole, seen_ns = self._so_far[last["id"]], parse_timestamp(last["time"])
                lasted_s = (seen_ns - parse_timestamp(whole["started"])) / NS
                body = last | whole | {"state": "end", "reason": reason, "duration_s": lasted_s}
                del body["time"]
                ends.append(Event("alarm", name, max(time_ns, seen_ns), body))
        return ends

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
            payload["seq"] = self._last_seq + 1
            self._note(payload)
        elif event.type == "state":
            payload["open_alarms"] = list(self._open[event.subject].values())
            payload["latest_alarm"] = self._latest.get(event.subject)
        return payload

    def _note(self, alarm: Payload) -> None:
        name, key = alarm["detector"], alarm["id"]
        self._last_seq, self._latest[name] = alarm["seq"], alarm
        if alarm["state"] == "end":
            self._open[name].pop(key, None)
            self._so_far.pop(key, None)
            return
        self._open[name][key] = alarm
        whole = self._so_far.setdefault(key, {"started": alarm["time"]})
        if alarm["score"] / alarm["threshold"] >= whole.get("score", 0) / whole.get("threshold", 1):
            whole |= {"score": alarm["score"], "threshold": alarm["threshold"]}
        for span in alarm.keys() & {"channels", "position_m"}:
            ends = [*whole.get(span, ()), *alarm[span]]
            whole[span] = [min(ends), max(ends)]
        if "zones" in alarm:
            whole["zones"] = list(dict.fromkeys([*whole.get("zones", ()), *alarm["zones"]]))
