"""What operators ordered and noted under an earlier Tocsin still holds.

tests/stored/v2/operations is never made again. Its fence raised two alarms, which were marked as
real and as a nuisance. Then it had a walk test, its garden was shelved, and its yard was disarmed.
"""

import shutil
import time
from types import SimpleNamespace

from tests.daemon.sites import daemon_thread, patient_fence
from tests.daemon.test_operating import ZONES, state_of
from tests.support import ROOT
from tocsin.operation import processor
from tocsin.state.availability import read_availability
from tocsin.state.operations import read_log


def test_orders_marks_and_times_are_taken_over(tocsin, tmp_path, monkeypatch):
    state = shutil.copytree(ROOT / "tests/stored/v2/operations", tmp_path / "state")
    site, _ = patient_fence(tmp_path, None, ZONES)
    noted = [(alarm["mark"], alarm.get("note")) for alarm in tocsin("history").events]
    assert noted == [("real", None), ("nuisance", "a fox")]
    actions = [each["action"] for each in tocsin("history", "--actions").events]
    assert actions == ["mark", "mark", "walk-test", "expire", "shelve", "disarm"]
    assert all(day["fence"]["clear"] > 0 for day in read_availability(state).days.values())

    then_ns = read_log(state).actions[-1].time_ns
    clock = SimpleNamespace(time_ns=lambda: then_ns, monotonic=time.monotonic)
    monkeypatch.setattr(processor, "time", clock)
    with daemon_thread(site) as events:
        held = [(each["place"], each["state"]) for each in state_of(events)["suppressed"]]
    assert held == [("garden", "shelved"), ("yard", "disarmed")]
