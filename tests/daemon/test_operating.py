"""An operator's commands, given to the real daemon."""

import json
import re
import signal
import stat
import sys
from datetime import UTC, datetime, timedelta

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import (
    TWIN,
    alarm_event,
    daemon_thread,
    patient_fence,
    printed_by,
    store_alarms,
    wait_for_log,
)
from tests.support import ends, of_type, starts, states, wait_until
from tocsin.cli.printing import describe, printer
from tocsin_drivers.tables.labels import read_labels
from tocsin_drivers.tables.options import TableOptions

ZONES = "zones = { yard = [0, 2], garden = [3, 39] }\n"
MARKUP = "<img src=x onerror=alert(1)> & co"


def state_of(events):
    return of_type(events, "state")[-1]


def wait_for_state(events, state):
    wait_until(lambda: state_of(events)["state"] == state, state)


def said(result):
    assert result.status == 0, result.err
    return result.out


@pytest.fixture
def running(tmp_path):
    """A fence that has learnt, and what its daemon has printed."""
    site, fence = patient_fence(tmp_path, None, ZONES)
    with daemon_thread(site) as events:
        fence.learn()
        wait_for_state(events, "clear")
        yield fence, events


def test_a_shelf_hides_nothing_but_alarms_and_ends_by_itself(tocsin, running):
    fence, events = running
    assert said(tocsin("status")).startswith("lab is watched")
    assert "until" in said(tocsin("shelve", "fence/garden", "--for", "1h", "--reason", MARKUP))
    wait_for_state(events, "shelved")
    assert state_of(events)["zones"] == {"yard": "clear", "garden": "shelved"}
    screen = tocsin("status")
    unfolded = " ".join(screen.out.split())
    assert (screen.status, "PARTLY" in unfolded, MARKUP in unfolded) == (1, True, True)

    fence.send(2.5, cut_at=1)
    wait_until(lambda: of_type(events, "activity"), "activity")
    assert not starts(events)
    assert describe(of_type(events, "activity")[0]).count("shelved") == 1
    said(tocsin("shelve", "fence/garden", "--for", "0.3s", "--reason", "nearly done"))
    wait_until(lambda: of_type(events, "action")[-1]["action"] == "expire", "the shelf to end")
    fence.send(2, cut_at=0)
    assert (
        wait_until(lambda: starts(events), "an alarm")[0]["id"]
        == of_type(events, "activity")[0]["id"]
    )
    logged = tocsin("history", "--actions").events
    assert [(each["action"], each["door"]) for each in logged][:2] == [("shelve", "command")] * 2
    assert logged[0]["reason"] == MARKUP


def test_a_site_with_a_dead_stretch_is_only_partly_watched(tocsin, running):
    fence, events = running
    fence.send(8, dead=slice(8, 20))
    wait_until(lambda: state_of(events).get("partly_watched"), "the dead channels to be named")
    assert state_of(events)["zones"] == {"yard": "clear", "garden": "fault"}
    screen = tocsin("status")
    assert (screen.status, "PARTLY" in screen.out, "8–19 m" in screen.out) == (1, True, True)


def test_tampering_alarms_while_disarmed_and_arming_waits_for_the_exit(tocsin, running):
    fence, events = running
    assert said(tocsin("arm")) == "fence is armed\n"  # an exit delay here would open a gap
    said(tocsin("disarm"))
    wait_for_state(events, "disarmed")
    assert "disarmed is fence" in tocsin("arm", "fence/yard").refusal
    assert "exit delay" in said(tocsin("arm", "--delay", "0.3s"))
    wait_for_state(events, "clear")
    said(tocsin("disarm", "fence"))
    fence.loop()
    wait_until(lambda: "looped" in [alarm["cause"] for alarm in starts(events)], "tampering")


def test_arming_by_hand_overrides_a_schedule_until_that_arms(tocsin, tmp_path):
    site, fence = patient_fence(tmp_path, None, ZONES, 'schedule = { garden = "18:00-07:00" }\n')
    site.write_text('time_zone = "UTC"\n' + site.read_text())
    with daemon_thread(site) as events:
        fence.learn()  # at 08:00
        wait_for_state(events, "disarmed")
        said(tocsin("arm", "fence/garden", "--delay", "0"))
        wait_for_state(events, "clear")
        (action,) = tocsin("disarm", "--json").events
        hours = (datetime.fromisoformat(action["until"]) - datetime.now(UTC)) / timedelta(hours=1)
        assert hours == pytest.approx(10, abs=0.05)


