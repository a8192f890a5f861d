"""The mathematics of detection: arrays in, scores out. No I/O, no clock and no site file.

`lifecycle` runs any detector, and `protocols` says what a detector supplies to it. The methods
themselves are under `methods`. All of this is internal; other packages use `tocsin.plugin`.
"""

__all__: list[str] = []
