import gzip
from collections import Counter

import can
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined, wait_until
from tocsin_drivers.canbus.candump import _parse_piece
from tocsin_drivers.canbus.dbc import BUILT_IN, choose_channels, layout_of, load_dbc
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.canbus.logs import read_frames, read_logs
from tocsin_drivers.canbus.writing import write_log
from tocsin_drivers.errors import InputError
from tocsin_drivers.simulate.room import Room, module_frames

PIR = choose_channels(load_dbc(BUILT_IN), ["Module*.pir"])
ORIGIN = 1_700_000_000 * 10**9
MIXED_DBC = """VERSION ""
BU_: N
BO_ 2147484000 Wide: 8 N
 SG_ big : 5|13@0- (0.5,-3) [0|0] "°C" N
 SG_ little : 17|11@1- (-2,0) [0|0] "" N
 SG_ real : 32|32@1- (1,0) [0|0] "" N
BO_ 16 Paged: 4 N
 SG_ page M : 0|1@1+ (1,0) [0|0] "" N
 SG_ left m0 : 8|16@1+ (1,0) [0|0] "" N
 SG_ right m1 : 15|16@0+ (1,0) [0|0] "" N
BO_ 17 Long: 64 N
 SG_ far : 499|12@1+ (1,0) [0|0] "" N
SIG_VALTYPE_ 2147484000 real : 1;
"""


def assert_decodes_as_cantools(path):
    database = load_dbc(path)
    rng = np.random.default_rng(0)
    compared = 0
    for message in (message for message in database.messages if message.signals):
        channels = choose_channels(database, [f"{message.name}.*"])
        decoder = Decoder(channels, Counter())
        for _ in range(200):
            data = rng.integers(0, rng.choice([3, 256]), message.length, np.uint8).tobytes()
            frame = can.Message(0, message.frame_id, message.is_extended_frame, data=data)
            readings = decoder.decode(Frames.of([frame]))
            try:
                expected = message.decode(data, decode_choices=False)
            except Exception:  # a multiplexer value that the DBC does not define
                continue
            ours = {channels[r["channel"]].signal.name: r["value"] for r in readings}
            assert ours == pytest.approx(expected, rel=1e-12, nan_ok=True)
            compared += 1
    assert compared or not database.messages, path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_every_kind_of_signal_decodes_as_cantools_does(tmp_path, encoding):
    (tmp_path / "mixed.dbc").write_text(MIXED_DBC, encoding)
    assert_decodes_as_cantools(tmp_path / "mixed.dbc")


@pytest.mark.slow
def test_real_dbc_files_decode_as_cantools_does(recordings):
    for path in sorted((recordings / "can-dbc").glob("*.dbc")):
        assert_decodes_as_cantools(path)


def test_a_signal_outside_its_message_is_refused(tmp_path):
    (tmp_path / "short.dbc").write_text(MIXED_DBC.replace("Long: 64", "Long: 48"))
    with pytest.raises(InputError, match=r"Long\.far must lie in its message"):
        choose_channels(load_dbc(tmp_path / "short.dbc"), ["Long.far"])


def test_the_built_in_layout():
    layout = layout_of(PIR)
    assert (layout.channels, layout.rate_hz, layout.rails[0]) == (8, 100, (0, 4095))
    frame = can.Message(5, 0x103, False, data=bytes.fromhex("0B528403800038B3"))
    (reading,) = Decoder(PIR, Counter()).decode(Frames.of([frame]))
    assert reading.tolist() == (5 * 10**9, 2, 5, 0x20B)


def test_error_remote_short_and_foreign_frames_are_counted_and_never_samples(tmp_path):
    (tmp_path / "a.log").write_text(
        "(1.00) can0 20000101#0000000000000000\n"  # an error class that is also a module's id
        "(1.01) can0 101#R\n(1.01) can0 101#R8\n"
        "(1.02) can0 101#0B02\n"
        "(1.03) can0 200#0B028403800038B3\n(1.03) can0 00000101#0B028403800038B3\n"
        "\nnonsense\n(1.04) can0 101#0B028403800038B3 R\n(1.05) can0 101#0B0"
    )
    counts = Counter()
    decoder = Decoder(PIR, counts)
    readings = np.concatenate([decoder.decode(f) for f in read_frames(tmp_path / "a.log", counts)])
    assert readings["stamp_ns"].tolist() == [1_040_000_000]
    assert counts == {
        "frames": 7,
        "error_frames": 1,
        "remote_frames": 2,
        "short_frames": 1,
        "foreign_frames": 2,
        "malformed_lines": 1,
        "cut_logs": 1,
    }


