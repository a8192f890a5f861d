import numpy as np
import pytest
from scipy import stats
from sklearn import metrics as reference

from tocsin.evaluation import intervals, metrics
from tocsin_drivers.block import NS

SITE = """site = "lab"\nstate_dir = "state"
[sources.pir]\ntype = "can"
[detectors.room]\ntype = "fusion"\nsource = "pir"\nlearn = "60s"
"""


@pytest.fixture
def evaluate(tmp_path, tocsin):
    (tmp_path / "tocsin.toml").write_text(SITE)
    walks = [part for start in (80, 110, 140) for part in ("--event", f"walk@{start}s")]
    tocsin("simulate", "room", "-o", "walks.log", "--duration", "240s", *walks)

    def run(labels, *options):
        (tmp_path / "labels.csv").write_text("start,end\n" + labels)
        return tocsin("evaluate", "walks.log", "--labels", "labels.csv", *options)

    return run


def test_found_missed_false_and_unscored(evaluate, tmp_path):
    labels = "10,15\n80,86\n110,116\n200,205\n"  # while learning; two walks; nobody
    (result,) = evaluate(labels, "--json").events
    events, false = result["events"], result["false_alarms"]
    assert (events["found"], events["missed"], result["unscored_events"]) == (2, 1, 1)
    assert events["interval"] == pytest.approx([0.0943, 0.9916], abs=1e-4)
    assert 0 < result["delay_s"]["median"] < 1 and result["delay_s"]["interval"] is None
    assert false["count"] == 1 and false["starts"][0].startswith("2026-01-01T00:02:20")
    assert false["quiet_hours"] * 3600 == pytest.approx(180 - 17 - 3 * 1.28, abs=0.5)
    assert false["interval"][1] / false["per_hour"] == pytest.approx(5.572, abs=1e-3)
    assert result["pointwise"]["recall"] == pytest.approx(12 / 17, abs=0.05)
    text = evaluate(labels).out
    assert (
        "2 of 3 (67%; 9% to 99%); 1 more" in text and "missed          2026-01-01T00:03:20" in text
    )
    assert not (tmp_path / "state").exists()


def test_true_labels_by_date_and_the_allowed_delay(evaluate):
    labels = "".join(
        f"2026-01-01 01:{start},2026-01-01 01:{start[:-1]}6\n"
        for start in ("01:20", "01:50", "02:20")
    )
    (result,) = evaluate(labels, "--json", "--time-zone", "Europe/Berlin").events
    assert (result["events"]["missed"], result["false_alarms"]["count"]) == (0, 0)
    assert result["roc"]["area"] > 0.99 and result["pointwise"]["f1"] > 0.75
    assert "no label lies in the recording" in evaluate(labels).refusal
    early = [
        evaluate("75,78\n", "--json", "--delay", d).events[0]["events"]["found"]
        for d in ("0s", "3s")
    ]
    assert early == [0, 1]


def test_no_labels_and_no_decisions(evaluate, tmp_path):
    assert "false alarms    3 in 3 min: 60 an hour" in evaluate("").out
    (tmp_path / "tocsin.toml").write_text(SITE.replace("60s", "1h"))
    assert "never began to watch" in evaluate("1,2\n").refusal


def test_empty_rows_at_either_end_count_as_time(tmp_path, tocsin):
    values = np.random.default_rng(0).standard_normal(3600)
    values[:900], values[3000:], values[2000:2030] = np.nan, np.nan, 50 + values[2000:2030]
    rows = (f"{1_800_000_000 + second},{value}\n" for second, value in enumerate(values))
    (tmp_path / "t.csv").write_text("time,a\n" + "".join(rows))
    site = (
        'site = "a"\nsources.s.type = "file"\ndetectors.d = { type = "aca", source = "s", learn ='
        ' "10m" }'
    )
    (tmp_path / "tocsin.toml").write_text(site)
    (tmp_path / "labels.csv").write_text("start,end\n2000,2030\n3300,3400\n")
    (result,) = tocsin("evaluate", "t.csv", "--labels", "labels.csv", "--json", "--delay", 0).events
    assert (result["events"]["found"], result["events"]["missed"]) == (1, 1) and result[
        "blind_s"
    ] >= 599
    (tmp_path / "labels.csv").write_text("start,end\n08:33:20,08:33:50\n")
    assert "need a date" in tocsin("evaluate", "t.csv", "--labels", "labels.csv").refusal


def test_the_area_and_f1_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    truth = rng.random(5000) < 0.2
    scores = np.round(rng.standard_normal(5000) + truth, 1).astype(np.float32)  # with ties
    curve = metrics.roc(scores[truth], scores[~truth])
    assert curve["area"] == pytest.approx(reference.roc_auc_score(truth, scores), abs=1e-5)
    assert np.trapezoid(curve["found"], curve["false"]) == pytest.approx(curve["area"], abs=1e-3)
    assert metrics.pointwise(scores > 1, truth)["f1"] == pytest.approx(
        reference.f1_score(truth, scores > 1), abs=1e-5
    )


def test_a_moment_is_found_if_any_score_in_the_delay_before_it_is():
    ratios = np.array([0, 5, 0, 0, 0, 2], np.float32)
    peaks = metrics._recent_peaks(np.arange(6) * NS, ratios, np.arange(6) > 1, 2 * NS)
    assert peaks.tolist() == [5, 5, 0, 2]


def test_the_intervals():
    assert intervals.of_share(15, 17) == pytest.approx(
        tuple(stats.binomtest(15, 17).proportion_ci())
    )
    assert intervals.of_count(0) == pytest.approx((0, 3.689), abs=1e-3)
    assert intervals.of_median(range(1, 21)) == (6, 15) and intervals.of_median(range(5)) is None
