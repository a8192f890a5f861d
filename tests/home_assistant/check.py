"""`make test-home-assistant`: the daemon, Mosquitto and a real Home Assistant core, on loopback."""

import io
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.brokers import Subscriber, durable
from tests.daemon.sites import (
    TWIN,
    alarm_event,
    patient_fence,
    printed_by,
    store_alarms,
    wait_for_log,
)
from tests.support import ROOT, of_type, starts, wait_until

SETTINGS = 'home_assistant = true\nheartbeat = "2s"\n'
ZONES = 'zones = { gate = [20, 30], "Bob\'s \\"shed\\" }}" = [0, 3] }\n'
FENCE = "binary_sensor.tocsin_lab_fence"
ALARMS = "event.tocsin_lab_fence_alarms"
# Home Assistant must log no warning but these: that its broker is gone, perhaps just before its
# birth message, and a complaint about its own code whenever a device needs several platforms.
NOT_OUR_FAULT = (".mqtt.client:", "mqtt re-subscribe and birth", "async_forward_entry_setups for")


class HomeAssistant:
    """It runs the manual's automation. What it has reported is kept across its restarts."""

    def __init__(self, folder, port):
        self._folder, self._port, self._process = folder, port, None
        folder.mkdir()
        page = (ROOT / "docs/outputs.md").read_text()
        (folder / "automations.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
        self._out, self.log = folder / "out", folder / "log"

    def start(self):
        python, core = os.environ["HOME_ASSISTANT_PYTHON"], Path(__file__).with_name("core.py")
        with self._out.open("a") as out, self.log.open("a") as log:
            out.write('{"new_run": true}\n')
            out.flush()
            command = [python, "-I", core, self._folder, str(self._port)]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out, stderr=log)

    def press(self, entity, service="press", **keys):
        wait_until(lambda: self.states().get(entity, "unavailable") != "unavailable", entity)
        self._process.stdin.write(json.dumps([entity, service, keys]).encode() + b"\n")
        self._process.stdin.flush()

    def stop(self, number=signal.SIGTERM):
        self._process.send_signal(number)
        self._process.wait(60)
        self._process.stdin.close()

    def reports(self):
        assert self._process.poll() is None, self.log.read_text()
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def states(self):
        found = {}
        for report in self.reports():
            if "new_run" in report:
                found = {}
            elif "entity" in report:
                found[report["entity"]] = report["state"]
        return {entity: state for entity, state in found.items() if state and "tocsin" in entity}

    def told(self):
        return [report["told"] for report in self.reports() if "told" in report]

    def wait_for(self, states):
        wait_until(lambda: states.items() <= self.states().items(), states, 120)

    def wait_until_connected(self):
        """The event entity is available whenever Home Assistant has a broker."""
        away = (None, "unavailable")
        wait_until(lambda: self.states().get(ALARMS) not in away, "a broker", 120)


class Site:
    """A daemon whose fence has learnt and is clear, and a Home Assistant that shows so."""

    def __init__(self, folder, broker, spawn, assistant):
        self.folder, self.broker, self.spawn, self.assistant = folder, broker, spawn, assistant
        self._daemons = []
        self.start_daemon(ZONES, TWIN)

    def start_daemon(self, *tables, more=""):
        _, self.fence = patient_fence(self.folder, self.broker.url, *tables, mqtt=SETTINGS + more)
        self.fence.skip(1000 * len(self._daemons))  # so that no two runs raise the same alarm
        self._daemons.append(daemon := self.spawn("run"))
        self.daemon = daemon
        wait_until(lambda: "online" in daemon.err.read_text(), "the daemon", 120)

    def stop_daemon(self, number=signal.SIGTERM):
        self.daemon.send_signal(number)
        self.daemon.wait()

    def watch(self):
        self.fence.learn()
        self.assistant.wait_for({FENCE: "off"})

    def raised(self):
        events = [event for daemon in self._daemons for event in starts(printed_by(daemon))]
        return [f"alarm at {event['time']}" for event in events if event["detector"] == "fence"]

    def raise_alarm(self):
        before = len(self.raised())
        self.fence.whole_alarm()
        wait_until(lambda: len(self.raised()) > before, "the alarm")

    def assert_told_of_each_once(self):
        """After one more alarm, since any repeat of an older one would come before that."""
        self.raise_alarm()
        wait_until(lambda: self.raised()[-1] in self.assistant.told(), "the last alarm")
        wait_until(lambda: len(self.assistant.told()) >= len(self.raised()), "every alarm")
        assert sorted(self.assistant.told()) == sorted(self.raised())


