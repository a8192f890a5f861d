"""The mathematics: arrays in, scores out. No I/O, no clock and no site file.

Internal to Tocsin: nothing here is a public interface.
"""

__all__: list[str] = []
