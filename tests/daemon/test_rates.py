"""A sender at the wrong rate is a fault that names both rates."""

from collections import Counter

import numpy as np
import pytest

from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import of_type, wait_until
from tocsin.live import rates
from tocsin.live.rates import RateCheck, ReadingRateCheck
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.decode import READING

LAYOUT = Layout(2, 100)


def faults(arrivals_s, lost=()):
    """After each block of ten rows."""
    check, found = RateCheck(LAYOUT, 1.0), []
    for index, now_s in enumerate(arrivals_s):
        if index not in lost:
            check.add([Block(0, 10 * index, 100, np.zeros((10, 2)))], {}, now_s)
        found.append(check.fault)
    return found


@pytest.mark.parametrize("sent_hz", [50, 200])
def test_a_wrong_rate_is_named_within_fifteen_seconds_and_ends_when_it_is_mended(sent_hz):
    wrong = round(1.5 * sent_hz)
    found = faults(np.cumsum([10 / sent_hz] * wrong + [0.1] * 200))
    assert found[wrong] == f"the sender's rate is about {sent_hz} Hz, but rate_hz is 100"
    assert found[-1] is None


def test_losses_stalls_and_pauses_are_no_wrong_rate():
    times = np.arange(1000) / 10
    assert not any(faults(times, lost=range(0, 1000, 3)))
    assert not any(faults(np.ceil(times / 1.5) * 1.5))
    assert not any(faults(times + 30 * (times // 6)))


@pytest.mark.parametrize("modulus", [0, 16])
@pytest.mark.parametrize("sent_hz", [50, 99, 200])
def test_a_can_bus_is_judged_by_its_readings(sent_hz, modulus):
    counts, check = Counter(), ReadingRateCheck(LAYOUT, 1.0)
    aligner, readings = Aligner([modulus] * 2, 100, counts), np.zeros(20 * sent_hz, READING)
    number = np.arange(len(readings))
    readings["stamp_ns"], readings["value"] = number * NS // sent_hz, number
    readings["counter"] = number % 16  # the second module is absent
    for part in np.array_split(readings, 200):
        check.add(aligner.push(part), counts, 0)
    named = f"the sender's rate is about {sent_hz} Hz, but rate_hz is 100"
    assert check.fault == (None if sent_hz == 99 else named)


def test_the_daemon_puts_the_source_and_its_detector_in_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(rates, "_WINDOW_S", 0.05)
    site, fence = patient_fence(tmp_path, None)
    with daemon_thread(site) as printed:

        def both_in_fault():
            fence.send(2)  # far faster than in real time
            named = [event for event in printed if "rate_hz is 400" in event.get("reason", "")]
            return of_type(named, "health", "fault") and of_type(named, "state", "fault")

        wait_until(both_in_fault, "the wrong rate to be named")
