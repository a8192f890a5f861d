"""`python -m benchmarks [NAME ...]`: print the tables of docs/figures.md.

All of them take about an hour, and need Mosquitto, Chromium, `taskset` and 8 GB of temporary space.
`$TOCSIN_DATA` names the folder of the real recordings.
"""

import argparse
import importlib
import os

NAMES = [
    "room",
    "fibre",
    "field",
    "start",
    "replay",
    "widths",
    "archive",
    "live",
    "load",
    "widest",
    "split",
    "soak",
    "chaos",
    "week",
    "street",
    "causes",
    "creeping",
    "prediction",
    "nab",
    "year",
]

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed Tocsin has its bytecode
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark named {unknown.pop()}")
    for name in arguments.names or NAMES:
        importlib.import_module(f"benchmarks.{name}").main(arguments.seed)
