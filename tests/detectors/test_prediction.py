"""The prediction detector: its predictors, an expert's rules, and faults that last."""

import sys
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

from tests.detectors.contract import Contract
from tests.support import ROOT, ends, engine_events, of_type, seconds, starts
from tocsin.site.load import load_site, parse_site
from tocsin.site.values import SettingError
from tocsin_detectors.methods.prediction import forecast, fuzzy, lms
from tocsin_detectors.methods.prediction.options import PREDICTORS, Options
from tocsin_detectors.methods.prediction.windows import middle_mean
from tocsin_drivers.block import Layout
from tocsin_drivers.simulate.plant import KINDS, Plant
from tocsin_drivers.simulate.scene import Happening

PLANT = Layout(5, 1.0, Plant.names)


def calm_start(rows, seed):
    """Of a run that begins and ends at the usual demand: a jump where two meet would be real."""
    readings = Plant(seed).draw(rows + 5000)
    away = np.hypot((readings[:, 0] - 100) / 4, readings[:, 3] - 60)
    return int(np.argmin(away[:5000] + away[rows:]))


class TestPrediction(Contract):
    settings: ClassVar = {"type": "prediction"}
    rate_hz, learn_rows, budget_rows = 1, 1000, 10_000

    def quiet(self, rows, seed):
        first = calm_start(rows, seed)
        return Plant(seed).draw(first + rows)[first:]

    def disturbed(self, rows, seed):
        first = calm_start(rows, seed)
        return Plant(seed, [Happening("leak", first + 0.4 * rows, 100)]).draw(first + rows)[first:]


@pytest.fixture
def no_sklearn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)


def method(layout=PLANT, **keys):
    detector = {"type": "prediction", "source": "s", **keys}
    document = {"site": "t", "sources": {"s": {"type": "file"}}, "detectors": {"d": detector}}
    settings = parse_site(document, ROOT).detectors["d"]
    settings.check(layout)
    return settings.make_method(layout)


def events(samples, **keys):
    return engine_events(samples, 1, type="prediction", **keys)


def noise(rows, columns=1):
    return np.random.default_rng(0).standard_normal((rows, columns))


def test_quality_is_the_papers_error_and_correlation():
    actual = np.array([[1.0], [2], [3], [np.nan]])
    assert forecast.quality(actual, actual)[:, 0] == pytest.approx([0, 1])
    assert forecast.quality(actual, 0 * actual + 2)[:, 0] == pytest.approx([1, 0])
    assert forecast.quality(actual, 4 - actual)[:, 0] == pytest.approx([4, -1])


def test_the_defaults_are_four_lags_and_three_components():
    assert method().fit([Plant().draw(500)], None)["basis"].shape == (5, 3, 4 * 4)


def test_lms_reaches_the_least_squares_weights():
    x = noise(2000, 4)
    weights = lms.fit(Options((0,)), x[:, :3], x @ [1, -2, 0.5, 0.1])["lms_weights"]
    assert weights == pytest.approx([1, -2, 0.5], abs=0.02)


def test_the_strongest_fuzzy_rule_wins_and_the_output_is_the_centroid():
    options = Options((0,), components=1, regions=3)
    model = fuzzy.fit(options, np.array([[0.0], [0.8], [1], [2]]), np.array([0.0, 0, 20, 10]))
    assert model["fuzzy_rules"].tolist() == [0, 20, 10]
    inputs = np.array([0.25, 1.5, 2.5, 3.5, np.nan])[:, None, None]
    predicted = fuzzy.predict(options, {k: v[None] for k, v in model.items()}, inputs)
    np.testing.assert_allclose(predicted[:, 0], [5, 15, 10, np.nan, np.nan])


def test_only_the_nonlinear_predictors_learn_a_chaotic_map_and_the_best_is_taken():
    series = [0.3]
    for _ in range(1500):
        series.append(3.99 * series[-1] * (1 - series[-1]))
    chaos = method(Layout(1, 1.0), lags=1, components=1, regions=15)
    model = chaos.fit([np.array(series)[:, None]], None)
    errors = dict(zip(PREDICTORS, model["quality"][:, 0, 0], strict=True))
    assert errors["previous"] > 1.5 > errors["lms"] > 0.8
    assert max(errors["network"], errors["fuzzy"]) < 0.1
    assert PREDICTORS[model["choice"][0]] == min(errors, key=errors.get)
    assert all("correlation" in dict(chaos.explain(model))[name] for name in PREDICTORS)