def test_a_wrong_command_gets_one_line_and_changes_nothing(tocsin, running, tmp_path):
    why = ("--reason", "work")
    said(tocsin("status"))  # which takes what the daemon has logged so far
    for words, *command in [
        ("did you mean 'fence'", "shelve", "fense", "--for", "1h", *why),
        ("no place 'gate'; use", "shelve", "fence/gate", "--for", "1h", *why),
        ("no place ''", "shelve", "fence/", "--for", "1h", *why),
        ("within 0-39m", "shelve", "fence/50-60m", "--for", "1h", *why),
        ("not a duration", "shelve", "fence", "--for", "5", *why),
        ("at most 30 days", "shelve", "fence", "--for", "1y", *why),
        ("a time and a reason", "shelve", "fence", "--for", "1h"),
        ("needs its reason", "shelve", "fence", "--for", "1h", "--reason", " "),
        ("plain text", "disarm", "--reason", "\x1b[2J"),
        ("command is", "disarm", "--reason", "x" * 5000),
        ("is not shelved", "unshelve", "fence"),
        ("no alarm has", "ack", "12345678"),
        ("at least 4", "ack", "1"),
        ("must be 'real'", "mark", "12345678", "maybe"),
        ("no previous calibration", "relearn", "fence", "--undo"),
        ("whole detector", "walk-test", "fence/yard"),
    ]:
        assert words in tocsin(*command).refusal
    assert not of_type(running[1], "action")
    assert not (tmp_path / "state/operations.json").exists()
    assert stat.S_IMODE((tmp_path / "state/control.sock").stat().st_mode) == 0o600


def test_acknowledging_marking_and_summing_up(tocsin, running, tmp_path):
    fence, events = running
    fence.whole_alarm()
    fence.whole_alarm()
    first, second = wait_until(lambda: len(ends(events)) == 2 and ends(events), "two alarms")
    assert "2 unacknowledged alarms" in tocsin("status").out
    said(tocsin("ack", first["id"][:6], "--note", "on my way"))
    assert [a["id"] for a in json.loads(tocsin("status", "--json").out)["unacknowledged"]] == [
        second["id"]
    ]

    said(tocsin("mark", first["id"], "real"))
    assert "cannot learn" not in said(tocsin("mark", second["id"], "nuisance", "--note", "a fox"))
    noted = [(alarm["mark"], alarm["note"]) for alarm in tocsin("history").events]
    assert noted == [("real", "on my way"), ("nuisance", "a fox")]
    (tmp_path / "labels.csv").write_text(said(tocsin("history", "--labels")))
    assert len(read_labels(tmp_path / "labels.csv", TableOptions()).spans) == 1
    summary = said(tocsin("history", "--report", "month.html")).splitlines()
    assert summary[2].split()[:5] == ["fence", "2", "1", "1", "0"]
    assert "garden" in (tmp_path / "month.html").read_text()

    def taught():
        return [each["reason"] for each in of_type(events, "adaptation")]

    assert "threshold passes over" in wait_until(taught, "the mark to count")[-1]
    said(tocsin("mark", second["id"], "none"))
    wait_until(lambda: "no longer passes over" in taught()[-1], "the mark to be undone")
    assert said(tocsin("ack", "all")) == "there was nothing to do\n"


def test_relearning_keeps_watch_and_can_be_undone(tocsin, running, tmp_path):
    (fence, events), stored = running, tmp_path / "state/calibrations/fence.npz"
    wait_until(stored.exists, "the calibration")
    first, seen = stored.read_bytes(), len(events)
    said(tocsin("relearn", "fence"))
    assert "learning afresh" in said(tocsin("status"))
    fence.learn()
    wait_until(lambda: stored.read_bytes() != first, "a new calibration")
    wait_until(lambda: "afresh" not in tocsin("status").out, "the order to end")
    assert set(wait_until(lambda: states(events[seen:]), "its new state")) == {"clear"}
    assert "previous calibration" in said(tocsin("relearn", "fence", "--undo"))
    assert stored.read_bytes() == first
    fence.send(2)
    fence.start_alarm()
    wait_until(lambda: starts(events), "an alarm")


