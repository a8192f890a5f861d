"""The commands in the service's guide, so that the guide is what gets tested."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
GUIDE = ROOT / "docs/guides/running.md"
_BLOCK_OR_HEADING = re.compile(r"^```(\w+)\n(.*?)^```$|^#+ ([^\n]+)$", re.MULTILINE | re.DOTALL)


def block(heading, language="sh"):
    """The one code block in this language under this heading."""
    found, under = [], None
    for kind, code, title in _BLOCK_OR_HEADING.findall(GUIDE.read_text()):
        under = title or under
        if (under, kind) == (heading, language):
            found.append(code)
    assert len(found) == 1, f"{GUIDE.name} has {len(found)} {language} blocks under {heading!r}"
    return found[0]


def preparation():
    """The Debian packages to install, and the commands that follow."""
    apt, _, rest = block("Prepare").partition("\n")
    return apt.removeprefix("apt-get install").split(), rest
