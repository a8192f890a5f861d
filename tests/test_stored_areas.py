"""What areas and operators stored under an earlier Tocsin still holds.

tests/stored/v3/areas is never made again. The porter, whose PIN is 4711, armed `home` for the night
over MQTT, without the fence's yard. Work at the gate set off the siren of `works`,
and the daemon was killed during the entry delay of `home`.
"""

import asyncio
import shutil

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence
from tests.daemon.test_who import Obedient
from tests.support import ROOT, of_type, wait_until
from tocsin.faults import ActiveFaults
from tocsin.operation.authenticator import Authenticator

TABLES = """zones = { yard = [0, 4], gate = [5, 39] }
[areas.home]
watches = ["fence"]
entry = ["fence/gate"]
entry_delay = "5s"
modes = { night = ["fence"] }
[areas.works]
watches = ["fence/gate"]
siren = { topic = "siren", longest = "5s" }
"""


def test_orders_delays_sirens_and_operators_are_taken_over(tocsin, tmp_path, mosquitto):
    state = shutil.copytree(ROOT / "tests/stored/v3/areas", tmp_path / "state")
    site, _ = patient_fence(tmp_path, mosquitto.url, TABLES)
    ((alarm,), (before,)) = (tocsin("history", *flags).events for flags in ([], ["--incidents"]))
    with Subscriber(mosquitto.port, topics="siren") as siren, daemon_thread(site) as events:
        wait_until(lambda: [each.payload for each in siren.messages] == [b"OFF"], "the siren")
        areas = {each["area"]: each for each in of_type(events, "area")}
    assert of_type(events, "alarm", "end")[0]["duration_s"] == 3
    (start,) = of_type(events, "incident", "start")
    assert (start["area"], start["alarms"]) == ("home", [alarm["id"]])
    assert (areas["home"]["mode"], areas["home"]["by"]) == ("night", "porter")
    assert (areas["home"]["bypassed"], areas["works"]["incident"]) == (["fence/yard"], before["id"])

    authenticator = Authenticator(state, Obedient(), ActiveFaults())
    command = {"action": "arm", "target": "home", "mode": "night", "bypass": ["fence/yard"]}
    command |= {"delay": "0s", "time": "2027-01-02T07:16:52.717105+00:00", "code": "4711"}
    assert "has come before" in asyncio.run(authenticator.submit(command, "mqtt"))["text"]
