"""`python tests/floors.py`: constraints.txt, with the lowest versions that are declared."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The pinned versions of these do not go with the lowest of the others, so pip chooses them.
UNPINNED = {"llvmlite", "multidict", "pydantic-core"}


def name_in(requirement):
    return re.match(r"[\w.-]*", requirement)[0].lower().replace("_", "-")


def main():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for extra in project["optional-dependencies"].values() for each in extra]
    pins = {name_in(line): line for line in (ROOT / "constraints.txt").read_text().splitlines()}
    for requirement in project["dependencies"] + extras:
        if floor := re.match(r"([\w.-]+)>=([\d.]+)", requirement):
            pins[name_in(requirement)] = f"{floor[1]}=={floor[2]}"
    print(*(line for name, line in pins.items() if name and name not in UNPINNED), sep="\n")


if __name__ == "__main__":
    main()
