"""Marks that a format stored still pass over their nuisances, and never over `must_catch`."""

import shutil

import numpy as np
import pytest

from tests.support import ROOT
from tocsin.engine.pipeline import Pipeline
from tocsin.site.load import load_site
from tocsin.state.calibrations import load_calibration
from tocsin.state.checkpoints import checkpoint_path, unpack_checkpoint
from tocsin_drivers.block import Block, Layout

# Each detector's source, channels and rate. It learnt for 1,200 s, and the nuisance came at 1,260.
DETECTORS = {"room": ("pir", 2, 100), "fence": ("fibre", 12, 20), "pump": ("plant", 2, 1)}
NUISANCES, MUST_CATCH = {"room": 12, "fence": 8, "pump": 12}, 100


def signal(name, seconds, seed, size=0):
    """Noise, with something on channel 1 after a minute."""
    (_, channels, rate), rng = DETECTORS[name], np.random.default_rng(seed)
    shape, during = (seconds * rate, channels), slice(60 * rate, 63 * rate)
    samples = rng.gamma(5, 0.2, shape) if name == "fence" else rng.standard_normal(shape)
    wave = np.hanning(300) * np.sin(np.arange(300) / 8) if name == "room" else 1
    samples[during, 1] += size * wave
    return samples


def pipeline_of(folder, name):
    site, (source, channels, rate) = load_site(folder / "tocsin.toml"), DETECTORS[name]
    return site, Pipeline(site, source, Layout(channels, rate))


def alarms(pipeline, name, second, samples):
    rate = DETECTORS[name][2]
    events = pipeline.push(Block(0, second * rate, rate, samples))
    return [each for each in events if each.type == "alarm" and each.state == "start"]


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("version", ["v2-marks", "v3/marks"])
def test_a_stored_mark_holds_and_can_be_taken_back(version, name, tmp_path):
    shutil.copytree(ROOT / "tests/stored" / version, tmp_path, dirs_exist_ok=True)
    site, pipeline = pipeline_of(tmp_path, name)
    (runner,), path = pipeline.runners, checkpoint_path(site.state_dir, name)
    load_calibration(site.state_dir, runner)
    unpack_checkpoint(path.read_bytes(), runner, path)
    (mark,) = runner.lifecycle.judge.history.marks.nuisances
    assert not alarms(pipeline, name, 1800, signal(name, 200, 1, NUISANCES[name]))
    assert alarms(pipeline, name, 2000, signal(name, 200, 3, MUST_CATCH))
    runner.mark(mark.id, nuisance=None)
    assert alarms(pipeline, name, 2200, signal(name, 200, 4, NUISANCES[name]))
