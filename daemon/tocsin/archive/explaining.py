"""What was heard at a place and time, and why it did or did not alarm."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tocsin.archive import reading, wording
from tocsin.archive.cell_buffer import OTHER
from tocsin.archive.cells import Status
from tocsin.archive.places import Spot
from tocsin.archive.reading import Picture
from tocsin.archive.samples import Archived
from tocsin.events import SCHEMA, Activity, Alarm, Disturbance, Payload, rounded
from tocsin.site.areas import split_place
from tocsin.site.model import Site
from tocsin.state.activity import past_activity
from tocsin.state.history import open_since_ns, past_alarms, past_incidents
from tocsin.state.operations import read_log
from tocsin.times import timestamp
from tocsin_detectors.health.flags import TAMPERING
from tocsin_drivers.block import NS, Block, Layout

D = TypeVar("D", Alarm, Activity)
Notes = dict[str | None, list[tuple[int, Payload]]]

_ROWS, _COLUMNS = 600, 1000  # to which a peak's time and place are told
_MOST_EVENTS, _MOST_SENSORS = 50, 16  # in one answer
_MOST_READINGS_S = 3600  # over a longer span the samples are not searched


def explain(site: Site, target: str, since_ns: int, until_ns: int) -> Payload:
    """The answer of `tocsin explain`, as plain JSON, for `DETECTOR[/PLACE]` over a span of time.

    A place is a zone, a sensor, a stretch (`120-180m`) or a position (`12.4km`). It reads only the
    state folder, so any thread may ask. A wrong place or span raises `UsageError`.

    `text` is the whole answer as sentences, of which the first is the verdict. `outcome` is
    `alarm`, `activity`, `nothing`, `unwatched` or `no_data`, and `stage` says what made it so.

    `stage` is `judge`, `tampering`, `policy` or `coverage`. It is `alarms` if a limit was passed
    and the history has no event for that, as while one waits for its cause. The other keys:

    - `since`, `until`, `grain_s`: the span, and the seconds to which times in it are told.
    - `peak`, `tests`: the highest score over its limit, of all tests and of each by `name`, with
      `ratio`, `time`, and `position_m` or `sensor`. `level` is the same for a fibre's level, in dB.
    - `readings`: the `low` and `high` sample of each of up to 16 sensors.
    - `coverage`: the seconds for which any part of the place was watched, shelved and so on.
    - `states`, `unwatched`, `suppressed`: how the detector stood, and its entries for this place.
    - `alarms`, `activity`, `incidents`: their last events. `areas` has each area's `states`.
    - `archived`: if there is no data, the first and last time that the archive holds.
    """
    spot = Spot.named(site, target)
    heard = _Heard.at(site, spot, since_ns, until_ns)
    peak, (alarms, activity) = heard.peak(heard.picture.scores), _events(site, heard)
    notes = reading.read_notes(site.state_dir, spot.detector, heard.since_ns, heard.until_ns)
    states, coverage = [note for _, note in notes.get(None, ())], heard.coverage()
    unwatched = (each for note in states for each in note.get("unwatched", ()))
    tests = {name: heard.peak(scores) for name, scores in heard.picture.tests.items()}
    level, stored_s = heard.peak(heard.picture.levels_db, "db"), int(heard.picture.grain_s.max())
    answer = {
        "schema": SCHEMA,
        "type": "explanation",
        "site": site.name,
        "detector": spot.detector,
        "place": spot.place,
        "since": timestamp(heard.since_ns),
        "until": timestamp(heard.until_ns),
        "grain_s": max(stored_s, heard.picture.step_ns // NS) if stored_s else None,
        "peak": peak,
        "level": level,
        "tests": [
            {"name": name, **top}
            for name, top in tests.items()
            if top and (name != OTHER or top["ratio"] >= 1)
        ],
        "readings": _readings(site, spot, heard),
        "coverage": coverage,
        "states": [
            {"time": timestamp(time_ns), "state": note["state"], "reason": note.get("reason")}
            for time_ns, note in notes.get(None, ())
        ],
        "unwatched": _distinct(e for e in unwatched if coverage["unwatched_s"] and spot.reaches(e)),
        "suppressed": _distinct(
            e for s in states for e in s.get("suppressed", ()) if spot.overlaps(e.get("place"))
        ),
        "alarms": [alarm.to_dict() for alarm in alarms],
        "activity": [each.to_dict() for each in activity],
        "areas": list(_areas(site, spot, notes, alarms)) if peak or alarms else [],
        "incidents": _incidents(site, alarms),
        "archived": _extent(site, spot) if peak is None else None,
    }
    answer["outcome"], answer["stage"] = _verdict(answer)
    deaf = [note for note in states if _decides_nothing(note, spot.places.layout)]
    return answer | {"text": wording.sentences(answer, site, deaf)}


def picture_of(site: Site, spot: Spot, since_ns: int, until_ns: int, rows: int = _ROWS) -> Picture:
    """From a spot's first channel to its last. Separate sensors each have a column."""
    first, last = np.flatnonzero(spot.channels)[[0, -1]].tolist()
    columns = _COLUMNS if spot.places.in_a_line else last + 1 - first
    return reading.read_picture(
        *(site.state_dir, spot.detector, spot.places.layout, since_ns, until_ns),
        range(first, last + 1),
        rows=max(2, min(rows, reading.MOST_CELLS // columns)),
        columns=columns,
        tests=True,
    )


def samples_of(site: Site, spot: Spot, since_ns: int, until_ns: int) -> Archived | None:
    """Those of its source, if its channels are that source's."""
    source = site.detectors[spot.detector].source
    if spot.places.in_a_line or until_ns - since_ns > _MOST_READINGS_S * NS * max(
        1, 1 / spot.places.layout.rate_hz
    ):
        return None
    return Archived.find(site.state_dir, source, spot.places.layout, since_ns, until_ns)


@dataclass(frozen=True, slots=True)
class _Heard:
    """A spot's part of a picture. Its span is that of the picture's rows."""

    spot: Spot
    picture: Picture
    columns: NDArray[np.bool_]
    since_ns: int
    until_ns: int

    @staticmethod
    def at(site: Site, spot: Spot, since_ns: int, until_ns: int) -> "_Heard":
        picture = picture_of(site, spot, since_ns, until_ns)
        edges = picture.edges
        columns = np.maximum.reduceat(spot.channels[: edges[-1]], edges[:-1])
        until_ns = picture.start_ns + len(picture.scores) * picture.step_ns
        return _Heard(spot, picture, columns, picture.start_ns, until_ns)

    def peak(self, values: NDArray[np.float32], key: str = "ratio") -> Payload | None:
        """The highest of these, with its time and its place."""
        values = np.where(self.columns, values, np.nan)
        if np.isnan(values).all():
            return None
        row, column = map(int, np.unravel_index(np.nanargmax(values), values.shape))
        layout, (first, stop) = self.spot.places.layout, self.picture.edges[column : column + 2]
        where: Payload = {"sensor": layout.name(int(first))}
        if self.spot.places.in_a_line:
            where = {"position_m": round(layout.metres(int(first + stop - 1) / 2), 1)}
        time = timestamp(self.picture.start_ns + row * self.picture.step_ns)
        return {key: float(f"{values[row, column]:.3g}"), "time": time, **where}

    def coverage(self) -> Payload:
        """For how many seconds each status held, at any of its channels."""
        status = np.bitwise_or.reduce(self.picture.status[:, self.columns], axis=1)
        silent = np.isnan(self.picture.scores[:, self.columns]).all(axis=1)
        status[silent & (status == 0)] = Status.GAP
        names = {"no_data": Status.GAP, "unwatched": Status.UNWATCHED, "shelved": Status.SHELVED}
        names |= {"disarmed": Status.DISARMED, "ignored": Status.IGNORED}
        rows = {name: status & bit.value for name, bit in names.items()} | {"watched": status == 0}
        step_s = self.picture.step_ns // NS
        return {f"{name}_s": step_s * int(np.count_nonzero(each)) for name, each in rows.items()}

    def during(self, events: Iterable[D]) -> list[D]:
        """Those of its detector that were open then, oldest first."""
        peak, grain_ns = self.peak(self.picture.scores), int(self.picture.grain_s.max()) * NS
        # Where the archive is thinned, a peak may be that of an event just outside the span.
        blurred = grain_ns > self.picture.step_ns and peak and peak["ratio"] >= 1
        margin_ns = grain_ns if blurred else 0
        return [
            event
            for event in events
            if event.detector == self.spot.detector
            if (event.started_ns or event.time_ns) < self.until_ns + margin_ns
            # One that a kill left open has lasted only as long as there are data.
            if event.time_ns >= self.since_ns - margin_ns or (event.state != "end" and peak)
        ][::-1]

    def here(self, events: list[Disturbance]) -> list[Disturbance]:
        """An event has the whole of its path, or only its peak's sensors, so the scores help."""
        peak = self.peak(self.picture.scores)
        quiet = peak is not None and peak["ratio"] < 1
        found = [e for e in events if self.spot.holds(e) and not (e.speed_mps and quiet)]
        if quiet or not peak or self.spot.places.in_a_line:
            return found
        over = (self.picture.scores >= 1) & self.columns
        armed = (self.picture.status[over] & Status.SUPPRESSED.value == 0).any()
        return found or [each for each in events if isinstance(each, Alarm) == armed]


def with_starts(state_dir: Path, alarms: Iterable[Alarm]) -> Iterator[Alarm]:
    """An open alarm's last event is an update, which by itself does not say when it began."""
    since = open_since_ns(state_dir)
    return (
        a.model_copy(update={"started_ns": since[a.id]}) if a.id in since else a for a in alarms
    )


def _events(site: Site, heard: _Heard) -> tuple[list[Alarm], list[Activity]]:
    state_dir, grain_ns = site.state_dir, int(heard.picture.grain_s.max()) * NS
    span = heard.since_ns - grain_ns, heard.until_ns + grain_ns
    alarms = with_starts(state_dir, (alarm for alarm, _ in past_alarms(state_dir, span=span)))
    here = heard.here([*heard.during(alarms), *heard.during(past_activity(state_dir, span=span))])
    noted = read_log(site.state_dir).annotated
    return (
        [noted(each) for each in here if isinstance(each, Alarm)][:_MOST_EVENTS],
        [each for each in here if isinstance(each, Activity)][:_MOST_EVENTS],
    )


def _readings(site: Site, spot: Spot, heard: _Heard) -> list[Payload]:
    """The lowest and highest sample of each sensor."""
    archived = samples_of(site, spot, heard.since_ns, heard.until_ns)
    channels, layout = np.flatnonzero(spot.channels)[:_MOST_SENSORS], spot.places.layout
    low, high = np.full((2, len(channels)), np.nan)
    for item in archived.read() if archived else ():
        values = (item.samples if isinstance(item, Block) else item.values)[:, channels]
        values = np.where(np.isfinite(values), values, np.nan)
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
    return [
        {"sensor": layout.name(channel), "low": rounded(a), "high": rounded(b)}
        for channel, a, b in zip(channels.tolist(), low.tolist(), high.tolist(), strict=True)
        if a == a
    ]


def _areas(site: Site, spot: Spot, notes: Notes, alarms: list[Alarm]) -> Iterator[Payload]:
    """The states of each area that watches the spot."""
    for name, changes in notes.items():
        area = site.areas.get(name or "")
        watched = [split_place(each) for each in area.watches] if area else []
        here = any(each == spot.detector and spot.overlaps(place) for each, place in watched)
        if name and changes and (here or any(name in (alarm.areas or ()) for alarm in alarms)):
            yield {"area": name, "states": [{"time": timestamp(t)} | note for t, note in changes]}


def _incidents(site: Site, alarms: list[Alarm]) -> list[Payload]:
    if not (ids := {alarm.id for alarm in alarms if alarm.areas}):
        return []
    noted = read_log(site.state_dir).annotated
    past = (each for each, _ in past_incidents(site.state_dir) if not ids.isdisjoint(each.alarms))
    return [noted(each).to_dict() for each in past][::-1]


def _extent(site: Site, spot: Spot) -> list[str] | None:
    extent = reading.read_extent(site.state_dir, spot.detector)
    return [timestamp(each) for each in extent] if extent else None


def _decides_nothing(note: Payload, layout: Layout) -> bool:
    """A fault at some of its places is no reason for a time without data."""
    ranges = [each["channels"] for each in note.get("unwatched", ())]
    lost = sum(last + 1 - first for first, last in ranges)
    return note["state"] != "watching" and not 0 < lost < layout.channels


def _distinct(entries: Iterable[Any]) -> list[Any]:
    found: list[Any] = []
    for entry in entries:
        found += [entry] * (entry not in found and len(found) < _MOST_EVENTS)
    return found


def _verdict(answer: Payload) -> tuple[str, str]:
    """The outcome and its stage. It is `nothing` only if all of the place and time was heard."""
    coverage, peak = answer["coverage"], answer["peak"]
    if answer["alarms"]:
        tampered = all(each.get("cause") in TAMPERING.values() for each in answer["alarms"])
        return "alarm", "tampering" if tampered else "judge"
    if answer["activity"]:
        return "activity", "policy"
    if peak and peak["ratio"] >= 1:  # its events have been trimmed from their history
        return "activity", "policy" if coverage["shelved_s"] or coverage["disarmed_s"] else "alarms"
    if coverage["unwatched_s"]:
        return "unwatched", "coverage"
    if not peak and coverage["ignored_s"]:
        return "unwatched", "policy"
    return ("no_data", "coverage") if coverage["no_data_s"] or not peak else ("nothing", "judge")
