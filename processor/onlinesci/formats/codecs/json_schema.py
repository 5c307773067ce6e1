"""JSON under the registry's framing. A payload is not validated against its schema."""

import json

from onlinesci.formats.codecs.json import Json
from onlinesci.formats.schemas import json_schema


class JsonSchema(Json):
    schema_type: str | None = "JSON"
    suffix: str | None = "schema.json"

    def schema(self, message: str, version: int | None = None) -> str:
        return json.dumps(json_schema(message, version))