def test_relearning_takes_as_long_as_the_calibration_did(tocsin, running, tmp_path):
    fence, events = running

    def relearnt():
        return [each for each in of_type(events, "adaptation") if each["change"] == "relearnt"]

    assert "the next 5 s" in said(tocsin("relearn", "fence"))
    assert "the next 15 s" in said(tocsin("relearn", "fence", "--for", "15s"))
    fence.send(16)
    wait_until(relearnt, "a longer calibration")
    assert float(re.search(r"the next (\S+) s", said(tocsin("relearn", "fence")))[1]) > 14
    fence.send(16)
    wait_until(lambda: len(relearnt()) == 2, "another as long")
    first, second = (datetime.fromisoformat(each["time"]) for each in relearnt())
    assert second - first > timedelta(seconds=14)


def test_nothing_is_watched_when_the_shelves_cover_every_place(tocsin, running):
    for place, extent in (("yard", "only PARTLY"), ("garden", "NOT")):
        said(tocsin("shelve", f"fence/{place}", "--for", "1h", "--reason", "work"))
        headline = f"lab is {extent} WATCHED"
        wait_until(lambda text=headline: tocsin("status").out.startswith(text), headline)


@pytest.mark.parametrize(
    ("top", "shown"),
    [("", "08:00:01.0  "), ('time_zone = "Asia/Tokyo"\n', "17:00:01.0 JST  ")],
)
def test_lines_are_in_the_sites_time_and_json_is_not(tocsin, tmp_path, monkeypatch, top, shown):
    patient_fence(tmp_path, None, mqtt=top)
    store_alarms(tmp_path, [alarm_event(1)])
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for options in ([], ["--events"]):
        assert said(tocsin("history", *options)).startswith(f"2027-01-15 {shown}")
    assert tocsin("history", "--json").events[0]["time"] == "2027-01-15T08:00:01.000Z"


@pytest.mark.parametrize(("first_release", "left"), [(True, [2, 3]), (False, [1, 2, 3])])
def test_an_upgrade_acknowledges_the_alarms_that_were_delivered(
    tocsin, tmp_path, first_release, left
):
    site, _ = patient_fence(tmp_path, None)
    store_alarms(tmp_path, [alarm_event(1, "end"), alarm_event(2)], waiting=False)
    store_alarms(tmp_path, [alarm_event(3, "end")])
    if first_release:
        (tmp_path / "state/numbering.json").unlink()
    for _ in ("the upgrade", "a restart"):
        with daemon_thread(site):
            listed = json.loads(tocsin("status", "--json").out)["unacknowledged"]
        assert sorted(alarm["id"] for alarm in listed) == [f"id{seq}" for seq in left]


def test_a_walk_test_ticks_places_off_and_writes_a_report(spawn, running, tmp_path):
    fence, events = running
    walker = spawn("walk-test", "fence", "--reason", MARKUP, "--report", "walk.html")
    wait_for_state(events, "shelved")
    fence.whole_alarm()
    wait_until(lambda: "✓ 20-29m: heard" in walker.out.read_text(), "a tick")
    walker.send_signal(signal.SIGINT)
    assert walker.wait(30) == 0, walker.err.read_text()
    report = (tmp_path / "walk.html").read_text()
    assert "2 of 6 places were heard; never heard: yard, 0-9m, 10-19m, 30-39m" in report
    assert "&lt;img" in report
    assert "<img" not in report
    wait_for_state(events, "clear")
    assert not starts(events)


@pytest.mark.slow
def test_a_walk_test_says_when_its_detector_is_removed(spawn, tmp_path):
    site, fence = patient_fence(tmp_path, None, TWIN)
    daemon = spawn("run")
    wait_for_log(daemon, "online")
    fence.learn()
    wait_until((tmp_path / "state/calibrations/twin.npz").exists, "the calibration")
    walker = spawn("walk-test", "twin")
    wait_until(lambda: "Walk the site" in walker.out.read_text(), "the test to begin")
    site.write_text(site.read_text().replace(TWIN, ""))
    daemon.send_signal(signal.SIGHUP)
    assert walker.wait(30) == 1
    assert "twin is no longer in the site file" in walker.err.read_text()