def test_the_horizon_spaces_the_lags_and_a_leading_channel_is_found(no_sklearn):
    rows = noise(2000, 3)
    rows[20:, 1] = rows[:-20, 0] + 0.1 * rows[20:, 1]
    near, far = (
        method(Layout(3, 1.0), targets=[1], horizon=horizon).fit([rows], None)
        for horizon in ("1s", "10s")
    )
    assert far["sources"].tolist() == [[1, 0]]
    assert far["quality"][1, 0, 0] < 0.05 < 0.9 < near["quality"][1, 0, 0]


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_scores_are_the_same_however_cut_and_need_no_sklearn(predictor, request):
    rule = {"when": {"flow": "very high"}, "then": {"current": "very high"}}
    each = method(predictor=predictor, horizon="2s", scale="log", rules=[rule])
    model, rows = each.fit([Plant().draw(600)], None), Plant(1).draw(150)
    rows[::17, 1] = np.nan
    request.getfixturevalue("no_sklearn")
    scorer = each.scorer(model)
    singly = np.vstack([scorer.push(row[None]) for row in rows])
    np.testing.assert_array_equal(singly, each.scorer(model).push(rows))
    assert (np.isnan(singly[:, :5]) == np.isnan(rows)).all()


def test_without_the_extra_the_network_is_left_out_or_refused(no_sklearn):
    default = method()
    assert (
        "`train` extra" in dict(default.explain(default.fit([Plant().draw(300)], None)))["network"]
    )
    state = of_type(events(Plant().draw(1001), predictor="network"), "state")[-1]
    assert state["state"] == "fault" and "`train` extra" in state["reason"]


def test_a_stored_network_runs_without_the_extra(tocsin, tmp_path, request):
    (tmp_path / "tocsin.toml").write_text(
        'site = "t"\nstate_dir = "state"\nsources.s = { type = "file", rate_hz = 1 }\n'
        'detectors.d = { type = "prediction", source = "s", predictor = "network", targets = [2] }'
    )
    np.save("quiet.npy", Plant().draw(1000))
    np.save("spike.npy", Plant(1, [Happening("spike", 50, 1)]).draw(100))
    tocsin("calibrate", "quiet.npy")
    request.getfixturevalue("no_sklearn")
    assert len(starts(tocsin("replay", "spike.npy").events)) == 1


@pytest.mark.parametrize("predictor", ["previous", "lms", "fuzzy"])
@pytest.mark.parametrize(("kind", "channel"), [("offset", "1"), ("drift", "0")])
def test_an_alarm_lasts_as_long_as_its_fault(predictor, kind, channel, no_sklearn):
    seen = events(Plant(0, [Happening(kind, 1200, 600)]).draw(2000), predictor=predictor)
    # A drift that outgrows its own settled alarm is news, but that alarm goes on beneath.
    merged = {end["id"] for end in ends(seen) if end["reason"] == "merged"}
    own = [seconds(start) for start in starts(seen) if start["id"] not in merged]
    assert 1200 <= own[0] <= own[-1] < 1450
    assert 1800 <= seconds(ends(seen)[-1]) < 1840
    assert list(ends(seen)[-1]["sensors"]) == [channel] and "balance" in ends(seen)[-1]["tests"]


@pytest.mark.parametrize("size", range(1, 19))
def test_a_windows_mean_leaves_out_its_highest_and_lowest_quarter(size):
    windows = np.random.default_rng(size).normal(size=(500, 2, size + 1))
    whole = stats.trim_mean(windows[..., 1:], 0.25, axis=-1)
    assert middle_mean(windows[..., 1:]) == pytest.approx(whole)
    windows[..., 0] = np.nan
    assert middle_mean(windows) == pytest.approx(whole * np.sqrt(size / (size + 1)))


def test_a_lone_channels_step_lasts_only_with_the_lasting_tests(no_sklearn):
    rows = noise(1600)
    rows[1200:] += 30
    assert ends(events(rows, predictor="previous"))[0]["reason"] == "end_of_input"
    # Under `must_catch`, since a jump past that holds its alarm until the channel has come back.
    brief = events(rows, predictor="previous", lasting=[], must_catch=100)
    assert seconds(ends(brief)[0]) < 1210


