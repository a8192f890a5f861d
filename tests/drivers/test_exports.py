"""Tables as databases, dashboards, loggers and spreadsheets export them."""

from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from structlog.testing import capture_logs

from tests.support import joined
from tocsin_drivers.block import NS, Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.tables import read_tables, table_layout
from tocsin_drivers.tables.options import TableOptions

START = datetime(2026, 3, 17, 10)
START_NS = 1_773_741_600 * NS
ROWS = 30
TIMES = [START + timedelta(minutes=n) for n in range(ROWS)]
WARMTH = [20 + n * 7 % 10 / 4 for n in range(ROWS)]
CO2 = [600 + n * 3 % 17 for n in range(ROWS)]


def rows(form, values=None, **more):
    """One line for each minute. `form` may use n, t, ns, and a and b, or else v, the readings."""
    return "".join(
        form.format(
            n=n + 1,
            t=t,
            iso=f"{t:%Y-%m-%dT%H:%M:%S}Z",
            ns=START_NS + 60 * n * NS,
            a=a,
            b=b,
            v=values and values[n],
            **{key: each[n] for key, each in more.items()},
        )
        + "\n"
        for n, (t, a, b) in enumerate(zip(TIMES, WARMTH, CO2, strict=True))
    )


class Table:
    """All that reading one file gives."""

    def __init__(self, path, **options):
        self.counts, options = Counter(), TableOptions(**options)
        with capture_logs() as logs:
            self.layout = table_layout(path, options)
            blocks = list(read_tables([path], self.layout, options, self.counts))
        self.start_ns, self.warnings = blocks[0].start_ns, str(logs)
        self.columns = dict(zip(self.layout.names, joined(blocks).T.tolist(), strict=True))

    def assert_holds(self, warmth, co2):
        assert self.columns == {warmth: WARMTH, co2: CO2}
        assert (self.start_ns, self.layout.rate_hz) == (START_NS, 1 / 60)


@pytest.fixture
def read(tmp_path):
    def table(text, suffix=".csv", **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}{suffix}"
        path.write_text(text)
        return Table(path, **options)

    return table


def influx_table(number, field, values, tag="hall", kind="double"):
    return (
        "#group,false,false,true,true,false,false,true,true,true\n"
        f"#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,{kind},"
        "string,string,string\n#default,_result,,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement,place\n"
    ) + rows(
        f",,{number},2026-03-01T00:00:00Z,2026-04-01T00:00:00Z,{{iso}},{{v}},{field},air,{tag}",
        values,
    )


LONG = {
    "Home Assistant": (
        "entity_id,state,last_changed\n" + rows("sensor.a,{a},{iso}") + rows("sensor.b,{b},{iso}"),
        "sensor.a",
        "sensor.b",
    ),
    "Home Assistant, with a thermostat's columns and a series of text": (
        "entity_id,state,last_changed,hvac_action\n"
        + rows("sensor.a,{a},{iso}")
        + rows("climate.c,heat,{iso},idle")
        + rows("sensor.b,{b},{iso}"),
        "sensor.a",
        "sensor.b",
    ),
    "InfluxDB 2, by field": (
        influx_table(0, "a", WARMTH) + "\n" + influx_table(1, "b", CO2, kind="long"),
        "a",
        "b",
    ),
    "InfluxDB 2, by tag": (
        influx_table(0, "v", WARMTH, "x") + "\n" + influx_table(1, "v", CO2, "y"),
        "v.x",
        "v.y",
    ),
    "InfluxDB 2, with spaces": (
        (influx_table(0, "a", WARMTH) + "\n" + influx_table(1, "b", CO2)).replace(",", ", "),
        "a",
        "b",
    ),
    "InfluxDB 1": (
        "name,tags,time,value\n" + rows("air,host=x,{ns},{a}") + rows("air,host=y,{ns},{b}"),
        "host=x",
        "host=y",
    ),
    "InfluxDB 1, with a header for each series": (
        "name,time,value\n" + rows("a,{ns},{a}") + "name,time,value\n" + rows("b,{ns},{b}"),
        "a",
        "b",
    ),
    "Grafana, series as rows": (
        "sep=;\nSeries;Time;Value\n" + rows('"a";{iso};{a}') + rows('"b";{iso};{b}'),
        "a",
        "b",
    ),
    "Grafana, formatted": (
        '"Time","Metric","Value"\n' + rows("{t},a,{a} °C\n{t},b,{b} ppm"),
        "a",
        "b",
    ),
    "a column of units": (
        "timestamp,sensor,value,unit\n" + rows("{t},a,{a},°C\n{t},b,{b},ppm"),
        "a",
        "b",
    ),
    "numbered sensors": ("time,sensor_id,reading\n" + rows("{t},1,{a}\n{t},2,{b}"), "1", "2"),
    "any name, in turns": ("Zeit,Größe,Wert\n" + rows("{t},a,{a}\n{t},b,{b}"), "a", "b"),
    "any name, in blocks": ("when,what,x\n" + rows("{t},a,{a}") + rows("{t},b,{b}"), "a", "b"),
    "no header": (rows("{t},a,{a}\n{t},b,{b}"), "a", "b"),
    "newest first": (
        "time,name,value\n" + "".join(rows("{t},a,{a}\n{t},b,{b}").splitlines(True)[::-1]),
        "a",
        "b",
    ),
}


