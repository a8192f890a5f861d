"""A command's result for one detector: as labelled lines, or as JSON."""

from tocsin.engine.runner import Runner
from tocsin.events import SCHEMA, Payload


def result_envelope(kind: str, site: str, detector: str) -> Payload:
    """The keys that begin a command's JSON result for one detector."""
    return {"schema": SCHEMA, "type": kind, "site": site, "detector": detector}


def print_section(runner: Runner, lines: list[tuple[str, str]]) -> None:
    """Print a detector's heading, and labelled lines under it."""
    print(f"{runner.name} ({runner.settings.type} on {runner.settings.source})")
    width = max([15, *(len(label) for label, _ in lines)])  # a label may hold a channel's name
    for label, text in lines:
        print(f"  {label:{width}} {text}")
