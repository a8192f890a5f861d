"""Run in a fresh process, in a site's folder: prints the kernels that each stage had to get."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from numba.core.dispatcher import Dispatcher

from tocsin.cli.compile import compile_site
from tocsin.live.daemon import Daemon
from tocsin.live.feed import live_pipelines
from tocsin.site.load import load_site
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

got, compile_or_load = [], Dispatcher.compile


def noting(kernel, signature):
    got.append(f"{kernel.py_func.__name__}{signature}")
    return compile_or_load(kernel, signature)


def watch(site):
    """A wide fibre, in every type of sample, with intruders and losses. Returns its alarms."""
    happenings = [Happening("digging", 9, 6, 200), Happening("vehicle", 16, 8, 300)]
    alarms = 0
    for kind in (np.int16, np.float32, np.float64):
        for pipeline in live_pipelines(site):
            layout = pipeline.layout
            scene = Fence(0, happenings, channels=layout.channels, rate_hz=layout.rate_hz)
            for index, block in enumerate(send.scene_blocks(scene, 26, 0, 0.35)):
                samples = np.abs(block.samples).astype(kind)
                if index % 20 == 19:
                    samples = samples.astype(np.result_type(kind, np.float32))
                    samples[1:3, 5:9] = np.nan
                if index != 50:
                    events = pipeline.push(replace(block, samples=samples))
                    alarms += sum(event.type == "alarm" for event in events)
    return alarms


Dispatcher.compile = noting
path, stages = Path("tocsin.toml"), {}
for name, stage in {
    "starting": lambda: Daemon(load_site(path), print),
    "compiling": lambda: compile_site(path),
    "watching": lambda: stages.update(alarms=watch(load_site(path))),
}.items():
    stage()
    stages[name], got[:] = got.copy(), []
print(json.dumps(stages))