@pytest.mark.parametrize("kind", LONG)
def test_a_long_table_has_a_channel_for_each_series(read, kind):
    text, *names = LONG[kind]
    read(text).assert_holds(*names)


@pytest.mark.parametrize("options", [{"columns": ("state",)}, {"combine": "mean"}])
def test_no_other_key_averages_the_series(read, options):
    read(LONG["Home Assistant"][0], **options).assert_holds("sensor.a", "sensor.b")


def test_series_are_chosen_by_name_and_may_have_several_columns(read):
    assert read(LONG["Home Assistant"][0], columns=("*.b",)).columns == {"sensor.b": CO2}
    table = read("time,room,t,c\n" + rows("{t},x,{a},{b}\n{t},y,{b},{a}"))
    assert table.columns == {"x.c": CO2, "x.t": WARMTH, "y.c": WARMTH, "y.t": CO2}


def test_a_state_holds_until_it_changes_or_becomes_unavailable(read):
    changes = {0: "off", 3: "on", 5: "unavailable", 7: "off"}
    door = "".join(f"door,{state},{TIMES[n]}\n" for n, state in changes.items())
    table = read("entity_id,state,last_changed\n" + door + rows("warmth,{a},{t}"))
    np.testing.assert_array_equal(table.columns["door"], [0, 0, 0, 1, 1, np.nan, np.nan] + [0] * 23)


def test_a_column_of_states_or_remarks_does_not_split_a_series(read):
    modes = ["day"] * 10 + ["night"] * 10 + ["day"] * 10
    table = read("time,a,mode,b\n" + rows("{t},{a},{v},{b}", modes))
    table.assert_holds("a", "b")
    assert "mode" in table.warnings


@pytest.mark.parametrize("name", ["sensor", "room", "channel"])
@pytest.mark.parametrize("levels", [2, 4, 12])
def test_whole_readings_are_not_taken_for_the_numbers_of_sensors(read, name, levels):
    counts = np.random.default_rng(0).integers(0, levels, ROWS).tolist()
    assert read(f"time,{name}\n" + rows("{t},{v}", counts)).columns == {name: counts}
    table = read(f"time,{name},a\n" + rows("{t},{v},{a}", counts))
    assert table.columns == {name: counts, "a": WARMTH}


@pytest.mark.parametrize("later", ["{t}", "{t:%Y-%m-%d %H:%M}:01"])
def test_numbers_that_come_round_are_sensors(read, later):
    read("time,channel,x\n" + rows(f"{{t}},1,{{a}}\n{later},2,{{b}}")).assert_holds("1", "2")


