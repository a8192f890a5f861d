"""The transition table's invariants. The contract checks them on every kind of detector."""

import numpy as np
import pytest

from tests.support import YEARLY, fitted
from tocsin_detectors.decisions import Decisions
from tocsin_detectors.lifecycle import TRANSITIONS, Lifecycle, Phase, Trigger
from tocsin_detectors.methods.fusion.detector import Fusion

STEPS = [(p, t, *after) for p, row in TRANSITIONS.items() for t, after in row.items()]


def test_only_a_decision_leads_to_clear():
    assert [(phase, trigger) for phase, trigger, _, state in STEPS if state == "clear"] == [
        (Phase.WATCHING, Trigger.QUIET_DECISION)
    ]


@pytest.mark.parametrize("phase", Phase)
def test_every_phase_faults_without_input_and_can_come_to_watch(phase):
    assert TRANSITIONS[phase][Trigger.INPUT_STOPPED][1] == "fault"
    assert TRANSITIONS[phase][Trigger.CALIBRATED][0] is Phase.WATCHING


def test_a_blocks_decisions_travel_as_a_few_arrays():
    noise = np.random.default_rng(0).standard_normal((30_000, 2))
    output = fitted(Lifecycle(Fusion(2, 100), YEARLY), noise[:20_000]).push(noise[20_000:])
    assert all(isinstance(item, Decisions) for item in output)
    assert sum(map(len, output)) == 1250 and len(output) <= 2
