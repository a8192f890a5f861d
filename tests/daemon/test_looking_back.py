"""Choosing from the history, the report for a client, and what every report opens with."""

import html
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tests.daemon.sites import alarm_event, daemon_thread, patient_fence, udp_fibre, write_site
from tests.support import ROOT, of_type, wait_until
from tocsin.cli.selection import moment_of
from tocsin.engine.places import Places
from tocsin.events import Action, Incident, State
from tocsin.faults import ActiveFaults
from tocsin.reports import axes
from tocsin.site.load import load_site
from tocsin.state import availability
from tocsin.state.documents import write_document
from tocsin.state.history import History, Row
from tocsin.state.operations import AlarmNote, OperatorLog, Order, log_path
from tocsin.times import parse_timestamp
from tocsin_detectors.health.flags import Flag

NS = 10**9
NIGHT_NS = parse_timestamp("2026-03-01T02:00Z")  # 03:00 in Berlin
ZONES = "zones = { gate = [0, 9], yard = [20, 39] }\n"
HOUR = ("--since", "2026-03-01 03:00 local", "--until", "2026-03-01 04:00 CET")


def rows_of(path):
    rows = re.findall(r"<tr>(.*?)</tr>", path.read_text())
    return [[html.unescape(c) for c in re.findall(r"<t[dh][^>]*>(.*?)</t", row)] for row in rows]


def verdicts(path):
    return re.findall(r'class="verdict (\w+)">([^<]*)', path.read_text())


def berlin(folder, *more):
    path = write_site(folder, None, udp_fibre(5600), ZONES, *more)
    path.write_text('time_zone = "Europe/Berlin"\n' + path.read_text())
    return load_site(path)


def meter_an_hour(site, monkeypatch):
    """It starts at 03:10. The yard is cut from 03:20 to 03:26, and a kill at 03:40 costs 5 min."""
    now = SimpleNamespace(s=0)
    clock = SimpleNamespace(time_ns=lambda: NIGHT_NS + now.s * NS, monotonic=lambda: 0)
    places = Places(site.detectors["fence"], site.sources["fence"].layout())
    lists = {key: [] for key in ("faulty", "warnings", "drift", "masked", "open_alarms")}
    same = {"site": "lab", "detector": "fence", "time_ns": 0, "latest_alarm": None, **lists}
    same |= {"guarantee": "modelled", "guarantee_reason": ""}
    clear = State(state="clear", zones={"gate": "clear", "yard": "clear"}, **same)
    zones, lost = {"gate": "clear", "yard": "alarm"}, {Flag.CUT: ((30, 39),)}
    cut = State(state="alarm", zones=zones, unhearing=lost, partly_watched=True, **same)
    with monkeypatch.context() as patch:
        patch.setattr(availability, "time", clock)
        for first, last in ((600, 2400), (2700, 3600)):
            now.s = first
            meter = availability.AvailabilityMeter(site.state_dir, ActiveFaults())
            for now.s in range(first + 1, last + 1):
                meter.count([(cut if 1200 < now.s <= 1560 else clear, places)], stalled=False)
            meter.save()
            meter.wait(30)


@pytest.fixture
def night(tmp_path, monkeypatch):
    site = berlin(tmp_path, '[areas.north]\nwatches = ["fence/yard"]\n')
    meter_an_hour(site, monkeypatch)

    def alarm(seq, at_s, zone, metres, cause, state="end", **more):
        times = {"time_ns": NIGHT_NS + (at_s + 20) * NS, "started_ns": NIGHT_NS + at_s * NS}
        times = times if state == "end" else {"time_ns": times["started_ns"]}
        return alarm_event(
            seq, state, zones=[zone], position_m=metres, cause=cause, **times, **more
        )

    began_ns = NIGHT_NS + 1200 * NS
    incident = Incident(
        **{"site": "lab", "state": "end", "id": "i1", "area": "north", "confirmed": False},
        **{"place": "fence/yard", "path": [{"place": "fence/yard", "time_ns": began_ns}]},
        **{"alarms": ["id2"], "started_ns": began_ns, "time_ns": began_ns + 600 * NS, "seq": 3},
    )
    events = [
        alarm(1, 900, "gate", [2, 5], "footsteps"),
        alarm(2, 1200, "yard", [30, 39], "cut", areas=["north"]),
        incident,
        alarm(4, 3000, "gate", [8, 9], None, "start"),
        alarm(5, 4000, "gate", [8, 9], None, "update", id="id4"),
    ]
    history = History(site.state_dir)
    history.write([Row.of(event, False) for event in events], ())
    history.close()
    same = {"site": "lab", "detector": "fence", "door": "console", "action": "ack", "text": ""}
    log = OperatorLog(
        notes={"id1": AlarmNote(mark="nuisance", text="<b>a fox"), "id2": AlarmNote(mark="real")},
        actions=[
            Action(time_ns=NIGHT_NS + at_s * NS, by=by, alarms=[key], **same)
            for at_s, by, key in ((940, "porter", "id1"), (1290, "desk", "id2"), (2000, "x", "id2"))
        ],
    )
    walk = {"kind": "walk-test", "detector": "fence", "since_ns": NIGHT_NS - 86_400 * NS}
    log.walked["fence"] = Order(margins={"gate": 3, "yard": 0.2}, by="fitter", **walk)
    write_document(log, log_path(site.state_dir))
    return tmp_path


