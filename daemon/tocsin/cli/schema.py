"""`tocsin schema`."""

import json

from tocsin.schemas.events import events_schema
from tocsin.schemas.site import site_schema


def schema(which: str) -> None:
    print(json.dumps(site_schema() if which == "site" else events_schema(), indent=1))
