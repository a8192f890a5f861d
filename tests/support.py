"""Helpers that tests of every package share."""

import json
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.events import EVENT, to_json
from tocsin.site.load import parse_site
from tocsin_detectors.decisions import Condition, Decisions
from tocsin_detectors.guarantee.budget import Budget
from tocsin_drivers.block import Block, Layout

ROOT = Path(__file__).parent.parent
YEARLY = Budget(0.001, 365 * 86_400)
MONTHLY = Budget(0.05, 30 * 86_400)


def wait_until(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def seconds(event):
    return datetime.fromisoformat(event["time"]).timestamp()


def checked(event):
    """Every event that a test sees must fit the schema, and have no key that it lacks."""
    if event["type"] not in ("calibration", "evaluation"):
        assert not (typed := EVENT.validate_python(event, strict=True)).model_extra, event
        assert typed.to_dict() == event
    return event


def lines(text):
    return [checked(json.loads(line)) for line in text.splitlines()]


def of_type(events, kind, state=None):
    return [e for e in events if e["type"] == kind and state in (None, e.get("state"))]


def starts(events):
    return of_type(events, "alarm", "start")


def ends(events):
    return of_type(events, "alarm", "end")


def states(events):
    """The states passed through, without repeats."""
    names = [event["state"] for event in of_type(events, "state")]
    return [name for name, before in zip(names, [None, *names], strict=False) if name != before]


def decisions(output):
    return [item.at(i) for item in output if isinstance(item, Decisions) for i in range(len(item))]


def conditions(output):
    return [item for item in output if isinstance(item, Condition)]


def fitted(lifecycle, quiet):
    lifecycle.push(quiet)
    lifecycle.watch(lifecycle.fit())
    return lifecycle


def joined(blocks):
    """Blocks of one stream as one array, with NaN where rows were skipped."""
    first = blocks[0].first_row
    table = np.full((blocks[-1].end_row - first, blocks[0].samples.shape[1]), np.nan)
    for block in blocks:
        table[block.first_row - first : block.end_row - first] = block.samples
    return table


class Rig:
    """The engine with one detector of these settings, and the `events` that it has given."""

    def __init__(self, channels, rate_hz, spacing_m=1.0, **detector):
        document = {
            "site": "test",
            "sources": {"rig": {"type": "file", "rate_hz": rate_hz}},
            "detectors": {"d": {"source": "rig", **detector}},
        }
        layout = Layout(channels, rate_hz, spacing_m=spacing_m)
        self.pipeline = Pipeline(parse_site(document, ROOT), "rig", layout)
        self.runner, self.events = self.pipeline.runners[0], []
        self._rate_hz, self._ledger = rate_hz, Ledger()

    def push(self, row, samples):
        return self.enter(self.pipeline.push(Block(0, row, self._rate_hz, samples)))

    def enter(self, events):
        """Add events of the engine as subscribers get them, and return those."""
        entered = map(self._ledger.enter, events)
        self.events += (told := [checked(json.loads(to_json(e.to_dict()))) for e in entered])
        return told


def engine_events(samples, rate_hz, cuts=(), spacing_m=1.0, **detector):
    """A table, or a list of blocks, through the engine with one detector of these settings."""
    blocks = samples
    if isinstance(samples, np.ndarray):
        edges = sorted({0, *cuts, len(samples)})
        whole = Block(0, 0, rate_hz, samples)
        blocks = [whole.rows(a, b) for a, b in pairwise(edges)]
    rig = Rig(blocks[0].samples.shape[1], rate_hz, spacing_m, **detector)
    events = [event for block in blocks for event in rig.pipeline.push(block)]
    return rig.enter(events + rig.pipeline.finish())


def write_file_site(folder, rate_hz, settings):
    """A site `lab`, whose detector `d` has these settings and reads tables as the source `rig`."""

    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    site = {"site": "lab", "state_dir": "state"}
    site["sources"] = {"rig": {"type": "file", "rate_hz": rate_hz}}
    site["detectors"] = {"d": {"source": "rig", **settings}}
    (folder / "tocsin.toml").write_text("\n".join(f"{k} = {toml(v)}" for k, v in site.items()))