@pytest.fixture
def assistant(tmp_path, idle_mosquitto):
    idle_mosquitto.start(*durable(tmp_path))
    assistant = HomeAssistant(tmp_path / "assistant", idle_mosquitto.port)
    assistant.start()
    yield assistant
    assistant.stop(signal.SIGKILL)
    entries = re.split(r"^(?=WARNING:|ERROR:)", assistant.log.read_text(), flags=re.MULTILINE)[1:]
    assert not [entry for entry in entries if not any(each in entry for each in NOT_OUR_FAULT)]


@pytest.fixture
def site(tmp_path, idle_mosquitto, spawn, assistant):
    return Site(tmp_path, idle_mosquitto, spawn, assistant)


def test_discovery_an_alarm_and_tampering(site, assistant):
    gate, shed, tampering = (f"{FENCE}_{name}" for name in ("gate", "bob_s_shed", "tampering"))
    health, state = f"{FENCE}_health", "sensor.tocsin_lab_fence_state"
    assistant.wait_for({FENCE: "unavailable", state: "fault", health: "on", ALARMS: "unknown"})
    site.watch()
    assistant.wait_for({gate: "off", shed: "off", tampering: "off", health: "off", state: "clear"})
    site.fence.start_alarm()
    assistant.wait_for({FENCE: "on", gate: "on", shed: "off"})
    site.fence.end_alarm()
    assistant.wait_for({FENCE: "off"})
    wait_until(lambda: assistant.states()["sensor.tocsin_lab_fence_score"][0].isdigit(), "a score")
    site.assert_told_of_each_once()
    site.fence.loop()
    assistant.wait_for({tampering: "on"})
    wait_until(lambda: assistant.told()[-1].startswith("tampering"), "the tampering")


def test_an_alarm_while_the_broker_is_down(site, assistant):
    site.watch()
    site.assert_told_of_each_once()
    site.broker.kill()
    assistant.wait_for({ALARMS: "unavailable"})
    site.raise_alarm()
    site.broker.start(*durable(site.folder))
    wait_until(lambda: len(assistant.told()) > 1, "the missed alarm")
    site.assert_told_of_each_once()


def test_alarms_while_home_assistant_is_down_and_the_daemon_restarts(site, assistant):
    site.watch()
    site.assert_told_of_each_once()
    assistant.stop()
    site.raise_alarm()
    site.raise_alarm()
    site.stop_daemon(signal.SIGKILL)
    site.start_daemon(ZONES)
    assistant.start()
    assistant.wait_until_connected()
    wait_until(lambda: len(assistant.told()) > 2, "the missed alarms")
    site.watch()
    site.assert_told_of_each_once()


def test_a_flood_of_missed_alarms_fires_for_each(site, assistant):
    site.watch()
    site.stop_daemon()
    flood = [
        (alarm_event(2 * n - 1, id=str(n)), alarm_event(2 * n, "end", id=str(n)))
        for n in range(1, 201)
    ]
    store_alarms(site.folder, [event for pair in flood for event in pair])
    expected = [f"alarm at {start.to_dict()['time']}" for start, _ in flood]
    # Subscribed beforehand, since a slow Home Assistant may outlast every round of offers.
    with Subscriber(site.broker.port) as subscriber:
        site.start_daemon(ZONES)
        wait_until(lambda: len(subscriber.on("home-assistant/")) >= 400, "the offers, twice", 120)
    wait_until(lambda: len(assistant.told()) >= len(expected), "every alarm", 120)
    assert assistant.told() == expected


