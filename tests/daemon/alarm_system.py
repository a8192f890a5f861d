"""Areas with their real orders, policy and storage, on a clock and findings that a test makes."""

import tomllib
from pathlib import Path
from unittest import mock

from tests.daemon.sites import ORIGIN_NS, alarm_event
from tocsin.areas.system import AlarmSystem
from tocsin.engine.pipeline import Pipeline
from tocsin.events import Incident
from tocsin.operation.areas import AreaOrders
from tocsin.operation.commands import parse_command
from tocsin.operation.orders import Orders
from tocsin.site.load import parse_site
from tocsin.state.operations import OperatorLog

NS = 10**9
HOUSE = """
site = "lab"
time_zone = "UTC"
[sources.fibre]
type = "udp"
channels = 50
rate_hz = 400
[detectors.house]
type = "aca"
source = "fibre"
bands_hz = [[20, 150]]
zones = { door = [0, 9], hall = [10, 19], vault = [20, 29], yard = [30, 39] }
[areas.home]
watches = ["house/door", "house/hall", "house/vault"]
confirm = "5m"
entry = ["house/door", "house/hall"]
modes = { night = ["house/door", "house/vault"] }
"""
CHANNELS = {"door": 5, "hall": 15, "vault": 25, "yard": 35, "rest": 45}


class House:
    def __init__(self, more=""):
        self.site = parse_site(tomllib.loads(HOUSE + more), Path())
        self.now_ns, self.events, self.entered = ORIGIN_NS, [], []
        self._stored, self._log, self._alarms = {}, OperatorLog(), 0
        self.start()

    def start(self):
        """As after a kill: only what was stored is left."""
        self._log = OperatorLog.model_validate_json(self._log.model_dump_json())
        self.orders, self.system, self.open = Orders(self._log), AlarmSystem(), {}
        (self.runner,) = Pipeline(self.site, "fibre", self.site.sources["fibre"].layout()).runners
        self.system.on_entered = lambda area, ids: self.entered.append((self.now_ns, area, ids))
        self.system.resume(self._stored, self.now_ns)
        self._keep(self.system.arrange(self.site, [self.runner], self.now_ns))
        self.wait(0)

    def wait(self, seconds):
        end_ns = self.now_ns + round(seconds * NS)
        while True:
            for order in self._log.orders:
                if order.until_ns and order.until_ns <= self.now_ns:
                    self.orders.drop(order)
            self.system.follow(self._log.orders)
            self._keep(self.system.advance(self.now_ns))
            self.runner.policy.override(self.orders.overrides(self.site, "house"))
            self.runner.policy.advance(self.now_ns)
            if self.now_ns == end_ns:
                return
            times = [self.system.next_due_ns(), *(each.until_ns for each in self._log.orders)]
            self.now_ns = min([end_ns, *filter(None, times)])

    def command(self, action, area="home", **keys):
        """Without `check`, since these detectors publish no states."""
        self.now_ns += 1
        command = parse_command({"action": action, **keys})
        with mock.patch("time.time_ns", return_value=self.now_ns):
            orders = AreaOrders(
                self.system.panels[area], self.system.readiness, self.orders, command
            )
        orders.carry_out()
        self.wait(0)

    def is_armed(self, place):
        """As the detector has it."""
        return not self.runner.policy.suppressed[CHANNELS[place]]

    def begin(self, place, cause=None):
        """Returns the alarm's id, or None if the detector would call it activity."""
        if not (cause or self.is_armed(place)):
            return None
        self._alarms += 1
        where = {"channels": [CHANNELS[place]] * 2, "time_ns": self.now_ns, "cause": cause}
        alarm = alarm_event(self._alarms, detector="house", **where)
        self.open[alarm.id] = alarm
        self._keep(self.system.take(alarm, self.now_ns))
        return alarm.id

    def end(self, alarm_id):
        if alarm := self.open.pop(alarm_id, None):
            ended = alarm.model_copy(update={"state": "end", "time_ns": self.now_ns})
            self._keep(self.system.take(ended, self.now_ns))

    def visit(self, *places, apart_s=5):
        ids = []
        for place in places:
            ids.append(self.begin(place))
            self.end(ids[-1])
            self.wait(apart_s)
        return ids

    def state(self, area="home"):
        return self.system.panels[area].latest.state

    @property
    def incidents(self):
        return [each for each in self.events if isinstance(each, Incident)]

    def armed(self):
        return {place for place in CHANNELS if self.is_armed(place)}

    def _keep(self, events):
        self.events += events
        if (texts := self.system.unstored()) is not None:
            self._stored = texts
