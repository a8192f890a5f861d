"""Tocsin: alarms from sensor buses, under a stated false-alarm budget.

The command line, the site file and the MQTT topics are the interface. In Python only the names
in `__all__` are public; every module below this one is internal.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