def test_names_that_look_alike_are_warned_of(read):
    table = read("time,metric,value\n" + rows("{t},hall,{a}\n{t},Hall,{b}"))
    assert "'hall' and 'Hall' are taken as two series" in table.warnings


def test_an_offset_that_has_lost_its_sign_is_not_taken_for_utc(read):
    with pytest.raises(InputError, match="time_zone"):
        read("Date.Time..GMT.05.00,a\n" + rows("{t},{a}"))


def test_series_without_times_are_refused(read):
    with pytest.raises(InputError, match="holds several series, such as '11'"):
        read("id,x\n" + rows("11,{a}\n22,{b}"))


HOBO = '"Plot Title: shed"\n"#","Date Time, GMT+00:00","a","b","Coupler Attached","End Of File"\n'
LOGGERS = {
    "Campbell Scientific": (
        ".dat",
        '"TOA5","hut","CR1000","1234","CR1000.Std.32","CPU:x.CR1","5678","Minute"\n'
        '"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","ppm"\n"","","Avg","Smp"\n'
        + rows('"{t}",{n},{a},{b}'),
    ),
    "HOBO": (
        ".csv",
        HOBO + rows("{n},{t:%m/%d/%y %I:%M:%S %p},{a},{b},,{v}", [""] * 29 + ["Logged"]),
    ),
    "EasyLog, whose first row has its serial number": (
        ".txt",
        "Freezer 2,Time,a,b,Serial Number\n"
        + rows("{n},{t:%d/%m/%Y %H:%M:%S},{a},{b}{v}", [",010042"] + [""] * 29),
    ),
    "a preamble, tabs and remarks": (
        ".txt",
        "Model:\tRC-4\nInterval:\t00:01:00\n\nNo.\tDate\tTime\ta\tb\tRemark\n"
        + rows("{n}\t{t:%Y-%m-%d}\t{t:%H:%M:%S}\t{a}\t{b}\t{v}", ["start"] + [""] * 29),
    ),
    "remarks only where there are any": (
        ".csv",
        "time,a,b,note\n" + rows("{t},{a},{b}{v}", [""] * 9 + [",door opened"] + [""] * 20),
    ),
    "a header after each restart": (
        ".txt",
        rows("{v}{t},{a},{b}", (["time,a,b\n"] + [""] * 9) * 3),
    ),
    "spaces": (".log", "# date time a b\n" + rows("{t}  {a:6.2f} {b:5d}")),
    "a counter after the readings": (".TXT", "time;a;b;Record No\n" + rows("{t};{a};{b};{n}")),
    "a counter under any name": (".dat", "Lfd. Nr.;Zeit;a;b\n" + rows("{n};{t};{a};{b}")),
    "a unit in every cell": (".csv", "Time,a,b\n" + rows("{t},{a} °C,{b}ppm")),
    "units and decimal commas": (
        ".csv",
        "Time;a;b\n" + rows("{t};{a} °C;{b} µg/m³").replace(".", ","),
    ),
    "a column of text": (".csv", "Time,Status,a,b\n" + rows("{t},OK,{a},{b}")),
    "totals": (".csv", "Time,a,b\n" + rows("{t},{a},{b}") + "\nTotal,630,18000\nAverage,21,608\n"),
    "totals in another language": (".csv", "Zeit,a,b\n" + rows("{t},{a},{b}") + "Mittel,21,608\n"),
    "totals with no label": (".csv", "Time,a,b\n" + rows("{t},{a},{b}") + ",630,18000\n"),
}


@pytest.mark.parametrize("kind", LOGGERS)
def test_only_a_loggers_readings_are_channels(read, kind):
    suffix, text = LOGGERS[kind]
    table = read(text, suffix)
    table.assert_holds("a", "b")
    if kind.startswith("totals"):
        assert "rows of totals were left out" in table.warnings
    if kind == "a column of text":
        assert "Status" in table.warnings


def test_a_totals_row_is_no_sample_in_a_table_without_times(tmp_path):
    (path := tmp_path / "t.csv").write_text("No,a\n" + rows("{n},{a}") + "Sum,630\n")
    blocks = read_tables([path], Layout(1, 1.0))
    assert joined(list(blocks)).ravel().tolist() == WARMTH


