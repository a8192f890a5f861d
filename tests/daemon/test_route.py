"""From metres along a fibre to places on the ground."""

import json
import re

import numpy as np
import pytest

from tests.daemon.sites import alarm_event, fence_blocks
from tests.support import ROOT, ends, starts
from tocsin.mqtt.homeassistant import event_of
from tocsin.notify.notices import alarm_notice
from tocsin.site.load import load_site
from tocsin.site.route.course import Course, read_route
from tocsin.site.route.line import Point, distance_m
from tocsin_drivers.block import Layout

# The metres in a degree at 60° north on the WGS 84 ellipsoid, as tables give them.
EAST_M, NORTH_M = 55_800.0, 111_412.3
SITE = """
site = "lab"
state_dir = "state"
[sources.fibre]
type = "udp"
channels = {channels}
rate_hz = 400
route = "route.geojson"
{source}
[detectors.fence]
type = "aca"
source = "fibre"
bands_hz = [[20, 150]]
learn = "5s"
{detector}
"""


def at(east, north):
    return [10 + east / EAST_M, 60 + north / NORTH_M]


def line(*corners):
    return {"type": "LineString", "coordinates": [at(*corner) for corner in corners]}


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def tie(fibre_m, east, north):
    return feature({"type": "Point", "coordinates": at(east, north)}, fibre_m=fibre_m)


def tied(geometry, *more):
    return {"type": "FeatureCollection", "features": [feature(geometry), *more]}


def write(folder, route, channels=1001, source="", detector=""):
    (folder / "route.geojson").write_text(route if isinstance(route, str) else json.dumps(route))
    (path := folder / "tocsin.toml").write_text(
        SITE.format(channels=channels, source=source, detector=detector)
    )
    return path


def ground(folder, route, *metres, **keys):
    site = load_site(write(folder, route, **keys))
    course = site.course_of("fence", site.sources["fibre"].layout())
    points = [course.at(each) for each in metres]
    return np.array([[(x - 10) * EAST_M, (y - 60) * NORTH_M] for x, y in points])


def near(*places):
    return pytest.approx(np.array(places, float), abs=0.2)


BEND = line((0, 0), (600, 0), (600, 400))
HALVES = [line((0, 0), (600, 0)), line((600, 400), (600, 0))]


@pytest.mark.parametrize(
    "route",
    [
        BEND,
        feature(BEND),
        tied(
            BEND, feature({"type": "Point", "coordinates": at(5, 900)}, name="hut"), feature(None)
        ),
        tied(HALVES[0], feature(HALVES[1])),
        {"type": "MultiLineString", "coordinates": [each["coordinates"] for each in HALVES]},
        BEND | {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}},
        BEND | {"coordinates": [[*each, 31.5] for each in BEND["coordinates"]]},
        tied(line((600, 400), (600, 0), (0, 0)), tie(100, 100, 0), tie("900", 600, 300)),
    ],
)
def test_the_forms_that_map_programs_write(tmp_path, route):
    assert ground(tmp_path, route, 0, 250, 700) == near((0, 0), (250, 0), (600, 100))


def test_without_tie_points_slack_is_spread_evenly_over_the_whole_fibre(tmp_path):
    keys = {"channels": 1101, "source": "channel_range = [500, 600]"}
    assert ground(tmp_path, BEND, 550, **keys) == near((500, 0))


def test_tie_points_place_a_lead_in_and_a_slack_loop(tmp_path):
    route = tied(BEND, tie(200, 0, 0), tie(500, 300, 4), tie(580, 300, -4))
    keys = {"channels": 1281, "source": "channel_range = [200, 1280]"}
    assert ground(tmp_path, route, 350, 540, 680, 1280, **keys) == near(
        (150, 0), (300, 0), (400, 0), (600, 400)
    )


def test_a_fibre_that_closes_on_itself_or_comes_back_in_its_trench(tmp_path):
    ring = line((0, 0), (250, 0), (250, 250), (0, 250), (0, 0))
    assert ground(tmp_path, tied(ring, tie(0, 0, 0), tie(1000, 0, 0)), 300) == near((250, 50))
    back = tied(line((0, 0), (500, 0), (0, 0)), tie(100, 100, 0), tie(800, 200, 0))
    assert ground(tmp_path, back, 400, 900) == near((400, 0), (100, 0))


def test_a_route_across_the_date_line(tmp_path):
    across = {"type": "LineString", "coordinates": [[179.999, 60], [-179.999, 60]]}
    (path := tmp_path / "r.geojson").write_text(json.dumps(across))
    course = Course(read_route(path), Layout(113, 1.0))
    assert distance_m(course.at(84), Point(-179.9995, 60)) < 0.1


