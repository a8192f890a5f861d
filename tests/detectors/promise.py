"""The promise, as a property of every detector: `clear` means that `must_catch` would alarm.

Each seed draws some troubles, and then a place and a time at which to plant `must_catch`.
"""

import numpy as np
import pytest

from tests.support import Rig, of_type, seconds, starts, states
from tocsin.engine.policy import Overrides
from tocsin.events import Suppression


def holds(item, channel):
    return item["channels"][0] <= channel <= item["channels"][1]


class Site:
    """One drawn story. The troubles alter `samples`, or give orders at rows of their choosing."""

    def __init__(self, kind, seed):
        self.kind, self.rng = kind, np.random.default_rng(seed)
        learn, rng = kind.learn_rows, self.rng
        self.first, self.at = learn + learn // 10, int(learn * rng.uniform(1.7, 1.9))
        parts = [kind.quiet(learn, 0), kind.background(learn + learn // 4, 10 + seed, rng)]
        self.samples = np.vstack(parts).astype(float)
        self.channel = int(rng.integers(self.samples.shape[1]))
        self.orders, self.skipped, self.row = [], range(0), 0
        settings = kind.settings | {"learn": f"{learn / kind.rate_hz}s"} | kind.beside_traffic
        self.rig = Rig(self.samples.shape[1], kind.rate_hz, kind.spacing_m, **settings)
        self.run(self.first)

    def run(self, until):
        for row, order in sorted([*self.orders, (until, None)], key=lambda each: each[0]):
            if self.row <= row <= until:
                self._push(min(row, self.skipped.start) if self.skipped else row)
                if self.skipped and self.row == self.skipped.start:
                    self.row, self.skipped = self.skipped.stop, range(0)
                self._push(row)
                self.rig.enter(order() if order else [])
        self.orders = [each for each in self.orders if each[0] > until]

    def _push(self, until):
        if until > self.row:
            self.rig.push(self.row, self.samples[self.row : until])
            self.row = until

    def must_catch(self, channel):
        places = of_type(self.rig.events, "state")[-1]["sensitivity"]["places"]
        return max((each["must_catch"] for each in places if holds(each, channel)), default=0)

    def somewhere(self):
        """Often the place at which the signal will come, or one beside it."""
        near = min(self.channel + self.rng.integers(2), self.samples.shape[1] - 1)
        return int(near if self.rng.random() < 0.5 else self.rng.integers(self.samples.shape[1]))

    def sometime(self):
        return int(self.rng.integers(self.first, self.at - self.kind.learn_rows // 10))

    def disturb(self, channel, first, last):
        self.kind.stir(self.samples[first:last], channel, self.must_catch(channel), self.rng)

    def gap(self):
        self.skipped = range(self.sometime(), self.at - int(self.rng.integers(1, 50)))

    def losses(self):
        period, rows = int(self.rng.integers(100, 400)), np.arange(len(self.samples))
        lost = (rows > self.first) & (rows % period < self.rng.uniform(0.01, 0.1) * period)
        self.samples[lost, self.somewhere() if self.rng.random() < 0.5 else slice(None)] = np.nan

    def dead(self):
        row, channel = self.sometime(), self.somewhere()
        self.samples[row:, channel : channel + 1 + self.samples.shape[1] // 4] = np.nan

    def returns(self):
        row, channel = self.sometime(), self.somewhere()
        own, back = self.samples[:, channel], row + self.kind.learn_rows // 15
        level = np.median(own[: self.first])
        own[back:] = np.rint(level + self.rng.uniform(1, 2) * (own[back:] - level))
        own[row:back] = np.nan

    def shelf(self):
        row, channel = self.sometime(), self.somewhere()
        place = self.kind.place(channel, self.rig.runner.places.layout)
        shelved = Overrides((Suppression(state="shelved", place=place, reason="works"),))
        time_ns = round(row / self.kind.rate_hz * 1e9)
        self.orders.append((row, lambda: self.rig.runner.override(time_ns, shelved)))
        self.disturb(channel, row, len(self.samples))

    def mark(self):
        """A nuisance is marked while its alarm is open, or after it."""
        row, length = self.sometime(), self.kind.learn_rows // 20
        self.disturb(self.somewhere(), row, row + length * self.rng.choice([1, 100]))

        def order():
            latest = starts(self.rig.events)[-1:]
            return [event for each in latest for event in self.rig.runner.mark(each["id"], True)]

        self.orders.append((row + 2 * length - 1, order))

    def long_alarm(self):
        self.disturb(self.somewhere(), self.sometime(), len(self.samples))


TROUBLES = (Site.mark, Site.shelf, Site.long_alarm, Site.returns, Site.dead, Site.losses, Site.gap)


class Promise:
    """The defaults are those of the slower detectors, whose test signal is a jump."""

    spacing_m, beside_traffic, patience_rows = 1.0, {}, 20

    def background(self, rows, seed, rng):
        return self.quiet(rows, seed)

    def plant(self, samples, channel, size, rng):
        """Add the published test signal from the first row on, and return its rows."""
        samples[:3, channel] += size * (1 if self.may_rest else rng.choice([-1, 1]))
        return 3

    def stir(self, samples, channel, must_catch, rng):
        """Add something that goes on at one place, well over `must_catch`."""
        samples[:, channel] += np.rint(3 * must_catch * rng.random(len(samples)))

    def place(self, channel, layout):
        return layout.name(channel)

    def names_zone(self, alarm, channel):
        return True

    @pytest.mark.parametrize("seed", range(2 * len(TROUBLES)))
    def test_must_catch_is_named_by_an_alarm_or_its_place_was_not_clear(self, seed):
        site = Site(self, seed)
        for number, trouble in enumerate(TROUBLES):
            if number == seed % len(TROUBLES) or site.rng.random() < 0.2:
                trouble(site)
        site.run(site.at)
        channel, events, layout = site.channel, site.rig.events, site.rig.runner.places.layout
        before, told = len(events), of_type(events, "state")[-1:]
        ended = {each["id"] for each in of_type(events, "alarm", "end")}
        latest = {each["id"]: each for each in of_type(events, "alarm")}
        rows = self.plant(site.samples[site.at :], channel, site.must_catch(channel), site.rng)
        site.run(site.at + rows)
        told += of_type(events[before:], "state")
        site.run(site.at + rows + self.patience_rows)

        alarms = [each for name, each in latest.items() if name not in ended]
        alarms += of_type(events[before:], "alarm")
        named = [
            each
            for each in alarms
            if holds(each, channel)
            and self.names_zone(each, channel)
            and layout.name(channel) in each.get("sensors", [layout.name(channel)])
        ]
        unwatched = [flag for state in told for flag in state["unwatched"] if holds(flag, channel)]
        shelved = site.rig.runner.policy.suppressed[channel]
        assert named or unwatched or shelved, (channel, site.at, told[-1]["state"], alarms[-2:])
        assert not any(state["state"] == "clear" and state["unwatched"] for state in told)

    def test_a_healthy_quiet_site_is_clear_everywhere(self):
        """So that no detector can keep the promise by sitting in `fault`."""
        rows = self.learn_rows
        events = self.events(np.vstack([self.quiet(rows, 0), self.quiet(rows, 2)]))
        assert states(events) == ["learning", "clear"]
        (clear, *_) = watching = of_type(events, "state", "clear")
        assert seconds(clear) * self.rate_hz < 1.1 * rows
        assert not any(state["unwatched"] for state in watching)
