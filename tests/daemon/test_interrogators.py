import pickle
import sys

import dascore
import numpy as np
import pytest
import zmq

from tests.daemon.sites import daemon_thread, write_site
from tests.drivers.test_optodas import data, header
from tests.support import ends, of_type, seconds, starts, states, wait_until
from tocsin_drivers.fibre import vendors
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

SAMPLES = Fence(0, [Happening("cutting", 8, 2, 25)], channels=40, rate_hz=400).draw(6000)
DETECTOR = '[detectors.d]\ntype = "aca"\nsource = "s"\nbands_hz = [[20, 100]]\nlearn = "5s"\n'


def file_site(folder, source="", detector=DETECTOR):
    write_site(folder, None, f'[sources.s]\ntype = "file"\n{source}\n', detector)


def write_das(path, first_row=0, rows=6000, spacing=2.0, transposed=False):
    times = np.datetime64("2026-01-01", "ns") + (first_row + np.arange(rows)) * np.timedelta64(
        2500, "us"
    )
    coords = {"time": times, "distance": 100 + spacing * np.arange(40)}
    patch = dascore.Patch(SAMPLES[first_row : first_row + rows], coords, ("time", "distance"))
    dascore.write(patch.transpose() if transposed else patch, path, "DASDAE")


def scores(events):
    return [event["score"] for event in of_type(events, "score")]


def test_files_give_their_rate_spacing_and_time_and_join_up(tocsin, tmp_path, monkeypatch):
    monkeypatch.setattr(vendors, "PIECE_VALUES", 40 * 999)
    file_site(tmp_path)
    write_das(tmp_path / "a.h5", 0, 3333)
    write_das(tmp_path / "b.h5", 3333, 2667, transposed=True)
    events = tocsin("replay", "--scores", "a.h5", "b.h5").events
    (end,) = ends(events)
    assert end["started"].startswith("2026-01-01T00:00:08") and end["centre_m"] == pytest.approx(
        50, abs=8
    )
    np.save(tmp_path / "same.npy", SAMPLES)
    assert "rate_hz" in tocsin("replay", "same.npy").refusal
    file_site(tmp_path, "rate_hz = 400")
    assert scores(tocsin("replay", "--scores", "same.npy").events) == scores(events)


@pytest.mark.parametrize("overlap", [0, 1, 3, 400])
def test_a_folder_is_read_in_the_order_of_its_times_without_the_overlaps(tocsin, tmp_path, overlap):
    file_site(tmp_path)
    (tmp_path / "day/later").mkdir(parents=True)
    write_das(tmp_path / "whole.h5")
    write_das(tmp_path / "day/z.h5", 0, 2000 + overlap)
    write_das(tmp_path / "day/later/m.hdf5", 2000, 1500 + overlap)
    write_das(tmp_path / "day/a.h5", 3500, 2500)
    (tmp_path / "day/notes.txt").write_text("The fence was cut.")
    result = tocsin("replay", "--scores", "day")
    assert scores(result.events) == scores(tocsin("replay", "--scores", "whole.h5").events)
    assert len(starts(result.events)) == 1 and "notes.txt" in result.err
    assert of_type(result.events, "health")[-1]["counts"].get("overlapping_rows", 0) == 2 * overlap


def test_a_file_of_another_geometry_is_refused(tocsin, tmp_path):
    write_das(tmp_path / "a.h5")
    write_das(tmp_path / "b.h5", spacing=4.0)
    file_site(tmp_path)
    assert (
        "b.h5: has channels = 40, rate_hz = 400, spacing_m = 4"
        in tocsin("replay", "a.h5", "b.h5").refusal
    )
    file_site(tmp_path, "rate_hz = 500")
    assert "rate_hz = 400" in tocsin("calibrate", "a.h5").refusal


def test_junk_a_pickle_and_a_missing_extra_are_refused(tocsin, tmp_path, monkeypatch):
    file_site(tmp_path)
    (tmp_path / "junk.h5").write_bytes(b"junk" * 2000)
    (tmp_path / "pickle.h5").write_bytes(pickle.dumps(dascore.get_example_patch()))
    assert "cannot be read as an interrogator's file" in tocsin("replay", "junk.h5").refusal
    assert "is a pickle" in tocsin("replay", "pickle.h5").refusal
    monkeypatch.setitem(sys.modules, "dascore", None)
    assert "`das` extra" in tocsin("replay", "junk.h5").refusal


def test_a_channel_range_keeps_the_whole_fibres_numbers(tocsin, tmp_path):
    energies = np.random.default_rng(0).standard_normal((400, 600))
    energies[300:, [30, 451]] += 9  # channels 10 and 150
    np.save(tmp_path / "a.npy", energies)
    source = "rate_hz = 20\nspacing_m = 2\nstart_m = 1000\nchannel_range = [300, 599]"
    detector = '[detectors.d]\ntype = "aca"\nsource = "s"\nbands = 3\n'
    file_site(tmp_path, source, detector)
    (start,) = starts(tocsin("replay", "a.npy").events)
    assert (start["channels"], start["position_m"]) == ([150, 150], [1300, 1300])
    file_site(tmp_path, source, detector + "ignore_m = [[1290, 1310]]")
    assert not starts(tocsin("replay", "a.npy").events)


def test_a_live_optodas_stream_alarms_and_reports_a_new_geometry(tmp_path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as interrogator:
        interrogator.setsockopt(zmq.XPUB_WELCOME_MSG, header())
        interrogator.setsockopt(zmq.LINGER, 0)
        port = interrogator.bind_to_random_port("tcp://127.0.0.1")
        source = f'type = "optodas"\nconnect = "127.0.0.1:{port}"\nchannels = 40\nrate_hz = 400\n'
        with daemon_thread(
            write_site(tmp_path, None, "[sources.s]\n", source, DETECTOR)
        ) as printed:
            assert interrogator.poll(30_000)  # the subscription
            for row in range(0, 6000, 10):
                interrogator.send(data(row, SAMPLES))
            interrogator.send(header(dt=5))
            wait_until(
                lambda: any("rate_hz = 200" in e.get("reason", "") for e in printed), "the fault"
            )
    assert seconds(starts(printed)[0]) - 1.7e9 == pytest.approx(8.2, abs=0.3)
    assert states(printed)[-3:] == ["alarm", "clear", "fault"]


def test_every_vendors_waveform_replays_and_the_spectrum_is_refused(tocsin, tmp_path, recordings):
    file_site(tmp_path, "", DETECTOR.replace('"5s"', '"400ms"').replace("[20, 100]", "[40, 90]"))
    results = {
        path.name: tocsin("replay", "--scores", path)
        for path in (recordings / "das-vendors").glob("*.*")
    }
    assert "a spectrum" in results.pop("febus_2.h5").refusal
    assert len(results) == 6
    for result in results.values():
        assert of_type(result.events, "health")[-1]["counts"]["samples"] >= 200
    same = [scores(result.events) for name, result in results.items() if name.startswith("iDAS005")]
    assert same[0] == same[1] != []
