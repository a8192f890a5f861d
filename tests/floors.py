"""`python tests/floors.py`: the lowest versions that pyproject.toml allows, as pip constraints."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    extras = [each for extra in project["optional-dependencies"].values() for each in extra]
    for requirement in project["dependencies"] + extras:
        if floor := re.match(r"([\w.-]+)[>=]=([\d.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")
