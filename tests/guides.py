"""Follows a page of the manual as its reader would, and compares what is printed.

| Block | Is |
|---|---|
| `console` | commands after `$ `, each with its output. `tocsin run` goes on in the background |
| a command that ends in `# leave this running` | run in the background too |
| `text` | what that daemon prints next |
| any whose first line is `# Save as FILE` or `# Add to FILE` | written to that file |

In an expected output, `...` stands for any text, and on a line of its own for any lines. Words
must be the same. Numbers need only be near, since they vary with the libraries' versions.
Ids may differ, and `ID` in a command stands for the last id that began a printed line.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
import threading
import time
import tty
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from tests.support import ROOT

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_TIME = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?"
_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"
_PIECE = re.compile(rf"(\.\.\.|{_TIME}|(?<=score ){_NUMBER}|(?<=peak ){_NUMBER}|{_NUMBER}|\s+)")
_ID = r"[0-9a-f]{8}"
_NEAR, _NEAR_S = 0.25, 5.0  # as a share of a number, and for a time


def _near(expected, printed, *, live):
    if re.fullmatch(_TIME, expected):
        apart = datetime.fromisoformat(expected) - datetime.fromisoformat(printed)
        return live or abs(apart.total_seconds()) <= _NEAR_S
    wanted, given = (float(each.replace(",", "")) for each in (expected, printed))
    return abs(wanted - given) <= _NEAR * wanted


def same_line(expected, printed, *, live=False):
    """`live` output has today's times, so only their form is compared."""
    pattern, figures = "", []
    expected, printed = (re.sub(rf"\b{_ID}\b", "ID", each) for each in (expected, printed))
    for piece in _PIECE.split(expected.strip()):
        if piece == "...":
            pattern += ".*"
        elif piece.isspace():
            pattern += r"\s+"
        elif not _PIECE.fullmatch(piece):
            pattern += re.escape(piece)
        elif pattern.endswith((r"score\s+", r"peak\s+")):
            pattern += _NUMBER  # a score leaps from one decision to the next
        else:
            pattern += f"({_TIME if re.fullmatch(_TIME, piece) else _NUMBER})"
            figures.append(piece)
    found = re.fullmatch(pattern, printed.strip())
    return bool(found) and all(
        _near(*pair, live=live) for pair in zip(figures, found.groups(), strict=True)
    )


def same_output(expected, printed, *, live=False):
    """Both are lists of lines."""
    if not expected:
        return not printed
    first, *rest = expected
    if first.strip() == "...":
        return any(same_output(rest, printed[n:], live=live) for n in range(len(printed) + 1))
    return (
        bool(printed)
        and same_line(first, printed[0], live=live)
        and same_output(rest, printed[1:], live=live)
    )


def _lines(text):
    return [line for line in re.sub(r"\x1b\[[\d;]*m", "", text).splitlines() if line.strip()]


class Terminal:
    """A command such as `tocsin run` on a pseudo-terminal, where it prints text instead of JSON."""

    def __init__(self, arguments):
        self._printed, self._expected = b"", []
        master, slave = os.openpty()
        tty.setraw(slave)
        self._process = subprocess.Popen([sys.executable, "-m", "tocsin", *arguments], stdout=slave)
        os.close(slave)
        threading.Thread(target=self._read, args=[master], daemon=True).start()

    def _read(self, master):
        with suppress(OSError), os.fdopen(master, "rb", buffering=0) as screen:
            while data := screen.read(4096):
                self._printed += data

    def wait_for(self, lines, timeout_s=120):
        """A busy machine can put a brief fault between any two lines."""
        self._expected += [each for line in lines if line != "..." for each in ("...", line)]
        deadline = time.monotonic() + timeout_s
        while True:
            printed = _lines(self._printed.decode(errors="replace"))
            if same_output([*self._expected, "..."], printed, live=True):
                return
            running = self._process.poll() is None and time.monotonic() < deadline
            assert running, "\n".join(["expected:", *lines, "printed:", *printed])
            time.sleep(0.05)

    def close(self):
        self._process.kill()
        self._process.wait()


class Reader:
    """`tocsin` and `capsys` are the fixtures of those names."""

    def __init__(self, tocsin, capsys, monkeypatch):
        self._tocsin, self._capsys, self._monkeypatch = tocsin, capsys, monkeypatch
        self.daemon, self._terminals, self._id = None, [], None

    def close(self):
        """Ctrl-C, in each terminal."""
        while self._terminals:
            self._terminals.pop().close()
        self.daemon = None

    def follow(self, name, instead=None, before_text=lambda: None, section=None):
        """`instead` replaces the guide's ports and devices. Returns the text that was followed."""
        text = (ROOT / "docs" / name).read_text()
        if section:
            text = text.split(f"\n## {section}\n")[1].partition("\n## ")[0]
        for old, new in (instead or {}).items():
            assert old in text, old
            text = text.replace(old, new)
        for language, body in _BLOCK.findall(text):
            if file := re.match(r"# (Save as|Add to) (\S+)\n", body):
                assert not re.search(r"://(?!127\.0\.0\.1:)", body), "tests stay on loopback"
                with Path(file[2]).open("w" if file[1] == "Save as" else "a") as written:
                    written.write(body)
            elif language == "console":
                for step in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                    command, *expected = _lines(step)
                    self._run(command, expected)
            elif language == "text":
                before_text()
                self.daemon.wait_for(_lines(body))
        return text

    def _run(self, command, expected):
        words = [self._id if word == "ID" else word for word in shlex.split(command, comments=True)]
        program, *arguments = words
        is_daemon = words[:2] == ["tocsin", "run"]
        if is_daemon or command.endswith("# leave this running"):
            self._terminals.append(terminal := Terminal(arguments))
            self.daemon = terminal if is_daemon else self.daemon
            terminal.wait_for(expected)
            return
        if program == "python":
            runpy.run_path(arguments[0], run_name="__main__")
            out = self._capsys.readouterr().out
        else:
            assert program == "tocsin"
            with self._monkeypatch.context() as patch:
                patch.setattr(sys.stdout, "isatty", lambda: True)
                patch.setenv("COLUMNS", "100")  # or lines would fold as the tester's terminal does
                result = self._tocsin(*arguments)
            assert result.status == 0, (words, result.out, result.err)
            out = result.out
        self._id = [self._id, *re.findall(rf"^ *({_ID}) ", out, re.MULTILINE)][-1]
        assert same_output(expected, _lines(out), live=bool(self.daemon)), "\n".join(
            [shlex.join(words), "expected:", *expected, "printed:", *_lines(out)]
        )
