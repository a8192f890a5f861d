"""A daemon that joins others through a real broker, through outages and restarts."""

import json
import signal
import socket
import time
from itertools import islice

import pytest
from playwright.sync_api import expect

from tests.brokers import Subscriber
from tests.daemon.fleet import fleet
from tests.daemon.sites import daemon_thread, printed_by, send_udp, wait_for_log
from tests.daemon.test_areas_live import wait_for_area
from tests.ports import free_port
from tests.support import of_type, starts, wait_until
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

PART = """
[sources.fibre]
type = "udp"
listen = "127.0.0.1:{port}"
channels = 200
rate_hz = 400
spacing_m = 2
start_m = 5000
silence = "10m"
channel_range = {channels}
[detectors.fence]
type = "aca"
source = "fibre"
bands_hz = [[20, 150]]
learn = "5s"
"""


def write(folder, name, url, tables):
    head = f'site = "{name}"\nstate_dir = "{name}"\n[mqtt]\nurl = "{url}"\nheartbeat = "1s"\n'
    (path := folder / f"{name}.toml").write_text(head + tables)
    return path


def hub_site(folder, url, *watches, more=""):
    return write(folder, "hub", url, f"[areas.line]\nwatches = {list(watches)}\n{more}")


def whole_alarm(site, name, **keys):
    for state in ("start", "end"):
        site.alarm(state, id=name, time_ns=time.time_ns(), **keys)


def wait_for_alarms(events, *names):
    def told():
        found = of_type(events() if callable(events) else events, "incident")
        return found and found[-1]["alarms"] == list(names) and found[-1]

    return wait_until(told, names)


def test_a_site_that_is_not_heard_is_unwatched_and_can_be_bypassed(tocsin, tmp_path, mosquitto):
    hub = hub_site(tmp_path, mosquitto.url, "north:fence", "north:room")
    assert "places: north:fence, north:room" in tocsin("check", "-c", hub).out
    with fleet(mosquitto.url) as start:
        with daemon_thread(hub) as events:
            wait_for_area(events, unwatched=["north:fence", "north:room"])
            north = start("north")
            wait_for_area(events, reason="north:room unwatched: its site tells of no such detector")
            assert tocsin("status", "-c", hub).status == 1
            north.state("clear", "room", unwatched=[], zones={"hall": "clear"})
            wait_for_area(events, unwatched=[])
            assert tocsin("status", "-c", hub).out.startswith("hub is watched")
            tocsin("disarm", "-c", hub)
            wait_for_area(events, state="disarmed")
            assert "hub is NOT WHOLLY WATCHED" in tocsin("status", "-c", hub).out

            hole = {"unwatched": [{"kind": "silent", "sensor": "hall", "channels": [0, 0]}]}
            hole |= {"partly_watched": True, "reason": "no readings", "zones": {"hall": "fault"}}
            north.state("fault", "room", **hole)
            wait_for_area(events, unwatched=["north:room/hall"])
            assert "hall is unwatched, since no readings" in tocsin("arm", "-c", hub).err
            assert "in no area" in tocsin("arm", "-c", hub, "--bypass", "north:room/hal").refusal
            tocsin("arm", "-c", hub, "--bypass", "north:room/hall", "--delay", "0s")
        with daemon_thread(hub) as events:
            wait_for_area(events, unwatched=["north:room/hall"], bypassed=["north:room/hall"])
            whole_alarm(north, "bypassed", detector="room", zones=["hall"])
            whole_alarm(north, "armed")
            wait_for_alarms(events, "armed")
            north.die()
            wait_for_area(events, unwatched=["north:fence", "north:room", "north:room/hall"])
            assert "north:room unwatched: the daemon is offline" in tocsin("status", "-c", hub).out


