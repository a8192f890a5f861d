"""CSV as people bring it: the same result as a clean file, or the cause and the option."""

from collections import Counter
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import NS, Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.tables import read_tables, table_layout
from tocsin_drivers.tables.grid import Grid
from tocsin_drivers.tables.labels import read_labels
from tocsin_drivers.tables.options import TableOptions

NAN = np.nan
VALUES = [[1.5, 2000], [-0.25, 3], [NAN, 4]]
CLEAN = "time,Temp °C,b\n2026-03-14T15:00:00Z,1.5,2000\n"
CLEAN += "2026-03-14T15:00:01Z,-0.25,3\n2026-03-14T15:00:02Z,,4\n"


def ns(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000) * 10**6


@pytest.fixture
def read(tmp_path):
    def blocks(*texts, rate_hz=None, code="utf-8", **options):
        paths = [tmp_path / f"{len(list(tmp_path.iterdir()))}-{n}.csv" for n in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode(code))
        found = table_layout(paths[0], TableOptions(**options))
        blocks.layout = Layout(found.channels, rate_hz or found.rate_hz, found.names)
        return list(read_tables(paths, blocks.layout, TableOptions(**options)))

    return blocks


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("text", "code"),
    [
        *(
            (CLEAN, code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        *((CLEAN.replace("\n", end), "utf-8") for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *((CLEAN.replace(",", mark), "utf-8") for mark in (";", "\t", "|", " , ")),
        *(
            (text, "utf-8")
            for text in (
                semicolons(CLEAN),
                semicolons(CLEAN).replace("2000", "2.000,0").replace(";-0", ";\u22120"),
                CLEAN.replace("2000", '"2,000.0"'),
                CLEAN.replace("2000", "2\u00a0000"),
                CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
                CLEAN.replace(",,", ",#N/A,"),
                "Pump 3, north\n\nExported: 2026-03-14 15:00\nrate,1\n" + CLEAN,
                'sep=;\nA "title;;\n;;\n' + semicolons(CLEAN),
                "# " + CLEAN,
                CLEAN.replace("b\n", "b\n,-,-\n"),
                CLEAN.replace("b\n", "b\nUTC,[°C],V\n"),
                "\n".join(
                    f"{n - 1 if n else ''},{line}" for n, line in enumerate(CLEAN.splitlines())
                ),
                "\n".join(CLEAN.splitlines()[n] for n in (0, 3, 1, 2, 2)),
                CLEAN.replace("time,", "Date,Time,").replace("T1", ",1").replace("Z", ""),
                CLEAN + "\0" * 100,
            )
        ),
    ],
)
def test_an_ordinary_file_reads_as_the_clean_one(read, text, code):
    blocks = read(text, code=code)
    assert read.layout == Layout(2, 1.0, ("Temp °C", "b"))
    assert blocks[0].start_ns == ns("2026-03-14T15:00Z")
    np.testing.assert_array_equal(joined(blocks), VALUES)


@pytest.mark.parametrize(
    ("spelt", "options"),
    [
        *(
            (spelt, {})
            for spelt in (
                "2026-03-14 15:00:0#",
                "2026/3/14 15:00:0#.000",
                "2026-03-14T16:00:0#+01:00",
                "2026-03-14 10:00:0# -0500",
                "14.03.2026 15:00:0#",
                "03/14/2026 3:00:0# PM",
                "3/14/26 15:00:0#",
                "14-Mar-26 15:00:0#",
                '"Sat, 14 Mar 2026 15:00:0# GMT"',
                '"March 14th, 2026 3:00:0# pm"',
                "Sat Mar 14 15:00:0# 2026",
                "20260314T15000#Z",
                "2026031415000#",
                "177350040#",
                "177350040#.0",
                "177350040#000",
                "177350040#000000000",
            )
        ),
        ("2026-03-14 16:00:0#", {"time_zone": "Europe/Berlin"}),
        ("2026-03-14 11:00:0# EDT", {"time_zone": "America/New_York"}),
        ("14/03/26 15:00:0#", {"time_format": "dmy"}),
        ("073 2026 15h00m0#", {"time_format": "%j %Y %Hh%Mm%S", "time_column": ("Time",)}),
    ],
)
def test_the_usual_spellings_of_a_time(read, spelt, options):
    (block, *_) = read(
        "time,a\n" + "".join(f"{spelt.replace('#', str(n))},{n}\n" for n in range(3)), **options
    )
    assert (block.start_ns, block.rate_hz) == (ns("2026-03-14T15:00Z"), 1)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (
            "t,a\n01/02/2026,1\n02/02/2026,2\n",
            {},
            "line 2: '01/02/2026' does not show which is the day.*time_format",
        ),
        ("t,a\n01.02.2026 10:00,1\n01.02.2026 10:01,2\n", {}, "which is the day"),
        ("t,a\n2026-03-14 15:00 CST,1\n", {}, "zone CST, which several places use; set time_zone"),
        ("t,a\n2026-03-29 02:30,1\n", {"time_zone": "Europe/Berlin"}, "skipped by daylight saving"),
        ("time,a\n0,1\n1,1\n2,1\n3,1\n4,1\nsoon,2\n", {}, "line 7: 'soon' is not a time"),
        ("512 498 505\n510 499 501\n", {"rate_hz": 1}, "spaces do not separate"),
        ("a;b\n1.234;2.345\n1.240;999\n", {"rate_hz": 1}, "point in '2.345' may mark"),
        ("time,a\n46095.625,1\n46095.75,2\n", {}, "seconds or a spreadsheet's days"),
        ("x,2.5\n3,4\n5,6\n", {}, "line 1: 'x' is not a number.*header = true"),
        ("value\n1,5\n2,25\n", {}, "decimal marks or separators; set decimal"),
        ("time,a\n1,1\n1,2\n2,3\n2,4\n", {}, "more than once.*time_column = false"),
        (
            "time,a\n0,1\n10,2\n",
            {"rate_hz": 1},
            "a row every 10 s, but the source expects one every 1 s",
        ),
        (CLEAN, {"columns": ("c",)}, "no column 'c', for columns; it has time, Temp °C, b"),
        pytest.param("1," * 2**24 + "\n", {}, "line 1: is over the limit", id="long line"),
    ],
)
def test_what_is_truly_in_doubt_is_refused_with_the_option(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("p,flow\nnan,-\n3,100\n", ("p", "flow"), [[NAN, NAN], [3, 100]]),
        ("p,flow\nkg/cm2,l/min\n3,100\n", ("p", "flow"), [[3, 100]]),
        ("Site,North\np,flow\n3,100\n", ("p", "flow"), [[3, 100]]),
        ("time,flow,speed\nms,l/min,m/s\n0,1,2\n1000,3,4\n", ("flow", "speed"), [[1, 2], [3, 4]]),
        ("Time (min),a\n0,1\n0.0166667,2\n", ("a",), [[1], [2]]),
        (
            "unix_timestamp,a,dwell time\n1e9,1,5\n1000000001,2,6\n",
            ("a", "dwell time"),
            [[1, 5], [2, 6]],
        ),
        ("time,a\n-1.0e+00,ON\n0e-01,off\n", ("a",), [[1], [0]]),
        ("1700000000,7\n1700000001,8\n1700000002,9\n", None, [[7], [8], [9]]),
        ("sample,a\n1,7\n2,8\n", ("a",), [[7], [8]]),
        (",0\n0,5.0\n1,5.5\n", ("0",), [[5], [5.5]]),
        ('"a","b"\n"1",5,7.5\n"2",6,8\n', ("a", "b"), [[5, 7.5], [6, 8]]),
        (
            'time,"flow\n(l/s)","p\n(bar)"\n0,1,2\n1,3,4\n',
            ("flow (l/s)", "p (bar)"),
            [[1, 2], [3, 4]],
        ),
        ("time,10.5,11.5\n0,1,2\n1,3,4\n", ("10.5", "11.5"), [[1, 2], [3, 4]]),
        ("0,1\n1,1\n0,0\n", None, [[0, 1], [1, 1], [0, 0]]),
        ("#DIV/0!,2\n3,4\n", None, [[NAN, 2], [3, 4]]),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", ("a", "b", "c"), [[1, 2, 3], [4, 5, 6]]),
        ("a,b\n1,2\n4,5\nEnd of file\n", ("a", "b"), [[1, 2], [4, 5]]),
    ],
)
def test_headers_units_clocks_and_footers(read, text, names, values):
    np.testing.assert_array_equal(joined(read(text, rate_hz=1)), values)
    assert read.layout.names == names