def test_the_history_is_chosen_by_time_place_cause_and_mark(night, tocsin):
    def ids(*options):
        return [event["id"] for event in tocsin("history", *options).events]

    assert ids(*HOUR) == ["id1", "id2", "id4"]  # the last is open, and was updated after that hour
    assert ids("--until", "2026-03-01 03:20 local") == ids("--until", "2026-03-01 02:20") == ["id1"]
    assert ids("--place", "fence/gate") == ["id1", "id4"]
    assert ids("--place", "fence/35-36m") == ids("--place", "north") == ["id2"]
    assert ids("--place", "fence/0.035-0.036km") == ["id2"]
    assert "id2" in ids("--place", "fence/0.035km")
    assert ids("--cause", "footsteps") == ids("--mark", "nuisance") == ["id1"]
    assert ids("--cause", "unknown") == ids("--mark", "none") == ["id4"]
    assert ids("--events", "--mark", "none", *HOUR) == ["id4"]
    assert ids("--incidents", "--mark", "real", "--place", "fence/yard") == ["i1"]
    assert ids("--incidents", "--cause", "footsteps") == []
    assert "1 incident, which --incidents lists" in tocsin("history").err
    assert "read as UTC" in tocsin("history", "--since", "2026-03-01").err
    assert "gate, yard" in tocsin("history", "--place", "fence/gaet").refusal
    assert "'fence/gate'" in tocsin("history", "--place", "fence-gate").refusal
    assert "'footsteps'" in tocsin("history", "--cause", "footstep").refusal
    assert "later than" in tocsin("history", "--since", "1h", "--until", "2h").refusal
    assert "does not go with" in tocsin("history", "--actions", "--cause", "cut").refusal


def test_a_local_time_is_never_guessed():
    def moment(text):
        return moment_of("--since", text, "Europe/Berlin")

    assert moment("2026-07-01") == parse_timestamp("2026-07-01T00:00Z")
    assert moment("2026-07-01 local") == parse_timestamp("2026-06-30T22:00Z")
    assert moment("2026-10-25 02:30 CET") - moment("2026-10-25 02:30 CEST") == 3600 * NS
    for text, why in {
        "2026-10-25 02:30 local": "not one time",
        "2026-03-29 02:30 local": "went forward",
        "2026-07-01 12:00 CET": "(CEST)",
        "01/02/2026": "is not a time",
    }.items():
        with pytest.raises(ValueError, match=why):
            moment(text)


def test_the_clients_report_accounts_for_every_second(night, tocsin):
    assert "Not always fully watched: fence." in tocsin("history", "--report", "r.html", *HOUR).out
    rows = rows_of(night / "r.html")
    for row in (
        ["fence/gate", "75.00%", "45 min", "0 s", "0 s", "0 s", "5 min", "10 min"],
        ["fence/yard", "65.00%", "39 min", "0 s", "0 s", "6 min", "5 min", "10 min"],
        ["2026-03-01 03:00:00 CET", "everywhere", "10 min", "no record"],
        [
            "2026-03-01 03:20:00 CET",
            "fence, fence/yard",
            "6 min",
            "blind: at 30–39 m the fibre is cut",
        ],
        ["2026-03-01 03:40:00 CET", "everywhere", "5 min", "not running"],
        ["2026-03-01 03:20:00 CET", "fence/yard", "north", "no", "", "desk, after 90 s"],
        ["1", "nobody", "", ""],
    ):
        assert row in rows
    assert ["nuisance: <b>a fox", "porter, after 40 s"] in [row[2:] for row in rows]
    assert any("never heard: yard" in row[1] and row[-1] == "fitter" for row in rows)
    assert "<b>" not in (night / "r.html").read_text()
    since = tocsin("history", "--report", "r.html", "--since", "2026-03-01 03:27 local")
    assert "From 2026-03-01 03:27:00 CET" in since.out
    quiet = ("--since", "2026-03-01 03:27 local", "--until", "2026-03-01 03:40 local")
    tocsin("history", "--report", "r.html", *quiet)
    assert verdicts(night / "r.html")[0][0] == "good"


