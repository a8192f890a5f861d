"""Telling the command line that the loops are being compiled. It needs no numba to listen."""

from collections.abc import Callable

# Each is called with the share of the steps that have been translated so far.
listeners: list[Callable[[float], None]] = []
