import pytest

from tests.support import MONTHLY, YEARLY
from tocsin.site.load import load_site
from tocsin.site.values import parse_duration

SITE = """site = "lab"
[mqtt]
url = "mqtt://me:secret@127.0.0.1"
[sources.pir]
type = "can"
[sources.fibre]
type = "udp"
channels = 1200
rate_hz = 3000
[detectors.room]
type = "fusion"
source = "pir"
[detectors.fence]
type = "aca"
source = "fibre"
bands_hz = [[5, 40]]
"""


def load(tmp_path, text=SITE, encoding="utf-8"):
    (tmp_path / "site.toml").write_text(text, encoding)
    return load_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("bands_hz", "band_hz", ["detectors.fence.band_hz", "did you mean 'bands_hz'"]),
        ("channels", "chanels", ["sources.fibre.chanels", "did you mean 'channels'"]),
        ("[[5, 40]]", '[[5, 40]]\ntime_zone = "UTC"', ["fence.time_zone", "belongs at the top"]),
        ("url", "uri", ["mqtt.uri", "did you mean 'url'"]),
        ("[sources.pir]", "[source.pir]", ["source:", "did you mean 'sources'"]),
        ('"pir"', '"pir"\nlearn = "10 parsecs"', ["detectors.room.learn", "ms, s, m, h or d"]),
        ('"pir"', '"pir"\nlearn = 600', ["detectors.room.learn", '"10m"']),
        ('"pir"', '"pir"\nlearn = 10m', ["line 13", "quotes"]),
        ('"pir"', '"pir"\nfalse_alarm = 0.1', ["room.false_alarm", "probability, per"]),
        ('"pir"', '"pir"\nfalse_alarm = { probability = 5, per = "1d" }', ["less than 1"]),
        ('"pir"', '"pir"\nfalse_alarm = { probability = 0.1 }', ["false_alarm.per", "missing"]),
        ('"pir"', '"pri"', ["detectors.room.source", "did you mean 'pir'"]),
        ('"aca"', '"acca"', ["detectors.fence.type", "did you mean 'aca'"]),
        ('type = "udp"', "", ["sources.fibre.type", "can, udp"]),
        ("[[5, 40]]", "[[5, 1500]]", ["detectors.fence.bands_hz", "below 1500 Hz"]),
        ("[[5, 40]]", "[5, 40]", ["detectors.fence.bands_hz", "[[5, 40]]"]),
        ("[[5, 40]]", "[[40, 5]]", ["detectors.fence.bands_hz", "lower end first"]),
        ("bands_hz = [[5, 40]]", "bands = 7", ["detectors.fence.bands", "no multiple of 7"]),
        ("bands_hz = [[5, 40]]", "beta = 0.01", ["detectors.fence.confidence", "above 0.99"]),
        ("3000", '"3 kHz"', ["sources.fibre.rate_hz", "number"]),
        ("3000", "nan", ["sources.fibre.rate_hz", "finite"]),
        ('"udp"', '"udp"\nlisten = "here"', ["sources.fibre.listen", "host:port"]),
        ("mqtt://", "http://", ["mqtt.url", "mqtt://127.0.0.1:1883"]),
        ('"lab"', '"a/b"', ["site:", "'a-b'"]),
        ("detectors.room", 'detectors."r+"', ["detectors", "'r+'", "'r-'"]),
        ("sources.fibre", 'sources."f#"', ["sources", "'f#'", "'f-'"]),
        ('"can"', '"can"\ninterface = "socketcna"', ["sources.pir.interface", "'socketcan'"]),
        ('"can"', '"can"\nsignals = ["Module1.pri"]', ["sources.pir", "signals", "Module1.pir"]),
        ('"can"', '"can"\ndbc = "absent.dbc"', ["sources.pir", "absent.dbc", "No such file"]),
        ('"can"', '"can"\ndbc = "site.toml"', ["sources.pir", "is not a DBC"]),
    ],
)
def test_a_mistake_gets_one_line_with_the_key_and_the_mend(tocsin, tmp_path, old, new, named):
    (tmp_path / "site.toml").write_text(SITE.replace(old, new, 1))
    message = tocsin("check", "-c", "site.toml").refusal
    assert all(part in message for part in named), message
    assert "secret" not in message


def test_the_defaults(tmp_path):
    site = load(tmp_path)
    room, fence = site.detectors.values()
    layout = site.sources["pir"].layout()
    assert (room.budget, room.learn_s(layout)) == (YEARLY, 600)
    assert (fence.budget, fence.learn_s(layout)) == (MONTHLY, 10)
    assert layout.names == tuple(f"Module{n}.pir" for n in range(1, 9))
    assert site.sources["fibre"].listen.host == "127.0.0.1"
    assert "secret" not in repr(site)


def test_where_the_state_goes(tmp_path, monkeypatch):
    assert load(tmp_path).state_dir == tmp_path / "xdg/tocsin/lab"
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "service"))
    assert load(tmp_path).state_dir == tmp_path / "service"
    assert load(tmp_path, 'state_dir = "here"\n' + SITE).state_dir == tmp_path / "here"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_site_file_as_other_systems_save_it(tmp_path, encoding, end):
    assert load(tmp_path, ("# Büro\n" + SITE).replace("\n", end), encoding) == load(tmp_path)


def test_a_name_in_another_code_page_is_not_guessed(tmp_path, tocsin):
    (tmp_path / "tocsin.toml").write_text(SITE.replace("lab", "Büro"), "cp1252")
    assert "line 1 is not UTF-8" in tocsin("check").refusal


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("250ms", 0.25),
        ("10m", 600),
        ("1.5 hours", 5400),
        ("1h30m", 5400),
        ("365d", 31_536_000),
        *(
            (text, 5400)
            for text in (
                "01:30:00",
                "PT1H30M",
                "1 Hour and 30 mins",
                "1 h, 30 min",
                "1,5 h",
                " 90 MIN ",
            )
        ),
    ],
)
def test_durations(text, length):
    assert parse_duration(text) == length


@pytest.mark.parametrize(
    "text", ["", "10", "s", "-1s", "0s", "1M", "1,500s", "P1M", "1:30", "1s 2"]
)
def test_what_is_no_duration(text):
    with pytest.raises(ValueError, match=r"duration|zero"):
        parse_duration(text)


def test_init_writes_a_site_that_passes_and_never_overwrites(tocsin):
    assert "tocsin init" in tocsin("check").refusal
    assert tocsin("init").status == 0
    assert "8 channels at 100 Hz" in tocsin("check").out
    assert "exists already" in tocsin("init").refusal
