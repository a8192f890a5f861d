"""The commands on the install page, so that the page is what gets tested."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
_BLOCK_OR_HEADING = re.compile(r"^```(\w+)\n(.*?)^```$|^#+ ([^\n]+)$", re.MULTILINE | re.DOTALL)


def block(heading, language="sh"):
    """The one code block in this language under this heading."""
    found, under = [], None
    for kind, code, title in _BLOCK_OR_HEADING.findall((ROOT / "docs/install.md").read_text()):
        under = title or under
        if (under, kind) == (heading, language):
            found.append(code)
    assert len(found) == 1, f"docs/install.md has {len(found)} {language} blocks under {heading!r}"
    return found[0]


def preparation():
    """The Debian packages to install, and the commands that follow."""
    apt, _, rest = block("Prepare").partition("\n")
    return apt.removeprefix("apt-get install").split(), rest
