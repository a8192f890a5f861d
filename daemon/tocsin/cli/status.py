"""`tocsin status`: one screen that says whether the site is watched, and where not."""

import shlex
from pathlib import Path

from tocsin.cli.plain import NOISY, Assessment, Rows, assess, show, wrapped
from tocsin.cli.printing import condition_phrases
from tocsin.events import SCHEMA, Payload, to_json
from tocsin.formatting import describe_place
from tocsin.operation.control import NoDaemonError, ask
from tocsin.site.areas import join_place
from tocsin.site.load import load_site
from tocsin.times import parse_timestamp, wall_clock
from tocsin_detectors.formatting import count, forecast
from tocsin_drivers.quoting import describe_names

_MOST_LISTED = 8  # unacknowledged alarms or places, so that the screen stays one
_AREA_STATES = {"arming": "about to be armed", "pending": "waiting to be disarmed"}
_AREA_LISTS = {"unwatched": "Not watched", "bypassed": "Armed without", "open": "Open"}


def status(config: Path, as_json: bool, verbose: bool = False) -> bool:
    """Returns whether every detector would alarm everywhere."""
    site = load_site(config)
    try:
        now = ask(site.state_dir, {"action": "status"})["status"]
    except NoDaemonError as error:
        now = {"schema": SCHEMA, "type": "status", "site": site.name, "watched": False}
        now["troubles"] = [str(error)]
    if as_json:
        print(to_json(now))
    elif "detectors" in now:
        _show(now, site.time_zone, verbose=verbose)
    else:
        rows = [("Why", now["troubles"][0]), ("Next", "Start `tocsin run`, or its service.")]
        show(f"{site.name} is NOT WATCHED", rows)
    return bool(now["watched"])


def _show(now: Payload, time_zone: str | None, *, verbose: bool) -> None:
    found = {state["detector"]: _assess(state, now, time_zone) for state in now["detectors"]}
    troubles = _troubles(now)
    print(wrapped(_headline(now, found, troubled=bool(troubles))), end="\n\n")
    for area in now.get("areas", ()):
        _show_area(area, now, time_zone)
    for state in now["detectors"]:
        own = found[state["detector"]]
        alarmed = "has an ALARM, and " * (state["state"] == "alarm")
        heading = f"{state['detector']} {alarmed}is {_extent(own)}"
        show(heading, own.rows + _statistics(state) * verbose)
    if troubles:
        show("Needs attention", troubles)
    if verbose:
        show("Sources and broker", _links(now))
    # Other sites' alarms are not listed, so "none" could be false beside an incident of theirs.
    if now["unacknowledged"] or (found and not now["incidents"]):
        print()
        for line in _alarms(now["unacknowledged"], time_zone):
            print(wrapped(line, indent=4))


def _headline(now: Payload, found: dict[str, Assessment], *, troubled: bool) -> str:
    if not now["watched"]:
        nowhere = now["stalled"] or all(each.nowhere for each in found.values())
        extent = "NOT WATCHED" if nowhere else "only PARTLY WATCHED"
        extent = extent if found or now["stalled"] else "NOT WHOLLY WATCHED"
    elif not all(each.fit for each in found.values()):
        extent = "watched, but NOT FIT to guard"
    elif troubled:
        extent = "watched, but NEEDS ATTENTION"
    elif not found:  # only the sites whose detectors these are can vouch for false alarms
        extent = "watched"
    else:
        excused = any(each.excused for each in found.values())
        extent = "watched, and FIT to guard" + " but for the places below" * excused
    headline = f"{now['site']} is {extent}"
    if areas := [each["area"] for each in now.get("areas", ()) if each["state"] == "triggered"]:
        return f"{headline}, with an INCIDENT in {', '.join(areas)}"
    alarmed = ", ".join(each["detector"] for each in now["detectors"] if each["state"] == "alarm")
    return f"{headline}, with an ALARM on {alarmed}" if alarmed else headline


def _extent(found: Assessment) -> str:
    if found.unwatched:
        return "NOT WATCHING" if found.nowhere else "watching ONLY IN PART"
    return f"watching, but {NOISY}" if found.noisy else "watching"