def test_candump_lines_parse_as_python_can_does(tmp_path):
    rng = np.random.default_rng(0)
    with can.CanutilsLogWriter(tmp_path / "a.log") as writer:
        for index in range(2000):
            extended, length = bool(rng.integers(2)), rng.choice([0, 1, 5, 8, 12, 64])
            identifier = int(rng.integers(2 ** (29 if extended else 11)))
            message = can.Message(1.7e9 + index / 997, identifier, extended, data=rng.bytes(length))
            message.is_fd = length > 8
            writer.on_message_received(message)
    ours = [m for frames in read_frames(tmp_path / "a.log", Counter()) for m in frames.messages()]
    with can.CanutilsLogReader(tmp_path / "a.log") as reader:
        for mine, theirs in zip(ours, reader, strict=True):
            assert mine.equals(theirs, 1e-6, check_channel=False, check_direction=False)


@given(st.text("()0123456789.#RabcdeF_ \n\t\x00é", max_size=80), st.integers(0, 40))
def test_any_text_in_a_candump_log_is_a_frame_or_is_counted(noise, at):
    line = "(1700000000.010000) can0 101#0B128403800038B3"
    traffic, malformed, _ = _parse_piece(f"{line[:at]}{noise}{line[at:]}\n{line}\n".encode())
    assert traffic.frames.stamp_ns[-1] == ORIGIN + 10_000_000
    assert len(traffic.frames) + malformed <= noise.count("\n") + 2


@pytest.mark.parametrize("name", ["a.log", "a.asc", "a.blf", "a.trc", "a.csv", "a.log.gz"])
def test_every_log_format_gives_the_samples_back(tmp_path, name):
    pir = Room().draw(200)
    write_log(tmp_path / name, [module_frames(pir, 0, ORIGIN)])
    blocks = list(read_logs([tmp_path / name], PIR, 100, Counter()))
    np.testing.assert_array_equal(joined(blocks), pir)
    assert blocks[0].start_ns == pytest.approx(ORIGIN, abs=1e6)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_candump_log_as_windows_saves_it(tmp_path, encoding, newline):
    pir = Room().draw(50)
    write_log(tmp_path / "a.log", [module_frames(pir, 0, ORIGIN)])
    text = (tmp_path / "a.log").read_text().replace("\n", newline)
    (tmp_path / "Run.2.LOG.gz").write_bytes(gzip.compress(text.encode(encoding)))
    blocks = list(read_logs([tmp_path / "Run.2.LOG.gz"], PIR, 100, Counter()))
    np.testing.assert_array_equal(joined(blocks), pir)


def test_an_sqlite_log(tmp_path):
    pir = Room().draw(20)
    with can.SqliteWriter(tmp_path / "a.db") as writer:
        for message in module_frames(pir, 0, ORIGIN).messages():
            writer.on_message_received(message)
        wait_until(lambda: writer.num_frames == pir.size, "python-can to write the frames")
    np.testing.assert_array_equal(
        joined(list(read_logs([tmp_path / "a.db"], PIR, 100, Counter()))), pir
    )


def test_two_buses_under_one_name_are_refused(tmp_path):
    for seed in (0, 1):
        write_log(tmp_path / f"{seed}.log", [module_frames(Room(seed).draw(200), 0, ORIGIN)])
    lines = [
        line for seed in (0, 1) for line in (tmp_path / f"{seed}.log").read_text().splitlines()
    ]
    (tmp_path / "both.log").write_text("\n".join(sorted(lines)))
    with pytest.raises(InputError, match="holds one bus"):
        list(read_logs([tmp_path / "both.log"], PIR, 100, Counter()))


def test_rotated_logs_are_one_stream(tmp_path):
    pir = Room().draw(200)
    write_log(tmp_path / "1.log", [module_frames(pir[:77], 0, ORIGIN)])
    write_log(tmp_path / "2.log", [module_frames(pir[77:], 77, ORIGIN)])
    blocks = list(read_logs([tmp_path / "1.log", tmp_path / "2.log"], PIR, 100, Counter()))
    assert {block.origin_ns for block in blocks} == {ORIGIN}
    np.testing.assert_array_equal(joined(blocks), pir)
