"""A wide fibre's replay, which works ahead on other cores."""

import numpy as np
import pytest

from tests.support import lines, of_type, starts, write_file_site
from tocsin_detectors.methods.aca import energies
from tocsin_drivers.tables import npy


@pytest.mark.parametrize("cut_short", [False, True])
def test_the_events_are_the_same_on_one_core_and_on_three(tmp_path, tocsin, monkeypatch, cut_short):
    samples = np.random.default_rng(0).standard_normal((4200, 4200), np.float32)
    samples[2400:2410] = samples[2990:3000] = np.nan  # at the start of a block, and at an end
    samples[3650:, 3000:3008] *= 10
    np.save(path := tmp_path / "a.npy", samples)
    if cut_short:
        path.write_bytes(path.read_bytes()[:-1])
    write_file_site(tmp_path, 400, {"type": "aca", "bands_hz": [[20, 150]], "learn": "4s"})
    monkeypatch.setattr(npy, "_WIDE_ROWS", 200)
    monkeypatch.setattr(energies, "_LEAST_SHARED", 0)
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(energies, "cores", lambda cores=cores: cores)
        results.append(tocsin("replay", "--scores", "a.npy"))
    assert results[0].out == results[1].out
    assert ("is cut short" in results[0].err) == cut_short
    events = lines(results[0].out)
    assert len(starts(events)) == 1
    assert of_type(events, "alarm")[-1]["reason"] == "end_of_input"
    rows = 4000 if cut_short else 4200  # all that precedes the broken block is replayed
    assert events[-1]["counts"]["samples"] == rows * 4200
