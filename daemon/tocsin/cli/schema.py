"""`tocsin schema`."""

import json

from tocsin.errors import UsageError
from tocsin.schemas.events import events_schema
from tocsin.schemas.site import site_schema
from tocsin.site.values import SettingError


def schema(which: str) -> None:
    try:
        print(json.dumps(site_schema() if which == "site" else events_schema(), indent=1))
    except SettingError as error:  # another package's kind cannot be loaded
        raise UsageError(str(error)) from None
