"""The recipe of `docs/messages.md`, with only its addresses and passwords changed."""

import json
import re
import tomllib
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
_RECIPE = _PAGE.partition("\n## Kafka Connect\n")[2].partition("\n## ")[0]


def _blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", _RECIPE, flags=re.DOTALL)


(TABLE,) = _blocks("sql")
(WORKER,) = map(tomllib.loads, _blocks("toml"))
_SOURCE, _SINK, _AVRO = map(json.loads, _blocks("json"))


def _changed(settings, changes):
    assert changes.keys() <= settings.keys()
    return settings | changes


def source(postgres):
    here = {"hostname": "127.0.0.1", "port": postgres.port, "password": postgres.password}
    return _changed(_SOURCE["config"], {f"database.{key}": value for key, value in here.items()})


def another_source(postgres, prefix, *tables):
    """Each source on a server needs a slot of its own."""
    names = dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), prefix)
    return (
        source(postgres) | names | {"table.include.list": ",".join(f"public.{t}" for t in tables)}
    )


def sink(postgres):
    url = _SINK["config"]["connection.url"].replace("postgres:5432", f"127.0.0.1:{postgres.port}")
    here = {"connection.url": url, "connection.password": postgres.password}
    return _changed(_SINK["config"], here)


def avro_converters(apicurio, source=False):
    value = _changed(_AVRO, {"value.converter.apicurio.registry.url": apicurio.own_url})
    if source:
        value["value.converter.apicurio.registry.auto-register"] = "true"
    return value | {name.replace("value.", "key.", 1): it for name, it in value.items()}
