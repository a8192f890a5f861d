"""Tocsin: alarms from sensor buses, under a stated false-alarm budget.

The names in `__all__` are the Python interface, which docs/python.md explains. `tocsin.plugin`
is for adding a detector or a source. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tocsin.api.detectors import Aca, Divergence, Entropy, Fusion, Markov, Prediction
    from tocsin.api.replay import replay
    from tocsin.api.subscribe import subscribe
    from tocsin.errors import UsageError
    from tocsin.events import (
        Activity,
        Adaptation,
        Alarm,
        Area,
        Event,
        Health,
        Incident,
        Score,
        State,
    )

__version__ = "0.3.0"
__all__ = [
    "Aca",
    "Activity",
    "Adaptation",
    "Alarm",
    "Area",
    "Divergence",
    "Entropy",
    "Event",
    "Fusion",
    "Health",
    "Incident",
    "Markov",
    "Prediction",
    "Score",
    "State",
    "UsageError",
    "__version__",
    "replay",
    "subscribe",
]

# Each name is imported when it is first used, so that `import tocsin` costs next to nothing.
_MODULES = {
    "api.detectors": ("Aca", "Divergence", "Entropy", "Fusion", "Markov", "Prediction"),
    "api.replay": ("replay",),
    "api.subscribe": ("subscribe",),
    "errors": ("UsageError",),
    "events": (
        "Activity",
        "Adaptation",
        "Alarm",
        "Area",
        "Event",
        "Health",
        "Incident",
        "Score",
        "State",
    ),
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"tocsin.{module}"), name)
        raise AttributeError(f"module 'tocsin' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