def test_a_channel_that_was_warming_up_may_go_on_but_not_jump(no_sklearn):
    rows = 0.1 * noise(3000, 2)
    rows[:, 0] += 0.01 * np.arange(3000)
    rows[2800:, 0] += 4
    assert [seconds(each) for each in starts(events(rows))] == [2800]


@pytest.mark.parametrize("starts_at", [[400], [150, 480, 820], []])
def test_a_standby_pump_alarms_only_if_it_never_started_while_learning(starts_at, no_sklearn):
    rows = noise(1500, 2) * [1, 0]
    for first in [*starts_at, 1200]:
        rows[first : first + 3, 1] = 30_000
    seen = events(rows, score_interval="10s")
    assert [seconds(each) for each in starts(seen)] == ([] if starts_at else [1200])
    assert max(each["score"] for each in seen if each.get("score")) < 1e6


def test_a_second_fault_is_news_while_the_first_goes_on(no_sklearn):
    rows = noise(1600, 3)
    rows[1100:, 0] += 100
    rows[1400:, 2] += 20
    update = of_type(events(rows), "alarm", "update")[-1]
    assert list(update["sensors"]) == ["0", "2"] and seconds(update) == 1400


def test_with_an_input_missing_the_others_are_still_watched(no_sklearn):
    rows = Plant(0, [Happening("spike", 1500, 1)]).draw(1600)
    rows[1100:, 0] = np.nan
    (start,) = starts(events(rows))
    assert (seconds(start), start["sensors"]) == (1500, {"2": 1})


@pytest.mark.parametrize("condition", ["below 10", [0, 10], 0, "very low"])
def test_an_experts_rule_excuses_what_it_foretells_and_nothing_else(condition, no_sklearn):
    rows = [80, 50] + noise(1500, 2) * [1, 0.5]
    rows[1200:1250, 0] = 0  # a valve is shut
    keys = {"predictor": "fuzzy", "targets": [1]}
    if condition == "very low":  # it was either shut or wide open in the calibration too
        rows[:, 0] = np.where(np.arange(1500) // 50 % 12 == 0, 0, rows[:, 0])
    obeys = rows.copy()
    obeys[1:, 1] -= 50 * (rows[:-1, 0] == 0)
    rules = [{"when": {"0": condition}, "then": {"1": 0}}]
    assert not starts(events(obeys, **keys, rules=rules))
    disobeys = np.vstack([obeys[:1000], rows[1000:]])
    assert seconds(starts(events(disobeys, **keys, rules=rules))[0]) == 1201
    if condition != "very low":
        assert starts(events(obeys, **keys))


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"targets": ["flw"]}, "no channel 'flw'; it has flow, "),
        ({"using": [5]}, "using: the source has no channel"),
        ({"horizon": "100ms"}, "less than one sample"),
        ({"horizon": "2d"}, "at most 5000 s"),
        ({"window": "2s"}, "4 to 128 samples"),
        ({"regions": 4}, "must be odd"),
        ({"components": 8}, "fewer regions"),
        ({"targets": [0], "min_sensors": 2}, "number of targets"),
        ({"rules": [{"when": {"flow": "big"}, "then": {"flow": 1}}]}, "not a condition"),
        ({"rules": [{"when": {"flow": 1}, "then": {"flow": [1]}}]}, "not an outcome"),
        ({"targets": [1], "rules": [{"when": {"flow": 1}, "then": {"flow": 1}}]}, "not among"),
    ],
)
def test_what_cannot_work_is_refused(keys, problem):
    with pytest.raises(SettingError, match=problem):
        method(**keys)


def test_the_example_suits_the_plant_whose_draws_do_not_depend_on_their_size():
    (settings,) = load_site(ROOT / "config/plant.toml").detectors.values()
    assert len(settings.make_method(PLANT).structure()["rules"]) == 2
    faults = [Happening(kind, 20, 50) for kind in KINDS]
    plant = Plant(3, faults)
    pieces = np.vstack([plant.draw(rows) for rows in (1, 30, 0, 69)])
    np.testing.assert_array_equal(pieces, Plant(3, faults).draw(100))
