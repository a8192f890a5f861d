"""Kernels are compiled beforehand, and no detector waits for another's compiling or learning."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import Future

import pytest

from tests.daemon.sites import TWIN, daemon_thread, fence_blocks, patient_fence, write_site
from tests.support import ROOT, ends, starts, states, wait_until
from tocsin.engine.adapting import Adapting
from tocsin.live import daemon, precompiling
from tocsin.live import pipeline as live_pipeline
from tocsin.live.feed import live_pipelines
from tocsin.site.detectors.aca import AcaSettings
from tocsin.site.load import load_site

FIBRES = """
[sources.raw]
type = "udp"
channels = 400
rate_hz = 400
[detectors.raw]
type = "aca"
source = "raw"
bands_hz = [[20, 60], [60, 150]]
learn = "5s"
zones = { gate = [150, 250] }
routine = ["vehicle"]
[sources.ready]
type = "serial"
port = "none"
channels = 400
rate_hz = 20
[detectors.ready]
type = "aca"
source = "ready"
learn = "5s"
"""


def of(printed, detector):
    return [event for event in printed if event.get("detector") == detector]


@pytest.fixture
def gate():
    yield (opened := threading.Event())
    opened.set()


@pytest.fixture
def slow_fit(monkeypatch, gate):
    """The detector `fence` cannot finish learning until the gate opens."""
    fit = Adapting.fit

    def held(adapting, rate_hz):
        assert adapting._name != "fence" or gate.wait(120)
        return fit(adapting, rate_hz)

    monkeypatch.setattr(Adapting, "fit", held)


@pytest.mark.slow
def test_compile_gets_every_kernel_that_is_used_live_and_a_start_gets_none(tmp_path, tocsin):
    write_site(tmp_path, None, FIBRES)
    tocsin(
        "simulate", "fence", "-o", "q.npy", "--channels", 400, "--rate-hz", 400, "--duration", "6s"
    )
    assert tocsin("calibrate", "raw=q.npy").status == 0
    script = [sys.executable, ROOT / "tests/daemon/kernel_use.py"]
    out = subprocess.run(script, cwd=tmp_path, stdout=subprocess.PIPE, text=True, check=True).stdout
    *said, stages = out.splitlines()
    stages = json.loads(stages)
    assert said == ["ready: raw", "ready: ready"]
    assert not stages["starting"], "building a detector must call no kernel: every other one waits"
    assert stages["compiling"] and stages["alarms"]
    assert not stages["watching"], "tocsin/live/precompiling.py does not lead to these kernels"


def test_compile_says_so_if_the_kernels_cannot_be_kept(tmp_path, tocsin, monkeypatch):
    write_site(tmp_path, None, FIBRES)
    monkeypatch.setenv("NUMBA_CACHE_DIR", f"{os.devnull}/kernels")
    result = tocsin("compile")
    assert result.status == 1 and "cannot be kept" in result.err


@pytest.mark.parametrize("stopped_early", [False, True])
def test_a_detector_alarms_while_another_compiles(tmp_path, monkeypatch, gate, stopped_early):
    monkeypatch.setattr(precompiling, "precompile", lambda source, detectors: gate.wait())
    monkeypatch.setattr(daemon, "_LOAD_KERNELS_S", 0)
    # The twin, which is told by its `hold`, stands in for a detector without kernels.
    copy = AcaSettings.narrow_copy
    monkeypatch.setattr(AcaSettings, "narrow_copy", lambda s, at: s.hold == 2 and copy(s, at))
    site, fence = patient_fence(tmp_path, None, TWIN, 'hold = "1s"\n')
    with daemon_thread(site) as printed:
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: ends(of(printed, "twin")), "the other detector's alarm")
        assert states(of(printed, "fence")) == ["fault"]
        if not stopped_early:
            gate.set()
            wait_until(lambda: ends(of(printed, "fence")), "the alarm that had to wait")
    seen = ["fault"] if stopped_early else ["fault", "learning", "clear", "alarm", "clear", "fault"]
    assert states(of(printed, "fence")) == seen
    assert of(printed, "fence")[-1]["reason"] == "the daemon has stopped"


def test_a_detector_alarms_while_another_fits_and_that_one_misses_nothing(
    tmp_path, tocsin, slow_fit, gate
):
    site, fence = patient_fence(tmp_path, None, TWIN)
    with daemon_thread(site) as printed:
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: ends(of(printed, "twin")), "the other detector's alarm")
        assert tocsin("disarm", "twin").status == 0
        assert states(of(printed, "fence")) == ["fault", "learning"]
        gate.set()
        (late,) = wait_until(lambda: ends(of(printed, "fence")), "the alarm that had to wait")
    (prompt,) = ends(of(printed, "twin"))
    assert all(late[key] == prompt[key] for key in ("time", "score", "duration_s", "channels"))


def test_a_backlog_is_bounded_and_its_loss_is_counted(tmp_path, monkeypatch, slow_fit, gate):
    monkeypatch.setattr(live_pipeline, "most_queued_bytes", lambda layout: 40 * 400 * 2)  # a second
    (pipeline,) = live_pipelines(load_site(patient_fence(tmp_path, None, TWIN)[0]))
    blocks, events = fence_blocks(30, 25), []
    for block in blocks[:60]:
        events += pipeline.push(block)
        if block.end_row == 5 * 400:
            events += pipeline.finish_workers(but=pipeline.runners[:1])
    assert pipeline.counts["overrun_samples"] == pytest.approx(9 * 400 * 40, rel=0.05)
    gate.set()
    events += pipeline.finish_workers()
    events += [event for block in blocks[60:] for event in pipeline.push(block)]
    heard = of([event.to_dict() for event in events], "fence")
    assert len(starts(heard)) == 1


def test_samples_that_two_waiting_detectors_lose_are_counted_once(tmp_path, monkeypatch):
    monkeypatch.setattr(live_pipeline, "most_queued_bytes", lambda layout: 40 * 400 * 2)  # a second
    (pipeline,) = live_pipelines(load_site(patient_fence(tmp_path, None, TWIN)[0]))
    for runner in pipeline.runners:
        pipeline.hold(runner, Future())
    for block in fence_blocks(10, 5):
        pipeline.push(block)
    pipeline.finish_workers()
    assert pipeline.counts["overrun_samples"] == pytest.approx(9 * 400 * 40, rel=0.05)
