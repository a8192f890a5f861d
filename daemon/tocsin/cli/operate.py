"""The commands that give the running daemon an order."""

from pathlib import Path

from tocsin.events import to_json
from tocsin.operation.control import ask
from tocsin.site.load import load_site


def operate(config: Path, as_json: bool, action: str, **keys: object) -> None:
    """The daemon checks the keys, as it does at every door."""
    given = {key: value for key, value in keys.items() if value is not None}
    answer = ask(load_site(config).state_dir, {"action": action, **given})
    if not as_json:
        print(answer["text"])
    for event in answer["actions"] if as_json else ():
        print(to_json(event))
