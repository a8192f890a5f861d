"""The quick part of the false-alarm benchmarks: the same backgrounds, for a shorter time."""

import pytest

from benchmarks import fibre, field, room
from benchmarks.common import MOST

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", room.BACKGROUNDS)
def test_the_room_keeps_its_budget_or_says_that_it_cannot(name):
    outcome = room.run(room.BACKGROUNDS[name], seed=0, learn_min=10, run_min=30, walks=False)
    tocsin = outcome.tocsin
    assert (tocsin.promised if "impulses" in name else len(tocsin.starts)) <= MOST
    assert tocsin.decisions >= 0.99 * 30 * 60 * 12.5


@pytest.mark.parametrize("name", ["shared noise at 0.3", "level wandering by 10%"])
def test_ordinary_noise_breaks_the_papers_budget(name):
    outcome = room.run(room.BACKGROUNDS[name], seed=0, learn_min=10, run_min=120, walks=False)
    assert len(outcome.paper.starts) > MOST >= len(outcome.tocsin.starts)


def test_the_budget_is_not_bought_with_deafness():
    outcome = room.run(room.Background(), seed=0, learn_min=60, run_min=40, walks=True)
    assert room.threshold_ratio(outcome) <= 1.25
    assert room.walks_found(outcome.tocsin.starts) >= 0.95 * 40
    assert not outcome.half_volt.starts


def test_a_wandering_level_still_leaves_most_faint_walks_audible():
    outcome = room.run(room.Background(wander=0.1), seed=0, learn_min=40, run_min=20, walks=True)
    assert room.walks_found(outcome.tocsin.starts) == len(outcome.tocsin.starts) > 10


@pytest.mark.parametrize("name", fibre.BACKGROUNDS)
def test_the_fibre_keeps_its_budget_or_says_that_it_cannot(name):
    _, tocsin, _ = fibre.run(fibre.BACKGROUNDS[name], seed=0, learn_s=60, run_s=300, events=False)
    assert (tocsin.promised if "impulses" in name else len(tocsin.starts)) <= MOST


@pytest.mark.parametrize("case", field.CASES, ids=lambda case: case[0])
def test_the_simulated_table_is_within_alpha_and_beta(case):
    false, missed = field.errors(*case[:3], seed=0, rounds=4)
    assert false <= 0.2 and missed <= 0.1