def test_a_stored_record_of_availability_still_opens(tocsin, tmp_path):
    shutil.copytree(ROOT / "tests/stored/v3/availability", berlin(tmp_path).state_dir)
    tocsin("history", "--report", "r.html", *HOUR)
    assert ["fence/yard", "65.00%"] in [row[:2] for row in rows_of(tmp_path / "r.html")]


def test_what_the_last_release_stored_is_counted(tocsin, tmp_path):
    shutil.copytree(ROOT / "tests/stored/v2/operations", berlin(tmp_path).state_dir)
    tocsin("history", "--report", "r.html", "--since", "2026-12-24 local", "--until", "2026-12-26")
    fence = next(row for row in rows_of(tmp_path / "r.html")[1:] if row[0] == "fence")
    assert fence[2:6] == ["15.2 s", "14.4 s", "0 s", "0.5 s"]


def test_the_daily_totals_of_an_earlier_release_count(tocsin, tmp_path):
    (state := berlin(tmp_path).state_dir).mkdir()
    days = {"2026-03-01": {"fence": {"clear": 18 * 3600, "fault": 2 * 3600}}}
    old = availability.Availability(since_ns=NIGHT_NS - 3 * 3600 * NS, days=days)
    write_document(old, availability.availability_path(state))

    def fence(until):
        tocsin("history", "--report", "r.html", "--since", "2026-03-01 local", "--until", until)
        return next(row[1:] for row in rows_of(tmp_path / "r.html") if row[0] == "fence/gate")

    assert fence("2026-03-02 local") == ["75.00%", "18 h", "0 s", "0 s", "2 h", "4 h", "0 s"]
    # Of half of that day, only so much is sure to have been watched.
    assert fence("2026-03-01 12:00 local") == ["50.00%", "6 h", "0 s", "0 s", "0 s", "0 s", "6 h"]


def test_a_young_daemon_has_no_record_of_the_month(tocsin, tmp_path):
    site, fence = patient_fence(tmp_path, None, ZONES)
    with daemon_thread(site) as events:
        fence.learn()
        wait_until(lambda: of_type(events, "state", "clear"), "clear")
        fence.send(6, dead=slice(30, 40))
        wait_until(lambda: of_type(events, "state")[-1].get("unwatched"), "the cut")
        tocsin("history", "--report", "r.html")
        tocsin("walk-test", "fence", "--for", "0.3s", "--report", "walk.html")
    rows = rows_of(tmp_path / "r.html")
    gate = next(row for row in rows if row[0] == "fence/gate")
    assert gate[1] == "0.00%"
    assert re.fullmatch(r"3[01](\.\d)? days", gate[-1])
    assert any("fence/yard" in row[1] and "30–39 m" in row[-1] for row in rows)
    # The test shelves the detector, which must not excuse what is dead.
    assert "30–39 m" in rows_of(tmp_path / "walk.html")[0][1]


def test_reports_open_with_what_could_not_hear(tocsin, tmp_path):
    (tmp_path / "tocsin.toml").write_text(
        'site = "lab"\nstate_dir = "state"\n[sources.fibre]\ntype = "file"\nrate_hz = 20\n'
        '[detectors.fence]\ntype = "aca"\nsource = "fibre"\nzones = { yard = [120, 180] }\n'
    )
    (tmp_path / "labels.csv").write_text("start,end\n")

    def report(command, lost, *more):
        samples = 10 + np.random.default_rng(len(command)).normal(size=(2400, 200))
        samples[lost] = np.nan
        np.save("x.npy", samples)
        assert tocsin(command, "x.npy", *more, "--report", "r.html").status == 0
        styles = [style for style, _ in verdicts(tmp_path / "r.html")]
        return styles, rows_of(tmp_path / "r.html")[0][1]

    styles, text = report("calibrate", np.s_[:, 110:])
    assert styles == ["poor", "plain"]
    assert "110–199 m" in text and "yard" in text
    assert (tmp_path / "r.html").read_text().count('<path class="unwatched"') == 2
    assert report("calibrate", np.s_[:0])[0] == report("replay", np.s_[:0])[0] == ["good", "good"]
    for command, *more in (["replay"], ["evaluate", "--labels", "labels.csv"]):
        styles, text = report(command, np.s_[300:], *more)
        assert styles == ["poor", "plain"]
        assert "Not wholly watched for 104 s of 119 s" in text
    assert "at 100–199 m" in report("replay", np.s_[300:, 100:])[1]


def test_a_charts_clock_is_the_sites():
    low_s = parse_timestamp("2026-03-26T12:00Z") / NS
    ticks = axes.clock(low_s, low_s + 6 * 86_400, "Europe/Berlin").ticks
    assert ticks[parse_timestamp("2026-03-27T23:00Z") / NS] == "28 Mar"
    assert ticks[parse_timestamp("2026-03-30T22:00Z") / NS] == "31 Mar"
