import gzip
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from tests.support import joined
from tocsin_drivers.block import Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.tables import is_table, npy, read_tables, write_npy

TABLE = np.arange(3000).reshape(1000, 3)


def read(path, channels=3):
    return list(read_tables([path], Layout(channels, 10)))


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u2", "i8", "<f4", ">f4", "f8"])
@pytest.mark.parametrize("order", "CF")
def test_any_real_npy_table_reads_in_pieces(tmp_path, monkeypatch, dtype, order):
    monkeypatch.setattr(npy, "PIECE_BYTES", 30)
    np.save(tmp_path / "t.npy", TABLE.astype(dtype, order=order))
    blocks = read(tmp_path / "t.npy")
    assert len(blocks) > 1
    assert blocks[0].start_ns == 0
    np.testing.assert_array_equal(joined(blocks), TABLE)


WIDE = np.arange(700 * 3000, dtype=np.float32).reshape(700, 3000)


def is_mapped(path):
    return str(path) in Path("/proc/self/maps").read_text()


@pytest.fixture
def wide_table(tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "PIECE_BYTES", 2**16)
    np.save(tmp_path / "t.npy", WIDE)
    return tmp_path / "t.npy"


def test_changing_a_wide_table_in_memory_leaves_its_file_alone(wide_table):
    told = []
    pieces = list(npy.read_npy(wide_table, told.append))
    np.testing.assert_array_equal(np.concatenate(pieces), WIDE)
    assert sum(told) >= WIDE.nbytes
    for piece in pieces:
        piece.fill(0)
    np.testing.assert_array_equal(np.load(wide_table), WIDE)


def test_a_wide_table_is_read_whole_when_it_is_gzipped_or_open_for_writing(wide_table):
    (packed := wide_table.with_suffix(".npy.gz")).write_bytes(
        gzip.compress(wide_table.read_bytes(), 1)
    )
    np.testing.assert_array_equal(joined(read(packed, 3000)), WIDE)
    with wide_table.open("ab"):
        blocks = read(wide_table, 3000)
    assert not is_mapped(wide_table)
    np.testing.assert_array_equal(joined(blocks), WIDE)


def test_a_wide_table_that_is_emptied_while_it_is_read_gives_an_error_and_no_crash(wide_table):
    pieces = npy.read_npy(wide_table, None)
    first = next(pieces)
    if not is_mapped(wide_table):
        pytest.skip("this file system gives no leases")
    with pytest.raises(BlockingIOError):  # any other writer would wait here
        os.open(wide_table, os.O_WRONLY | os.O_TRUNC | os.O_NONBLOCK)
    np.testing.assert_array_equal(first, WIDE[: len(first)])
    del first
    for _ in range(3):  # those that were mapped already are let go
        next(pieces)
    os.truncate(wide_table, 0)
    with pytest.raises(InputError, match="cut short"):
        list(pieces)


def test_a_table_is_never_held_whole(tmp_path):
    write_npy(tmp_path / "t.npy", 50_000, (np.ones((1000, 1000), np.int16) for _ in range(50)))
    tracemalloc.start()
    rows = sum(len(b.samples) for b in read_tables([tmp_path / "t.npy"], Layout(1000, 10)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 50_000
    assert peak < (tmp_path / "t.npy").stat().st_size / 5


@pytest.mark.parametrize("header", ["", "a,b,c\n", "0,1,2\n"])
def test_csv_with_missing_cells(tmp_path, header):
    (tmp_path / "t.csv").write_text(header + "1,,3\n4,NaN, 6\n")
    np.testing.assert_array_equal(
        joined(read(tmp_path / "t.csv")), [[1, np.nan, 3], [4, np.nan, 6]]
    )


@pytest.mark.parametrize(
    "text", ["a;b;c\n1;2;3\n", "1\t2\t3", "a,b,c,\n1,2,3,\n", "\na,b,c\n  \n1,2,3\n\n"]
)
def test_csv_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert joined(read(tmp_path / "t.csv")).tolist() == [[1, 2, 3]]


def test_the_header_tells_a_table_from_a_can_log(tmp_path):
    (tmp_path / "log.csv").write_text("timestamp,arbitration_id,extended,remote,error,dlc,data\n")
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    assert [is_table(tmp_path / name) for name in ("log.csv", "table.csv")] == [False, True]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.zeros((3, 5)), "has 5 columns, but the source has 3"),
        (np.zeros((0, 3)), "empty"),
        (np.zeros((2, 2, 3)), "shape"),
        (np.zeros((2, 3), complex), "real numbers"),
        (np.zeros((2, 3), object), "real numbers"),
        ("a,b,c\n", "no usable samples"),
        ("1,2,3\n4,five,6\n", "line 2: 'five' is not a number"),
        ("a,b,c\n1,x,3\n4,5,6\n7,8,9\n", "line 2: 'x' is not a number"),
        ("a,b,c\n1,2\n4,5,6\n7,8,9\n", "line 2: 2 cells"),
        ("1,234;2;3\n", "'1,234' may mark decimals or thousands; set decimal"),
        ("1,5;2.5;3\n", "'2.5' is not a number, where the decimal mark is ','"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2: 2 cells"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, content, cause):
    path = tmp_path / ("t.csv" if isinstance(content, str) else "t.npy")
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    with pytest.raises(InputError, match=cause):
        read(path)


def test_a_cut_npy_file_says_so(tmp_path):
    np.save(tmp_path / "t.npy", TABLE)
    (tmp_path / "t.npy").write_bytes((tmp_path / "t.npy").read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "t.npy")