def test_an_event_that_cannot_be_put_in_words_is_printed_as_json(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    odd = alarm_event(1).to_dict() | {"score": "high"}
    printer(as_json=False)(odd)
    assert json.loads(capsys.readouterr().out) == odd


def test_a_walk_test_ends_by_itself(tocsin, running, tmp_path):
    assert said(tocsin("walk-test", "fence", "--for", "0.3s")).count("NOT HEARD") == 6
    assert len(list((tmp_path / "state/walk-tests").glob("*.html"))) == 1
    wait_for_state(running[1], "clear")


@pytest.mark.slow
def test_orders_outlast_a_kill_and_a_reload(tocsin, spawn, tmp_path):
    folder = tmp_path / ("long" * 30)  # more than a socket's address can hold
    folder.mkdir()
    site, fence = patient_fence(folder, None, ZONES)
    daemon = spawn("run", "-c", site)
    wait_for_log(daemon, "online")
    fence.learn()
    wait_until((folder / "state/calibrations/fence.npz").exists, "the calibration")
    for place, length in (("garden", "1h"), ("yard", "1h"), ("0-5m", "1s")):
        said(tocsin("shelve", f"fence/{place}", "--for", length, "--reason", "work", "-c", site))
    daemon.kill()
    daemon.wait()
    dead = tocsin("status", "-c", site)
    assert dead.status == 1 and "NOT WATCHED" in dead.out and "no daemon is running" in dead.out

    daemon = spawn("run", "-c", site)
    wait_for_log(daemon, "online")
    fence.send(2)
    fence.whole_alarm()
    wait_until(lambda: of_type(printed_by(daemon), "activity", "end"), "activity")
    site.write_text(site.read_text().replace("yard = [0, 2], ", ""))
    daemon.send_signal(signal.SIGHUP)
    wait_for_log(daemon, "reloaded")
    fence.send(2)
    wait_until(
        lambda: state_of(printed_by(daemon)).get("zones") == {"garden": "shelved"}, "a state"
    )
    wait_until(lambda: len(state_of(printed_by(daemon))["suppressed"]) == 1, "the others to end")
    assert set(states(printed_by(daemon))) == {"fault", "shelved"}


def command(age_s=0, **fields):
    sent = datetime.now(UTC) - timedelta(seconds=age_s)
    return json.dumps({"time": sent.isoformat(), **fields})


def answers(subscriber):
    return [json.loads(message.payload) for message in subscriber.on("answer")]


def test_the_broker_gives_only_fresh_commands(tmp_path, mosquitto):
    site, _ = patient_fence(
        tmp_path, mosquitto.url, mqtt="commands = true\nhome_assistant = true\n"
    )
    with Subscriber(mosquitto.port, topics="#") as listener:

        def send(text, **options):
            before = len(answers(listener))
            listener.client.publish("tocsin/lab/command", text, 1, **options)
            return wait_until(lambda: answers(listener)[before:], "an answer")[0]

        kept = command(-20, action="disarm")
        listener.client.publish("tocsin/lab/command", kept, 1, retain=True).wait_for_publish()
        with daemon_thread(site):
            assert "retained" in wait_until(lambda: answers(listener), "an answer")[0]["text"]
            assert "retained" in send(command(action="disarm"), retain=True)["text"]
            assert "stale" in send(command(60, action="disarm"))["text"]
            assert "needs its time" in send('{"action": "disarm"}')["text"]
            assert "JSON object" in send("disarm")["text"]
            assert "no live detector" in send(command(action="disarm", target="shed"))["text"]
            assert not listener.on("action/")

            config = wait_until(lambda: listener.on("tocsin_lab/config"), "the discovery")[-1]
            entities = json.loads(config.payload)["cmps"].values()
            (button,) = (each for each in entities if each["name"] == "fence disarm")
            assert send(pressed := command(**json.loads(button["payload_press"])))["ok"]
            assert listener.wait_for("action/fence", action="disarm")["door"] == "mqtt"
            assert "come before" in send(pressed)["text"]


def test_the_broker_gives_no_commands_unless_asked(tocsin, tmp_path, mosquitto):
    site, _ = patient_fence(tmp_path, mosquitto.url)
    with Subscriber(mosquitto.port) as listener, daemon_thread(site):
        listener.wait_for_status("online")
        listener.client.publish("tocsin/lab/command", command(action="disarm"), 1)
        wait_until(lambda: listener.on("command"), "the broker to pass it on")
        said(tocsin("shelve", "fence", "--for", "1h", "--reason", "work"))
        listener.wait_for("action/fence", action="shelve")
        assert len(listener.on("action/")) == 1
        assert not listener.on("answer")
