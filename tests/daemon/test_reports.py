import numpy as np
import pytest
from scipy import signal

from tocsin.engine.pipeline import Pipeline
from tocsin.reports.spectra import Spectra
from tocsin.site.load import load_site
from tocsin_drivers.block import Block

SITE = """site = "<i>lab"\nstate_dir = "state"
[sources.pir]\ntype = "can"
[sources.fibre]\ntype = "udp"\nchannels = 40\nrate_hz = 400
[detectors."<u>room"]\ntype = "fusion"\nsource = "pir"
[detectors.fence]\ntype = "aca"\nsource = "fibre"\nbands_hz = [[20, 150]]
zones = { "<s>gate" = [20, 30] }
"""


@pytest.fixture
def site(tmp_path, tocsin):
    (tmp_path / "tocsin.toml").write_text(SITE)
    fence = ("fence", "--channels", 40, "--rate-hz", 400, "--duration", "30s")
    tocsin("simulate", "room", "-o", "quiet.npy", "--duration", "3m")
    tocsin("simulate", *fence, "-o", "calm.npy")
    tocsin(
        "simulate",
        "room",
        "-o",
        "walk.npy",
        "--duration",
        "30s",
        "--seed",
        1,
        "--event",
        "walk@10s",
    )
    tocsin("simulate", *fence, "-o", "cut.npy", "--seed", 1, "--event", "cutting@11s+3s@25")
    (tmp_path / "labels.csv").write_text("start,end\n10,16\n")
    return tmp_path


def test_each_report_is_one_page_with_its_charts(site, tocsin, browser):
    runs = {
        ("calibrate", "quiet.npy", "calm.npy"): [
            "Modelled. The budget",
            "Tail of the score",
            "Spectra",
            "Components kept",
            "Frame noise",
        ],
        ("replay", "walk.npy", "cut.npy"): [
            "1 alarm.",
            "Signals",
            "Module8.pir",
            "Along the fibre",
            "<s>gate",
            "× threshold",
        ],
        ("evaluate", "walk.npy", "cut.npy", "--labels", "labels.csv"): [
            "found 1 of 1 event",
            "ROC curve",
            "Delays",
        ],
    }
    for arguments, expected in runs.items():
        result = tocsin(*arguments, "--report", "out.html")
        assert result.status == 0 and result.out == tocsin(*arguments).out
        browser.goto((site / "out.html").as_uri())
        text = browser.inner_text("body")
        assert [each for each in [*expected, "<i>lab", "<u>room"] if each not in text] == []
        assert browser.locator("i, u, s, script").count() == 0 and "nan" not in text.split()
    assert not browser.errors
    assert {url for url in browser.requests if not url.startswith("data:")} == {
        (site / "out.html").as_uri()
    }


def test_a_report_of_nothing_says_so_and_cannot_overwrite_a_recording(site, tocsin):
    assert tocsin("replay", "walk.npy", "--report", "out.html").status == 0
    assert "made no decision" in (site / "out.html").read_text()
    assert "ends in .html" in tocsin("replay", "cut.npy", "--report", "walk.npy").refusal
    assert "no folder" in tocsin("calibrate", "calm.npy", "--report", "a/b.html").refusal


def test_the_spectra_are_scipys(site):
    loaded = load_site(site / "tocsin.toml")
    pipeline = Pipeline(loaded, "pir", loaded.sources["pir"].layout())
    spectra, whole = Spectra(pipeline), Block(0, 0, 100, np.load(site / "walk.npy"))
    for first in range(0, 3000, 700):
        pipeline.push(whole.rows(first, first + 700))
    _, expected = signal.welch(
        whole.samples.astype(float), 100, np.hanning(256), noverlap=0, axis=0
    )
    np.testing.assert_allclose(spectra.densities()[1], expected[1:-1])