@pytest.mark.parametrize(
    ("word", "missing"),
    [("unavailable", ()), ("Unknown", ()), ("undefined", ()), ("ERR", ("err",)), ("---", ("---",))],
)
@pytest.mark.parametrize("first", [0, 9])
def test_words_for_no_reading(read, word, missing, first):
    values = [word if first <= n < first + 12 else f"{a} °C" for n, a in enumerate(WARMTH)]
    table = read("time,a,b\n" + rows("{t},{v},{b}", values), missing=missing)
    expected = [np.nan if v == word else a for v, a in zip(values, WARMTH, strict=True)]
    np.testing.assert_array_equal(table.columns["a"], expected)


def test_a_column_whose_unit_changes_is_refused(read):
    with pytest.raises(InputError, match=r"line 31: '1\.2 kW' is not in W"):
        read("time,a\n" + rows("{t},{v}", ["950 W"] * 29 + ["1.2 kW"]))


@pytest.mark.parametrize(
    ("head", "hours"),
    [
        ('"Date Time, GMT-05:00",a', 5),
        ("Time (UTC+5:30),a", -5.5),
        ("time_utc,a", 0),
        ("Timestamp (Europe/Berlin),a", -1),
        ("Time zone: America/New_York\ntime,a", 4),
        ("time,a\nUTC+01:00,°C", -1),
    ],
)
def test_the_headers_zone_comes_before_the_sites(read, head, hours):
    table = read(f"{head}\n" + rows("{t},{a}"), time_zone="Asia/Tokyo")
    assert table.start_ns == START_NS + round(hours * 3600) * NS


@pytest.mark.parametrize("form", ["{t:%H:%M:%S}Z", "{t:%H:%M:%S}+02:00", "{t:%H:%M}"])
def test_times_of_day_go_on_past_midnight(read, form):
    times = [form.format(t=t + timedelta(hours=13, minutes=50)) for t in TIMES]
    assert read("time,a\n" + rows("{v},{a}", times)).columns == {"a": WARMTH}


@pytest.mark.parametrize("first", [19_700_090, 19_700_120, 20_240_120])
def test_a_count_of_seconds_is_no_date(read, first):
    table = read("time,a\n" + rows("{v},{a}", range(first, first + ROWS)))
    assert (table.start_ns, table.layout.rate_hz) == (first * NS, 1)
    assert table.columns == {"a": WARMTH}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(path)
    return path


PLAIN = [["time", "a", "b"], *map(list, zip(TIMES, WARMTH, CO2, strict=True))]


@pytest.mark.parametrize(
    "cells",
    [
        PLAIN,
        [["Cold store"], [], *([None, *row] for row in PLAIN), [None, "Total", 630, 18_000]],
        [["date", "time", "a", "b"], *([t.date(), t.time(), a, b] for t, a, b in PLAIN[1:])],
        [list(map(str, row)) for row in PLAIN],
        [["time", "sensor", "value"]]
        + [[t, name, value] for t, a, b in PLAIN[1:] for name, value in (("a", a), ("b", b))],
    ],
)
def test_a_workbooks_sheet_of_readings_is_found(tmp_path, cells):
    path = workbook(tmp_path / "t.xlsx", cover=[["Logger", 7]], readings=cells)
    Table(path).assert_holds("a", "b")


def test_a_workbook_whose_first_row_is_at_midnight(tmp_path):
    cells = [PLAIN[0], *([t - timedelta(hours=10), a, b] for t, a, b in PLAIN[1:])]
    table = Table(workbook(tmp_path / "t.xlsx", readings=cells))
    assert (table.start_ns, table.columns["a"]) == (START_NS - 36_000 * NS, WARMTH)


def test_a_damaged_workbook_is_refused(tmp_path):
    path = workbook(tmp_path / "t.xlsx", readings=PLAIN)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"t\.xlsx: cannot be read as a table"):
        Table(path)
