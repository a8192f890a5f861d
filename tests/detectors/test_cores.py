from functools import partial

import pytest

from tocsin_detectors.methods.aca.cores import Lanes


@pytest.mark.parametrize("share", [False, True])
def test_each_lane_does_all_its_tasks_in_order(share):
    lanes, done = Lanes(3), [[], [], []]
    batches = [
        lanes.begin([partial(lane.append, number) for lane in done], share=share)
        for number in range(200)
    ]
    for number, tasks in enumerate(batches):
        lanes.finish(tasks)
        assert all(len(lane) > number for lane in done)
    assert done == [list(range(200))] * 3


def test_an_error_reaches_whoever_waits_for_that_task_and_nobody_else():
    lanes, done = Lanes(2), []
    failing = lanes.begin([lambda: None, lambda: 1 / 0], share=True)
    later = lanes.begin([partial(done.append, lane) for lane in range(2)], share=True)
    lanes.finish(later)
    assert sorted(done) == [0, 1]
    with pytest.raises(ZeroDivisionError):
        lanes.finish(failing)
