"""A whole live source, as another package would add it: a generator of seeded noise."""

import time

import numpy as np

from tocsin.plugin import Block, Layout, Source


class NoiseLink:
    def __init__(self, layout, spike_row):
        self.layout, self.spike_row = layout, spike_row

    def open(self):
        self.origin_ns, self.row, self.rng = time.time_ns(), 0, np.random.default_rng(0)

    def read(self):
        """It may block for a quarter of a second, and raises if the connection is lost."""
        time.sleep(50 / self.layout.rate_hz)
        samples = self.rng.standard_normal((50, self.layout.channels))
        if self.row == self.spike_row:
            samples[0, 1] = 100
        self.row += 50
        return [Block(self.origin_ns, self.row - 50, self.layout.rate_hz, samples)]

    def flush(self):
        return []

    def close(self):
        pass


class NoiseSource(Source):
    spike_row: int = -1

    def layout(self, recording=None):
        return Layout(channels=3, rate_hz=1000.0)

    def describe(self):
        return "simulated noise"

    def link(self, counts, cadence):
        return NoiseLink(self.layout(), self.spike_row)
