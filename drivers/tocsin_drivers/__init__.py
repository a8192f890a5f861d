"""The outside world: buses, wire formats, recordings and simulators. Bytes in, blocks out.

Internal to Tocsin: nothing here is a public interface.
"""

__all__: list[str] = []