def test_a_power_cut_leaves_nothing_off(site, assistant):
    site.watch()
    site.broker.process.send_signal(signal.SIGSTOP)  # so that it cannot send the will
    site.daemon.kill()
    site.broker.kill()
    assistant.wait_for({ALARMS: "unavailable"})
    site.broker.start(*durable(site.folder))
    assistant.wait_until_connected()

    def claims():
        """A score makes no claim, and keeps its last value."""
        shown = assistant.states().items()
        return {key for key, state in shown if state != "unavailable" and "score" not in key}

    wait_until(lambda: claims() == {ALARMS, "event.tocsin_lab_twin_alarms"}, "the lapse")
    site.start_daemon(ZONES, TWIN)
    site.watch()


def test_a_detector_that_is_gone_after_a_restart_is_removed(site, assistant):
    site.watch()
    assistant.wait_for({"binary_sensor.tocsin_lab_twin": "off"})
    site.stop_daemon()
    site.start_daemon(ZONES)
    site.watch()
    wait_until(lambda: not any("twin" in entity for entity in assistant.states()), "the removal")


def test_one_that_goes_while_home_assistant_is_down_stays_unavailable(site, assistant):
    """Home Assistant ignores the removal of an entity that it has not discovered in this run."""
    site.watch()
    assistant.wait_for({"binary_sensor.tocsin_lab_twin": "off"})
    assistant.stop()
    site.stop_daemon()
    site.start_daemon(ZONES)
    assistant.start()
    site.watch()
    assert {state for key, state in assistant.states().items() if "twin" in key} == {"unavailable"}


def test_its_buttons_operate_the_site(site, assistant):
    site.stop_daemon()
    site.start_daemon(ZONES, more="commands = true\n")
    site.watch()
    state = "sensor.tocsin_lab_fence_state"
    for button, wanted in (
        ("shelve_for_an_hour", {state: "shelved", FENCE: "unavailable"}),
        ("unshelve", {state: "clear", FENCE: "off"}),
        ("disarm", {state: "disarmed", FENCE: "unavailable", f"{FENCE}_tampering": "off"}),
    ):
        assistant.press(f"button.tocsin_lab_fence_{button}")
        assistant.wait_for(wanted)


def test_an_area_is_an_alarm_panel_whose_pin_tocsin_checks(site, assistant, tocsin, monkeypatch):
    area = '[areas.yard]\nwatches = ["fence"]\nexit_delay = "3s"\n'
    area += 'modes = { night = ["fence/gate"], works = ["fence/0-3m"] }\n'
    panel = "alarm_control_panel.tocsin_lab_yard"
    site.stop_daemon()
    site.start_daemon(ZONES, area, more="commands = true\n")
    site.watch()
    assistant.wait_for({panel: "armed_away", "binary_sensor.tocsin_lab_yard_unwatched": "off"})
    assistant.press(panel, "alarm_disarm")  # a site without operators asks for no code
    assistant.wait_for({panel: "disarmed"})

    monkeypatch.setattr("sys.stdin", io.StringIO("0815\n"))
    assert tocsin("operators", "add", "porter", "--pin").status == 0
    wait_until(lambda: not any("button" in each for each in assistant.states()), "no buttons")
    for mode in ("custom_bypass", "night"):
        assistant.press(panel, f"alarm_arm_{mode}", code="0815")
        assistant.wait_for({panel: "arming"})
        assistant.wait_for({panel: f"armed_{mode}"})
    site.raise_alarm()
    assistant.wait_for({panel: "triggered"})
    assistant.press(panel, "alarm_disarm", code="1234")
    wait_for_log(site.daemon, "nor an operator's PIN")
    assert assistant.states()[panel] == "triggered"
    assistant.press(panel, "alarm_disarm", code="0815")
    assistant.wait_for({panel: "disarmed"})
    ended = wait_until(lambda: of_type(printed_by(site.daemon), "incident", "end"), "its end")
    assert ended[0]["by"] == "porter"
    site.stop_daemon(signal.SIGKILL)
    assistant.wait_for({panel: "unavailable"})
