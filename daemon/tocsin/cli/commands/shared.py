"""Options that several groups of commands have."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Option("--config", "-c", metavar="SITE", help="The site file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines on a terminal too.")]
Scores = Annotated[bool, typer.Option("--scores", help="Print scores as well.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Print the statistics as well.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts as well.")
]
JsonResults = Annotated[bool, typer.Option("--json", help="Print the results as JSON Lines.")]
FILES = "Recordings or folders. Write SOURCE=FILE where a file could belong to several sources."
DEFAULT_SITE = Path("tocsin.toml")