def test_alarms_of_an_absence_count_once_and_earlier_history_never(spawn, tmp_path, mosquitto):
    hub = hub_site(tmp_path, mosquitto.url, "north:fence")

    def run():
        daemon = spawn("run", "-c", hub)
        wait_for_area(lambda: printed_by(daemon), unwatched=[])
        return daemon, lambda: printed_by(daemon)

    with fleet(mosquitto.url) as start:
        north = start("north")
        whole_alarm(north, "history")
        daemon, events = run()
        daemon.kill()
        daemon.wait()
        assert not of_type(events(), "incident")

        whole_alarm(north, "joiner-away")
        daemon, events = run()
        first = wait_for_alarms(events, "joiner-away")
        mosquitto.kill()
        lost = "north:fence unwatched: the connection to the broker is lost"
        wait_for_area(events, reason=lost)
        whole_alarm(north, "broker-away")
        mosquitto.start()
        wait_for_alarms(events, "joiner-away", "broker-away")
        daemon.kill()
        daemon.wait()

        daemon, events = run()
        whole_alarm(north, "last")
        assert wait_for_alarms(events, "joiner-away", "broker-away", "last")["id"] == first["id"]
        assert len(of_type(events(), "incident")) == 1

        # A site that is dropped and watched again begins afresh.
        hub_site(tmp_path, mosquitto.url, "south:fence")
        daemon.send_signal(signal.SIGHUP)
        wait_for_log(daemon, "reloaded")
        whole_alarm(north, "unwatched")
        with Subscriber(mosquitto.port) as other:
            for alarm in north.history[-2:]:
                text = json.dumps(alarm.to_dict())
                other.client.publish("tocsin/north/alarm/fence", text, 1).wait_for_publish()
        hub_site(tmp_path, mosquitto.url, "north:fence")
        daemon.send_signal(signal.SIGHUP)
        wait_for_log(daemon, "reloaded", 2)
        wait_for_area(events, unwatched=[])
        whole_alarm(north, "again")
        wait_for_alarms(events, "joiner-away", "broker-away", "last", "again")


def test_the_broker_keeps_the_alarm_of_a_site_that_has_died_since(tmp_path, mosquitto):
    hub = hub_site(tmp_path, mosquitto.url, "north:fence")
    with fleet(mosquitto.url) as start, Subscriber(mosquitto.port) as other:
        north = start("north")
        with daemon_thread(hub) as events:
            wait_for_area(events, unwatched=[])
        assert of_type(events, "area")[-1]["reason"].endswith("this daemon has stopped")
        north.die()
        alarm = north.alarm(id="last-words").to_dict()
        odd = [alarm | {"id": "replayed", "replay": True}, alarm | {"id": [], "seq": 2}, [], 7]
        for each in [*odd, alarm]:
            other.client.publish("tocsin/north/alarm/fence", json.dumps(each), 1).wait_for_publish()
        with daemon_thread(hub) as events:
            wait_for_alarms(events, "last-words")


def test_a_held_up_alarm_outlasts_a_disarming_and_a_restart(tocsin, tmp_path, mosquitto):
    hub = hub_site(tmp_path, mosquitto.url, "north:fence")
    with fleet(mosquitto.url) as start:
        north = start("north")
        with daemon_thread(hub) as events:
            wait_for_area(events, unwatched=[])
            mosquitto.kill()
            whole_alarm(north, "night")
            tocsin("disarm", "-c", hub)
        whole_alarm(north, "morning")
        mosquitto.start()
        with daemon_thread(hub) as events:
            # The site's state may come before the answer that brings its missed alarms.
            wait_for_alarms(events, "night")
            wait_for_area(events, unwatched=[])


def test_a_site_that_counts_from_one_again_is_followed_from_there(tmp_path, mosquitto):
    hub = hub_site(tmp_path, mosquitto.url, "north:fence", more='confirm = "1s"')
    with fleet(mosquitto.url) as start, daemon_thread(hub) as events:
        north = start("north")
        wait_for_area(events, unwatched=[])
        north.alarm(id="old", time_ns=time.time_ns())
        wait_for_alarms(events, "old")
        north.series, north.history = "second", []
        north.state("clear")
        wait_until(lambda: of_type(events, "incident", "end"), "its end", 10)
        whole_alarm(north, "new")
        wait_for_alarms(events, "new")