def test_options_settle_it(read):
    assert joined(read("value\n1,5\n2,25\n", decimal=",", rate_hz=1)).tolist() == [[1.5], [2.25]]
    assert len(joined(read("time,a\n1,1\n1,2\n2,3\n", time_column=(), rate_hz=2))) == 3
    assert read("t,a\n01/02/2026,1\n13/02/2026,2\n")[0].start_ns == ns("2026-02-01T00:00Z")
    assert read("time,a\n46095.625,1\n46095.75,2\n", time_format="excel")[0].start_ns == ns(
        "2026-03-14T15:00Z"
    )
    assert (
        joined(read("я,b\n1,2\n", code="cp1251", encoding="cp1251", columns=("Я",), rate_hz=1)) == 1
    )
    table = joined(read(CLEAN, columns=(" B", "temp*"), missing=(3,)))
    np.testing.assert_array_equal(table, [[2000, 1.5], [NAN, -0.25], [4, NAN]])


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice(read, direction):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "time,a\n" + "".join(
        f"2026-10-25 {each},{n}\n" for n, each in [*enumerate(clock)][::direction]
    )
    blocks = read(text, time_zone="Europe/Berlin")
    assert blocks[0].start_ns == ns("2026-10-24T23:30Z")
    assert joined(blocks).ravel().tolist() == [0, 1, 2, 3, 4, 5]