@pytest.mark.parametrize(
    ("route", "words"),
    [
        (line((0, 0), (500, 0)), "the line is 500 m long, but the fibre 1,000 m"),
        (line((0, 0), (1200, 0)), "the line is 1,200 m long"),
        (tied(line((0, 0), (500, 0)), tie(0, 0, 0)), "holds the fibre from 0 to 500 m"),
        (tied(BEND, tie(300, 300, 80)), "is 80 m from the line"),
        (tied(BEND, tie(0, 0, 0), tie(300, 500, 0)), "300 m of fibre cannot reach"),
        (tied(BEND, tie(0, 0, 0), tie(500, 500, 0), tie(600, 200, 0)), "the other order"),
        (tied(BEND, tie("1,250", 0, 0)), "must be a number"),
        (tied(BEND, feature(line((0, 90), (9, 90)))), "do not join"),
        (BEND | {"coordinates": [[500_000, 6e6], [501_000, 6e6]]}, "EPSG:4326"),
        (BEND | {"crs": {"properties": {"name": "EPSG:27700"}}}, "EPSG:27700"),
        (BEND | {"coordinates": [[10, 60], ["10.1", 60]]}, "as numbers"),
        (BEND | {"coordinates": [[10, 60], [float("nan"), 60]]}, "in degrees"),
        (tie(0, 0, 0), "no LineString"),
        ([[10, 60], [11, 60]], '"type"'),
        (tied(BEND, feature({"type": "point"}, fibre_m=0)), "'point' is none of its types"),
        ("<kml></kml>", "export it as GeoJSON"),
        ('{"type": ', "line 1"),
        ("", "empty"),
    ],
)
def test_check_refuses(tmp_path, tocsin, route, words):
    write(tmp_path, route)
    result = tocsin("check")
    assert result.status == 2
    assert "sources.fibre.route" in result.err and words in result.err


def test_check_describes_a_route_and_refuses_a_zone_off_the_fibre(tmp_path, tocsin):
    write(tmp_path, tied(BEND, tie(0, 0, 0)))
    assert "route of 1,000 m from 60.00000°N 10.00000°E, with 1 tie point" in tocsin("check").out
    write(tmp_path, BEND, detector="zones = { far = [1100, 1200] }")
    assert "zones.far: holds no channel" in tocsin("check").err


def test_a_changed_file_is_a_changed_source(tmp_path):
    routes = (BEND, BEND, line((0, 0), (1000, 0)))
    one, same, other = (load_site(write(tmp_path, r)).sources["fibre"].identity() for r in routes)
    assert one == same != other


def test_alarms_and_cuts_have_coordinates_and_a_calibration_outlasts_the_route(tmp_path, tocsin):
    samples = np.concatenate([block.samples for block in fence_blocks(36, dig_s=14)])
    np.save(tmp_path / "quiet.npy", samples[:4000])
    samples[22 * 400 :, 30:] = 0
    np.save(tmp_path / "night.npy", samples[4000:])
    write(tmp_path, line((0, 0), (39, 0)), channels=40)
    assert tocsin("calibrate", "quiet.npy").status == 0
    write(tmp_path, line((0, 0), (0, 39)), channels=40)
    events = tocsin("replay", "night.npy").events
    (dig,) = (end for end in ends(events) if end["cause"] != "cut")
    (cut,) = (start for start in starts(events) if start["cause"] == "cut")
    for event, metres in ((dig, 25), (cut, 29.5)):
        assert event["longitude"] == 10
        assert (event["latitude"] - 60) * NORTH_M == pytest.approx(metres, abs=2)


def test_the_manuals_example(tmp_path):
    guide = (ROOT / "docs/guides/fence.md").read_text()
    (route,) = re.findall(r"```json\n(.*?)```", guide, re.DOTALL)
    keys = {"channels": 1281, "source": "channel_range = [200, 1280]"}
    assert ground(tmp_path, route, 540, 1280, **keys) == near((300, 0), (600, 400))


def test_people_are_told_the_cause_and_the_coordinates():
    alarm = alarm_event(1, cause="strikes", latitude=-33.856784, longitude=151.215297)
    assert "strikes; 33.85678°S 151.21530°E" in alarm_notice(alarm, "alarm", "noon").text
    shown = {"cause": "strikes", "latitude": -33.856784, "longitude": 151.215297}
    assert shown.items() <= event_of(alarm, late=False)["event"].items()
