"""`python docs/references.py`: fill in the parts of the references that are made from the code.

Such a part begins with a comment like `<!-- keys: Mqtt -->`, which names the classes whose own
fields it lists, and ends with `<!-- end -->`. A field's text is the docstring under it. A field
that has none must be named in the text of another.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import tocsin.site.load  # noqa: F401  (it defines every table's class)
from tocsin.cli.main import app
from tocsin.events.base import Part
from tocsin.site.values import Address, Length, Settings
from tocsin_detectors.formatting import duration

PAGES = [Path(__file__).with_name(f"{name}.md") for name in ("keys", "events", "commands")]
PART = re.compile(r"(<!-- (keys|fields|commands):?(.*) -->\n)(?s:.*?)(<!-- end -->)")
# The page tells of these once: as a table of their own, or as what every event or command has.
_TABLES = {"mqtt", "web", "notify", "receivers", "captures", "archive"}
_TOLD_ONCE = {*_TABLES, "sources", "detectors", "areas", "type", "detector", "source", "area"}
_COMMON_OPTIONS = {"--config", "--json", "--reason"}


def descendants(base: type[BaseModel]) -> dict[str, type[BaseModel]]:
    """Tocsin's own classes under this one, by name."""
    found = {base.__name__: base} if base.__module__.startswith("tocsin.") else {}
    for each in base.__subclasses__():
        found |= descendants(each)
    return found


def _described(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo, str, str]]:
    """The key, field, annotation and text of each field that this class itself describes."""
    (definition,) = ast.parse(inspect.getsource(model)).body
    assert isinstance(definition, ast.ClassDef)
    bare, texts = set(), ""
    for line, following in pairwise([*definition.body, None]):
        if not isinstance(line, ast.AnnAssign):
            continue
        name = ast.unparse(line.target)
        if (field := model.model_fields.get(name)) is None or field.exclude:
            continue
        if isinstance(following, ast.Expr):
            text = " ".join(ast.literal_eval(following.value).split())
            texts += text
            yield field.alias or name, field, ast.unparse(line.annotation), text
        else:
            bare.add(field.alias or name)
    if missing := {key for key in bare - _TOLD_ONCE if f"`{key}`" not in texts}:
        raise ValueError(f"{model.__name__} has no docstring for {sorted(missing)}")


def _default(field: FieldInfo, annotation: str) -> str:
    """As a site file would state it. Where it depends on other things, the text tells it."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), [], {}):
        return ""
    if annotation in ("Duration", "Delay"):
        value = duration(value).replace(" ", "").replace("min", "m")
    elif annotation == "Size":
        value = f"{value / 1e9:g}GB"
    elif isinstance(value, Address):
        value = str(value)
    elif isinstance(value, Length):
        value = value.samples
    text = f"{value:g}" if isinstance(value, float) else json.dumps(value)
    return "`" + re.sub(r'"(\w+)":', r"\1 =", text) + "`"


def _keys(names: list[str]) -> Iterator[str]:
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for name in names:
        for key, field, annotation, text in _described(descendants(Settings)[name]):
            yield f"| `{key}` | {_default(field, annotation)} | {text} |"


def _fields(names: list[str]) -> Iterator[str]:
    for name in names:
        for key, _, _, text in _described(descendants(Part)[name]):
            yield f"- `{key}`: {text}"


def _commands(group: Any, before: str = "") -> Iterator[str]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{name} ")
            continue
        usage, options = [before + name], []
        for each in command.params:
            if each.param_type_name == "argument":
                word = (each.metavar or each.name.upper()).strip()
                usage.append(word if each.required or word[0] == "[" else f"[{word}]")
            elif each.required:
                usage.append(f"{each.opts[0]} {each.metavar}")
            elif each.opts[0] not in _COMMON_OPTIONS:
                options.append(f"`{each.opts[0]}`")
        more = f" Options: {', '.join(options)}." if options else ""
        yield f"- **`{' '.join(usage)}`** {' '.join(command.help.split())}{more}"


def _filled(part: re.Match[str]) -> str:
    if part[2] == "commands":
        lines = _commands(typer.main.get_command(app))
    else:
        lines = (_keys if part[2] == "keys" else _fields)(part[3].split())
    return part[1] + "".join(f"{line}\n" for line in lines) + part[4]


def current(page: Path) -> str:
    """The page's text, with its generated parts as the code now gives them."""
    return PART.sub(_filled, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page))
