"""Compiling a site's kernels, or loading them from numba's cache, before live samples need them.

numba compiles a kernel when it is first called, and again for each new mix of argument types. So a
narrow copy of the detector is taken through all that it can meet, and no list of kernels is kept.
"""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future

import numpy as np
from numpy.typing import DTypeLike

from tocsin.engine.runner import Runner
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.sources.base import Source
from tocsin_drivers.block import Block
from tocsin_drivers.logs import log

_THREAD = "precompiling"
_DECISIONS = 20  # in each part: enough for an alarm to start, and for its cause to be reviewed
_MOST_ROWS = 2**14  # in a block, since a very low band takes minutes of samples to settle
_LOUD = 20.0  # times the quiet level

_precompiled: set[str] = set()


def precompile(source: Source, detectors: Iterable[DetectorSettings]) -> None:
    """A detector without kernels is passed over, and so is the twin of an earlier one."""
    source.compile()
    for settings in detectors:
        if (copy := settings.narrow_copy(source.layout())) and repr(copy) not in _precompiled:
            runner = Runner("precompiling", "precompiling", *copy, silence_s=1.0)
            for block in _made_up_samples(runner):
                runner.push(block)
            runner.lifecycle.resume(runner.lifecycle.checkpoint())
            _precompiled.add(repr(copy))


def precompile_in_background(source: Source, detectors: Iterable[DetectorSettings]) -> Future[None]:
    """On a thread that no stop waits for. After a failure, kernels compile at their first use."""
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def work() -> None:
        try:
            precompile(source, detectors)
        except Exception as error:
            log.warning("cannot compile beforehand", cause=f"{type(error).__name__}: {error}")
        finally:
            done.set_result(None)

    threading.Thread(target=work, name=_THREAD, daemon=True).start()
    return done


def is_precompiling() -> bool:
    return any(thread.name == _THREAD for thread in threading.enumerate())


def _made_up_samples(runner: Runner) -> Iterator[Block]:
    """Quiet to learn from, and then an intruder and lost samples, in each type of sample."""
    rng, timing, layout, row = np.random.default_rng(0), runner.timing, runner.layout, 0
    part_s = timing.warm_up_s + _DECISIONS * timing.period_s

    def part(seconds: float, kind: DTypeLike, middle: float = 1.0) -> Iterator[Block]:
        """`middle` multiplies some channels in the middle."""
        nonlocal row
        end = row + round(seconds * layout.rate_hz) + 1
        while row < end:
            samples = rng.normal(1000, 50, (min(end - row, _MOST_ROWS), layout.channels))
            samples[:, layout.channels * 2 // 5 : layout.channels * 3 // 5 + 1] *= middle
            block = Block(0, row, layout.rate_hz, samples.astype(kind))
            row = block.end_row
            # A live source gives single rows as well as many, and those may take other paths.
            yield from (block.rows(0, 1), block.rows(1, len(samples)))

    runner.learn_rows = None
    yield from part(timing.least_learn_s + part_s, np.int16)
    runner.finish_learning()
    # Doubles come last, since the filters then keep to doubles. Lost rows are always singles.
    for kind in (np.int16, np.float32, np.float64):
        yield from part(part_s, kind)
        yield from part(part_s, kind, _LOUD)
        yield from part(timing.period_s, np.result_type(kind, np.float32), np.nan)
        yield from part(timing.period_s, np.float32, np.nan)
        runner.gap()
