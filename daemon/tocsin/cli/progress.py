"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINE_S = 10.0  # between lines when there is no terminal, so that a log is not flooded


@contextmanager
def progress(doing: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show progress as a bar on a terminal, and otherwise as an occasional line.

    It yields a function to call with each further amount that is done.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True, soft_wrap=True)
        with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
            task = bar.add_task(doing, total=total)
            yield lambda amount: bar.advance(task, amount)
        return

    done, due = 0.0, time.monotonic() + _LINE_S

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_S
            print(f"{doing}: {min(done / total, 1):.0%}", file=sys.stderr)

    yield advance
