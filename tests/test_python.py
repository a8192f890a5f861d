"""The Python interface. The contract checks that each class gives the command line's events."""

import asyncio
import doctest
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import tocsin as api
from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import ROOT
from tocsin.api import detectors
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

QUIET, WALK = Room(0).draw(20_000), Room(1, [Happening("walk", 20, 6)]).draw(4000)


def alarms(events, state="start"):
    return [event for event in events if isinstance(event, api.Alarm) and event.state == state]


@pytest.mark.parametrize("name", ["Fusion", "Aca", "Prediction", "Markov", "Entropy", "Divergence"])
def test_each_class_has_an_example_that_works(name):
    (example,) = doctest.DocTestFinder().find(getattr(api, name), module=detectors)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 3 and not outcome.failed


def test_importing_is_light_and_every_public_name_is_there():
    code = "import sys, tocsin; print(*sorted({'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"
    assert all(getattr(api, name) for name in api.__all__)
    with pytest.raises(AttributeError):
        api.Fusoin  # noqa: B018


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: api.Fusion(rate_hz=100, windw=64), "Fusion: windw: unknown key; did you mean 'wi"),
        (lambda: api.Fusion(rate=100), "did you mean 'rate_hz'"),
        (lambda: api.Fusion(), "rate_hz: is missing"),
        (lambda: api.Fusion(rate_hz=-1), "Fusion: rate_hz: must be greater than 0"),
        (lambda: api.Fusion(rate_hz=100, learn=600), "learn: 600 is not a duration"),
        (lambda: api.Aca(rate_hz=100, bands_hz=[[5, 80]]), "Aca: bands_hz: .* Nyquist"),
        (lambda: api.Markov(rate_hz=1), "zones: is missing"),
        (lambda: api.Fusion(rate_hz=100).fit(QUIET.T), r"is \[8, 20000\] really \[time, channel\]"),
        (lambda: api.Fusion(rate_hz=100).fit(QUIET[None]), r"\[time, channel\], not \[1, 20000, 8"),
        (lambda: api.Fusion(rate_hz=100).fit(QUIET[:50]), "cannot calibrate: no sensor gave 128"),
        (lambda: api.Fusion(rate_hz=100).fit(QUIET).push(WALK[:, :7]), r"shape \[time, 8\]"),
        (lambda: api.Fusion(rate_hz=100).fit(QUIET).push(WALK[0]), r"shape \[time, 8\]"),
        (lambda: api.Fusion(rate_hz=100).push([["a"]]), "must be real numbers"),
        (lambda: api.Fusion(rate_hz=100).push([[1, 2], [3]]), "must be a table of numbers"),
        (lambda: api.Fusion(rate_hz=100, columns=["a"]).push(WALK), "columns: names 1, but"),
        (lambda: api.Fusion(rate_hz=100).push(WALK, start=5), "start: must be a datetime"),
        (lambda: api.Fusion(rate_hz=100).explain(), "call fit first"),
        (lambda: api.replay("absent.toml", ["x.log"]), "no such site file"),
        (lambda: api.replay(ROOT / "config/room.toml", "absent.log"), "absent.log: No such file"),
        (lambda: api.subscribe("broker"), "not a broker's URL"),
        (lambda: api.subscribe("mqtt://127.0.0.1", site="a/b"), "cannot hold '/'"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(call, message):
    with pytest.raises(api.UsageError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


def test_a_refused_push_loses_nothing_and_a_finish_keeps_the_calibration():
    room = api.Fusion(rate_hz=100, hold=timedelta(seconds=3)).fit(QUIET)
    events = room.push(WALK[:2100])
    with pytest.raises(api.UsageError):
        room.push(WALK[2100:, :3])
    events += room.push(WALK[2100:]) + room.finish()
    assert len(alarms(events)) == 1
    assert room.push(WALK) + room.finish() == events


def test_times_follow_the_start_and_a_late_push_is_a_gap():
    noon, room = datetime(2026, 3, 1, 12, tzinfo=UTC), api.Fusion(rate_hz=100).fit(QUIET)
    events = room.push(WALK[:1000], start=noon)
    events += room.push(WALK[1000:], start=noon + timedelta(seconds=10.001))
    assert alarms(events, "end")[0].started == alarms(events)[0].time
    assert timedelta(seconds=20) < alarms(events)[0].time - noon < timedelta(seconds=21)
    assert "fault" not in [event.state for event in events]
    assert room.push(WALK[:500], start=noon + timedelta(hours=1))[0].state == "fault"


def test_a_data_frames_columns_go_by_name_and_masked_values_are_missing():
    import pandas

    names = list("abcdefgh")
    room = api.Fusion(rate_hz=100).fit(pandas.DataFrame(QUIET, columns=names))
    shuffled = pandas.DataFrame(WALK, columns=names)[names[::-1]]
    (start,) = alarms(room.push(shuffled) + room.finish())
    assert max(start.sensors, key=start.sensors.get) == "a"
    with pytest.raises(api.UsageError, match="no column 'a'"):
        room.push(shuffled[names[1:]])
    hidden = np.ma.masked_array(WALK, np.arange(WALK.size).reshape(WALK.shape) % 8 == 0)
    assert room.push(hidden)[-1].faulty[0].sensor == "a"


def test_a_subscriber_gets_what_the_daemon_printed(tmp_path, mosquitto):
    site, fence = patient_fence(tmp_path, mosquitto.url)

    async def listen():
        events = []
        async for event in api.subscribe(mosquitto.url, site="lab"):
            if not events:
                await asyncio.to_thread(lambda: (fence.learn(), fence.whole_alarm()))
            events.append(event)
            if alarms(events, "end"):
                break
        return events

    with daemon_thread(site) as printed:
        events = asyncio.run(asyncio.wait_for(listen(), 60))
    heard = [event.to_dict() for event in events if event.type == "alarm"]
    assert heard == [event for event in printed if event["type"] == "alarm"]
