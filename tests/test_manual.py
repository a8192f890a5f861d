"""The manual's commands and examples work, and its links, references and schemas are current."""

import json
import re
import shlex
import shutil
import tomllib
from typing import get_args

import jsonschema
import pytest

from docs import references
from tests.support import ROOT, of_type, starts
from tocsin.events import Cause, EndReason, Event, StateName
from tocsin.site.detectors import DETECTORS
from tocsin.site.sources import SOURCES

EXAMPLES = sorted((ROOT / "config").glob("*.toml"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def validator(name):
    schema = json.loads((ROOT / f"schemas/{name}.json").read_text())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def as_json(toml):
    return json.loads(json.dumps(tomllib.loads(toml), default=str))


def run_all(tocsin, commands):
    """Each must succeed, and each replay must alarm."""
    for command in commands:
        result = tocsin(*shlex.split(command, comments=True))
        assert result.status == 0, (command, result.err)
        if command.startswith("replay"):
            assert starts(result.events), command
            for event in of_type(result.events, "alarm")[:3] + result.events[-2:]:
                validator("events").validate(event)


@pytest.mark.slow
def test_the_readmes_commands(tocsin):
    text = (ROOT / "README.md").read_text()
    commands = re.findall(r"^tocsin (.*)", text, re.MULTILINE)
    assert len(commands) > 4
    run_all(tocsin, commands)
    for target in re.findall(r"^make ([\w-]+)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_does_what_its_comments_say(tocsin, tmp_path, path):
    (tmp_path / "config").mkdir()
    shutil.copy(path, tmp_path / "config")
    validator("site").validate(as_json(path.read_text()))
    commands = re.findall(r"^# +tocsin ((?!run|.*--to ).*)", path.read_text(), re.MULTILINE)
    run_all(tocsin, [f"check -c config/{path.name}", *commands])


@pytest.mark.parametrize("name", ["site", "events"])
def test_the_schemas_are_current(tocsin, name):
    assert tocsin("schema", name).out == (ROOT / f"schemas/{name}.json").read_text(), "make schemas"


def test_the_site_schema_takes_the_template_and_finds_mistakes():
    template = (ROOT / "daemon/tocsin/site/template.toml").read_text()
    whole = re.sub(r"^# (\[|\w+ = )", r"\1", template, flags=re.MULTILINE)
    validator("site").validate(as_json(whole))
    for old, new in (("bands_hz", "band_hz"), ('"10m"', "600"), ('"aca"', '"acca"')):
        assert not validator("site").is_valid(as_json(template.replace(old, new)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
        ]


def test_the_code_names_only_pages_that_exist():
    folders = ("daemon", "detectors", "drivers", "config", "systemd", "tests", "benchmarks", ".ci")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    named = {
        (str(path.relative_to(ROOT)), page.decode())
        for path in [ROOT / "Makefile", ROOT / "pyproject.toml", *files]
        if not {"__pycache__", "stored", "released"} & set(path.relative_to(ROOT).parts)
        for page in re.findall(rb"\bdocs/[\w/-]+\.md", path.read_bytes())
    }
    assert len(named) > 20 and not sorted(each for each in named if not (ROOT / each[1]).exists())


@pytest.mark.parametrize("page", references.PAGES, ids=lambda page: page.name)
def test_the_references_are_current(page):
    assert references.PART.search(page.read_text())
    assert page.read_text() == references.current(page), "make references"


@pytest.mark.parametrize(("name", "page"), [("site", "keys"), ("events", "events")])
def test_the_references_name_every_key(tocsin, name, page):
    text, schema = (ROOT / f"docs/{page}.md").read_text(), json.loads(tocsin("schema", name).out)
    # These are written as text in a site file, so their parts are no keys.
    parts = [part for key, part in schema["$defs"].items() if key not in ("Length", "Schedule")]
    keys = {key for part in [schema, *parts] for key in part.get("properties", ())}
    if name == "site":
        keys |= {*SOURCES, *DETECTORS}
    else:
        keys |= {*get_args(Cause), *get_args(EndReason), *get_args(StateName)}
        keys |= {kind.model_fields["type"].default for kind in get_args(Event)}
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    assert len(keys) > 100 and not keys - named


@pytest.mark.parametrize("page", ["inputs", "files", "areas", "outputs"])
def test_the_examples_fit_the_schema(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in map(as_json, examples):
        site = {"site": "a", "sources": {"s": {"type": "file"}}} | example
        detectors = {"d": {"type": "aca", "source": next(iter(site["sources"]))}}
        validator("site").validate({"detectors": detectors} | site)


def test_the_readmes_figures_are_the_scoreboards():
    lines = (ROOT / "docs/figures.md").read_text().splitlines()

    def row(name):
        """Its events, and those caught and the false alarms, each for Tocsin and for its peer."""
        (cells,) = (line.split(" | ") for line in lines if line.startswith(f"| {name}: "))
        return cells[2], *re.findall(r"\d+", cells[3]), *re.findall(r"\d+", cells[6])[:2]

    office, digs = row("`pir-office`"), row("`das-street` with simulated digs")
    street, tremor = row("`das-street`, as recorded"), row("`seismic-day`")
    assert office[3:] == ("0", "0") and tremor[:3] == ("1", "1", "1")
    for claim in (
        f"hears {office[1]} of {office[0]} minutes, with no false alarm | hears {office[2]}, with",
        f"finds {digs[1]} of {digs[0]}, and raises {street[3]} alarm",
        f"finds {digs[2]}, and raises {street[4]} |",
        f"and raises {tremor[3]} other alarms | finds it, and raises {tremor[4]} |",
    ):
        assert claim in (ROOT / "README.md").read_text()


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(([^)#]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {str(page.relative_to(ROOT)) for page in PAGES[1:]}


def test_the_symptoms_are_in_the_products_own_words():
    text = (ROOT / "docs/troubleshooting.md").read_text()
    tables = re.findall(r"^\| It says .*?\n\n", text, re.MULTILINE | re.DOTALL)
    cells = re.findall(r"^\| (`[^|]*)\|", "".join(tables), re.MULTILINE)
    files = [
        path for part in ("daemon", "detectors", "drivers") for path in (ROOT / part).rglob("*.py")
    ]
    source = "".join(path.read_text() for path in files)
    quoted = re.findall(r"`([^`]+)`", "".join(cells))
    assert len(quoted) > 15 and not [words for words in quoted if words not in source]