def test_jitter_is_covered_and_gaps_are_missing(read):
    text = "time,a\n0,0\n1.1,1\n2.4,2\n3.6,3\n4.4,5\n7,7\n8,8\n"
    np.testing.assert_array_equal(
        joined(read(text, rate_hz=1)).ravel(), [0, 1, 2, 2, 4, 5, NAN, 7, 8]
    )
    held = read(text, rate_hz=1, stale_s=2, combine="max")
    np.testing.assert_array_equal(joined(held).ravel(), [0, 1, 2, 2, 5, 5, 5, 7, 8])


def test_a_numeric_header_a_spreadsheets_dates_and_a_column_that_is_absent(read):
    assert joined(read("1,2\n3.5,4\n", header=True, rate_hz=1)).tolist() == [[3.5, 4]]
    assert read("Date,a\n46095.625,1\n46095.75,2\n")[0].start_ns == ns("2026-03-14T15:00Z")
    with pytest.raises(InputError, match="has no column p; it has flow, humidity"):
        read("flow,p\n1,2\n", "flow,humidity\n1,2\n", rate_hz=1)


def test_files_join_by_time_and_name_and_a_wild_time_costs_nothing(read):
    blocks = read(
        "time,a,b\n1002,2,20\n1003,3,30\n4000000000,9,9\n",
        "Time,B,A\n1000,0,0\n1001,10,1\n",
        rate_hz=1,
    )
    assert joined(blocks[:-1])[:4].tolist() == [[0, 0], [1, 10], [2, 20], [3, 30]]
    assert sum(len(block.samples) for block in blocks) < 10


@given(
    st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 1)), min_size=1, max_size=60),
    st.floats(0.1, 9),
)
def test_the_grid_is_what_a_plain_loop_gives_however_it_is_fed(readings, stale_s):
    times = 10**18 + np.cumsum([step for step, _ in readings]) * 10**6
    values = np.full((len(times), 2), NAN)
    values[np.arange(len(times)), [channel for _, channel in readings]] = np.arange(len(times))
    rows = np.floor((times - times[0]) / NS + 0.5)
    expected = np.full((int(rows[-1]) + 1, 2), NAN)
    for row, channel in np.ndindex(expected.shape):
        for last in np.flatnonzero((rows <= row) & ~np.isnan(values[:, channel]))[-1:]:
            if rows[last] == row or row * NS - (times[last] - times[0]) <= stale_s * NS:
                expected[row, channel] = last
    for step in (1, 7, 100):
        grid, blocks = Grid(2, 1, Counter(), stale_s, "last"), []
        for first in range(0, len(times), step):
            grid.add(times[first : first + step], values[first : first + step])
            blocks += grid.release(int(times[first : first + step][-1]))
        np.testing.assert_array_equal(joined([*blocks, *grid.release()]), expected)


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n2026-03-14T15:00:00Z,2026-03-14T15:30:00Z\n",
        "March\n\nlabel; Start ;END;note\nwalk;14.03.2026 15:00;14.03.2026 15:30;a, b\n;;;\n",
        "date,time_start,time_end,occurence\n03/14/26,15:00:00,15:30:00,10; event\n",
        "1773500400000,1773502200000\n",
        "2026-03-14 15:00,2026-03-14 15:30,pump restart\n",
        "Start date,Start time,End date,End time,note\n2026-03-14,15:00,2026-03-14,15:30\n",
        "Start (s),End (s),note\n1773500400,1773502200,walk\n1773500400,1773502200\n",
    ],
)
def test_labels(tmp_path, text):
    (tmp_path / "labels.csv").write_text(text)
    assert read_labels(tmp_path / "labels.csv", TableOptions()).spans == [
        (ns("2026-03-14T15:00Z"), ns("2026-03-14T15:30Z"))
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end\n9,5\n", "line 2: it ends before it starts"),
        ("1,10,20\n2,30,40\n", "needs a header"),
        ("start,finish\n1,5\n", "no column 'end'"),
        ("start,end\n01/02/2026,01/02/2026\n", "set --time-format"),
        ("start,end\n2026-10-25 02:30,2026-10-25 04:00\n", "has twice; add its UTC offset"),
    ],
)
def test_bad_labels(tmp_path, text, cause):
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_labels(tmp_path / "labels.csv", TableOptions(time_zone="Europe/Berlin"))


def test_real_tables_as_they_are(recordings):
    days = sorted((recordings / "goes15").glob("*.csv"))[:2]
    options = TableOptions(columns=("*_UNCOR_CR",))
    layout = table_layout(days[0], options)
    assert (layout.channels, layout.names[0]) == (6, "P2W_UNCOR_CR")
    assert 1 / layout.rate_hz == pytest.approx(32.768, abs=0.003)
    blocks = list(read_tables(days, layout, options))
    assert (
        blocks[0].start_ns == ns("2012-03-01T00:00:31.380Z")
        and blocks[0].samples[0, 0] == 3.0488e-2
    )
    assert np.isfinite(joined(blocks)).all(axis=1).sum() > 5200
    assert table_layout(recordings / "skab/valve1/0.csv").channels == 10
    assert table_layout(recordings / "robod/occupancy.csv").rate_hz == 1 / 300