def test_the_console_of_a_site_without_sources_shows_the_others(
    tocsin, tmp_path, mosquitto, browser
):
    web = (
        f'modes.night = ["north:fence/gate"]\n[web]\nlisten = "127.0.0.1:{(port := free_port())}"\n'
    )
    hub = hub_site(tmp_path, mosquitto.url, "north:fence", more=web)
    with fleet(mosquitto.url) as start, daemon_thread(hub):
        browser.goto(f"http://127.0.0.1:{port}/")
        expect(browser.locator("#summary")).to_contain_text("Not watched: north:fence")
        north = start("north")
        north.state("clear", zones={"gate": "clear"})
        expect(browser.locator("#summary")).to_contain_text("All clear")
        tocsin("arm", "-c", hub, "--mode", "night", "--delay", "0s")
        expect(browser.locator("#summary")).to_contain_text("Clear where armed")
        tocsin("arm", "-c", hub, "--delay", "0s")
        whole_alarm(north, "one")
        expect(browser.locator("#besides")).to_contain_text("Last at north:fence")
        browser.locator("#summary a").click()
        expect(browser.get_by_text("north:fence").last).to_be_visible()
    assert not [each for each in browser.errors if "ERR_CONNECTION" not in each]


@pytest.mark.slow
def test_a_fibre_split_over_two_daemons_is_watched_as_one(spawn, tocsin, tmp_path, mosquitto):
    """The seam is at 5,200 m, and each daemon reads 50 m past it."""
    ports = [free_port(socket.SOCK_DGRAM) for _ in range(2)]
    ranges = {"west": [0, 124], "east": [75, 199]}
    parts = []
    for (name, channels), port in zip(ranges.items(), ports, strict=True):
        tables = PART.format(port=port, channels=channels)
        parts.append(spawn("run", "-c", write(tmp_path, name, mosquitto.url, tables)))
    hub = hub_site(tmp_path, mosquitto.url, "west:fence", "east:fence")
    joiner = spawn("run", "-c", hub)
    dig, walk = Happening("digging", 9, 4, 200), Happening("footsteps", 19, 33, 110, speed_mps=6)
    fence = Fence(0, [dig, walk], channels=200, rate_hz=400, spacing_m=2)
    blocks = send.scene_blocks(fence, 58, time.time_ns(), 0.25)

    def play(seconds):
        """At its own pace, or the daemons would rightly call the sender's rate a fault."""
        began = time.monotonic()
        for count, block in enumerate(islice(blocks, 4 * seconds), 1):
            time.sleep(max(0, began + count / 4 - time.monotonic()))
            for port in ports:
                send_udp(port, [block])

    def events():
        return printed_by(joiner)

    def incident():
        """Once both daemons' alarms have ended, and are in it. It is then ended by hand."""
        for part in parts:
            wait_until(lambda p=part: of_type(printed_by(p), "state")[-1]["state"] == "clear", "it")
        ids = {each["id"] for part in parts for each in starts(printed_by(part))}
        wait_until(
            lambda: ids == {a for i in of_type(events(), "incident") for a in i["alarms"]}, ids
        )
        before = len(of_type(events(), "incident", "end"))
        assert tocsin("disarm", "-c", hub).status == 0
        assert tocsin("arm", "-c", hub, "--delay", "0s").status == 0
        return wait_until(lambda: of_type(events(), "incident", "end")[before:], "its end")[0]

    for part in parts:
        wait_for_log(part, "online")
    play(8)
    wait_for_area(events, unwatched=[])

    play(10)
    for part in parts:
        (end,) = wait_until(lambda p=part: of_type(printed_by(p), "alarm", "end"), "the dig")
        assert abs(end["centre_m"] - 5200) < 4
    dug = incident()
    assert (len(dug["alarms"]), len(dug["path"]), dug["confirmed"]) == (2, 1, False)

    play(40)
    wait_until(lambda: len(of_type(printed_by(parts[1]), "alarm", "end")) > 1, "the walker")
    walked = incident()
    assert [step["place"] for step in walked["path"]] == ["west:fence", "east:fence"]
    assert len(of_type(events(), "incident", "start")) == 2 and not walked["confirmed"]

    parts[1].send_signal(signal.SIGSTOP)
    wait_for_area(events, reason="east:fence unwatched: the daemon's heartbeat is missing")
