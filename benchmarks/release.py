"""The last release, so that a benchmark can run it beside this checkout."""

import os
import subprocess
from pathlib import Path

from tests.support import ROOT

RELEASE = "be3c174"
_PACKAGES = ("daemon", "detectors", "drivers")


def release_path(folder: Path) -> str:
    """Extracts the release into `folder`, and gives the PYTHONPATH that runs it."""
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", RELEASE, *_PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return os.pathsep.join(str(folder.resolve() / package) for package in _PACKAGES)
