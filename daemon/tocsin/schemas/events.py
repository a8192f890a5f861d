"""The events' schema, from their types in `tocsin.events`."""

from typing import Any

from tocsin.events import EVENT
from tocsin.schemas.site import Plain


class _AsPublished(Plain):
    """Marks `schema` and `type` as required.

    They have defaults in Python, but every published event has them.
    """

    def field_is_required(self, field: Any, total: bool) -> bool:
        constant = field["schema"].get("default") is not None
        return constant or super().field_is_required(field, total)


def events_schema() -> dict[str, Any]:
    schema = EVENT.json_schema(schema_generator=_AsPublished)
    del schema["discriminator"]  # which is OpenAPI's, and not JSON Schema's
    return {"$schema": Plain.schema_dialect, "title": "Tocsin event", **schema}
