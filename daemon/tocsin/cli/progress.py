"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from tocsin_detectors.methods.aca.progress import listeners

_LINE_S = 10.0  # between lines when there is no terminal, so that a log is not flooded
_COMPILING = "Compiling the fibre's loops, only this once"

_Show = Callable[[str, float], None]  # what is being done, and how much of it


@contextmanager
def progress(doing: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show progress as a bar on a terminal, and otherwise as an occasional line.

    It yields a function to call with each further amount that is done. While the work waits for
    the compiler, that is shown instead.
    """
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        show(doing, min(done / total, 1))

    with _bar(doing) if sys.stderr.isatty() else nullcontext(_lines()) as show:
        listeners.append(partial(show, _COMPILING))
        try:
            yield advance
        finally:
            listeners.pop()


@contextmanager
def _bar(doing: str) -> Iterator[_Show]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(doing, total=1)
        yield lambda doing, share: bar.update(task, description=doing, completed=share)


def _lines() -> _Show:
    """Compiling is told at once, since a short recording would otherwise seem to hang."""
    due, told = time.monotonic() + _LINE_S, False

    def show(doing: str, share: float) -> None:
        nonlocal due, told
        if time.monotonic() >= due or (doing == _COMPILING and not told):
            due, told = time.monotonic() + _LINE_S, told or doing == _COMPILING
            print(f"{doing}: {share:.0%}", file=sys.stderr)

    return show