def _assess(state: Payload, now: Payload, time_zone: str | None) -> Assessment:
    """With what only a running daemon knows: the places that have been switched off."""
    name, found = state["detector"], assess(state)
    steps = []
    for each in state.get("suppressed", ()):
        place = each.get("place")
        until = f" until {_when(each['until'], time_zone)}" if "until" in each else ""
        off = f"{place or 'anywhere'}: switched off{until} ({each['reason']})"
        found.unwatched.append(("Not watched", off))
        target = each.get("area") or join_place(name, place)
        command = shlex.join(["unshelve" if each["state"] == "shelved" else "arm", target])
        # An area lists both the places that are shelved and those that it was armed without.
        otherwise = ", or arm its area again" * (target in _bypassed(now))
        steps.append(f"To switch it back on, run `tocsin {command}`{otherwise}.")
    found.steps += dict.fromkeys(steps)
    if now["stalled"]:
        found.unwatched.insert(0, ("Not watched", "anywhere: the engine has stalled"))
    found.nowhere |= now["stalled"] or name in now["wholly_suppressed"]
    if found.nowhere:
        found.facts = [each for each in found.facts if each[0] != "Hears"]
    if name in now["relearning"]:
        found.facts.append(("Note", "it is learning afresh, so keep the place quiet"))
    elif found.noisy and not found.advised:
        found.steps.append(
            f"If the noise has changed for good, run `tocsin relearn {name}` while all is quiet. "
            "If not, `tocsin check` says what its calibration lacks."
        )
    return found


def _bypassed(now: Payload) -> set[str]:
    return {place for area in now.get("areas", ()) for place in area["bypassed"]}


def _show_area(area: Payload, now: Payload, time_zone: str | None) -> None:
    state = _AREA_STATES.get(area["state"], area["state"].replace("armed_", "armed in mode "))
    until = f" until {_when(area['until'], time_zone)}" if "until" in area else ""
    by = f" (last set by {area['by']})" if "by" in area else ""
    rows = [
        (label, describe_names(area[key], _MOST_LISTED))
        for key, label in _AREA_LISTS.items()
        if area[key]
    ]
    rows += [("Why", area["reason"])] if "reason" in area else []
    for each in (each for each in now["incidents"] if each["area"] == area["area"]):
        rows.append(
            ("Incident", "; ".join(filter(None, [each["id"][:8], *condition_phrases(each)])))
        )
    show(f"Area {area['area']} is {state}{until}{by}", rows)


def _troubles(now: Payload) -> Rows:
    """What is wrong besides the detectors, which tell of their own sensors."""
    told = {None, *(state.get("reason") for state in now["detectors"])}
    rows = [
        (f"Source {health['source']}", health["reason"])
        for health in now["sources"]
        if health.get("reason") not in told
    ]
    if now["broker_connected"] is False:
        rows.append(("Broker", "cannot be reached, so its subscribers hear of no alarm"))
    if waiting := now["waiting_events"] * (now["broker_connected"] is not None):
        rows.append(("Broker", f"{count(waiting, 'alarm event')} not yet delivered"))
    return rows + [("Daemon", trouble) for trouble in now["troubles"]]


def _statistics(state: Payload) -> Rows:
    rows = [("state", state["state"])]
    rows.append(("guarantee", f"{state['guarantee']}: {state['guarantee_reason']}"))
    expected = state.get("forecast_per_day")
    return rows + ([("expect", forecast(*expected))] if expected else [])


def _links(now: Payload) -> Rows:
    rows = []
    for health in now["sources"]:
        phrases = [health["state"], *condition_phrases(health | {"troubles": []})]
        rows.append((health["source"], "; ".join(filter(None, phrases))))
    states = {True: "ok", False: "fault", None: "none"}
    return [*rows, ("broker", states[now["broker_connected"]])]


def _alarms(alarms: list[Payload], time_zone: str | None) -> list[str]:
    if not alarms:
        return ["No alarm is unacknowledged."]
    latest = f"; the latest {_MOST_LISTED}" if len(alarms) > _MOST_LISTED else ""
    lines = [f"{count(len(alarms), 'unacknowledged alarm')}{latest}:"]
    for alarm in alarms[-_MOST_LISTED:]:
        details = [*describe_place(alarm), *["still open"] * (alarm["state"] != "end")]
        when = _when(alarm.get("started") or alarm["time"], time_zone)
        lines.append(f"  {alarm['id'][:8]}  {when}  {alarm['detector']}  {'; '.join(details)}")
    return [*lines, "Once one is dealt with: `tocsin ack ID`, or `tocsin ack all`."]


def _when(stamp: str, time_zone: str | None) -> str:
    return wall_clock(parse_timestamp(stamp), time_zone)
