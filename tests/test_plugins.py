"""Another package's detector and source, found through their entry points."""

from typing import ClassVar

import numpy as np
import pytest

from tests.daemon.sites import daemon_thread, write_site
from tests.detectors.contract import Contract
from tests.support import ROOT, starts, wait_until, write_file_site

ENTRY_POINTS = """
[tocsin.detectors]
distance = toy_detector:DistanceSettings
fusion = no_such_module:Settings
broken = no_such_module:Settings
unfit = toy_detector:Distance
[tocsin.sources]
noise = toy_source:NoiseSource
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """The package's metadata and modules are on the path, as pip would leave them."""
    (info := tmp_path / "packages/toy-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.syspath_prepend(ROOT / "tests/toy")


class TestToyDetector(Contract):
    settings: ClassVar = {"type": "distance", "least_rows": 30}
    rate_hz, learn_rows, budget_rows = 1, 2000, 20_000

    def quiet(self, rows, seed):
        return np.random.default_rng(seed).normal(5, 2, (rows, 4))

    def disturbed(self, rows, seed):
        samples = self.quiet(rows, seed)
        samples[rows * 40 // 100 : rows * 42 // 100, 2] += 40
        return samples


def test_a_toy_source_feeds_the_daemon(tmp_path):
    tables = """
    sources.hiss = { type = "noise", spike_row = 1200 }
    detectors.d = { type = "distance", source = "hiss" }
    """
    with daemon_thread(write_site(tmp_path, None, tables)) as printed:
        (start,) = wait_until(lambda: starts(printed), "the alarm")
    assert start["channels"] == [1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"type": "distanse"}, "did you mean 'distance'"),
        ({"type": "distance", "least_row": 5}, "did you mean 'least_rows'"),
        ({"type": "broken"}, "cannot load 'broken' from no_such_module:Settings: ModuleNotFound"),
        ({"type": "unfit"}, "toy_detector:Distance is not a settings class"),
    ],
)
def test_mistakes_get_the_site_files_kind_of_message(tocsin, tmp_path, settings, message):
    write_file_site(tmp_path, 1, settings)
    assert message in tocsin("check").refusal


def test_no_package_can_replace_or_break_a_kind_of_tocsins_own(tocsin, tmp_path):
    write_file_site(tmp_path, 100, {"type": "fusion"})
    assert "fusion on rig" in tocsin("check").out
