"""The ways in which a message can be written, a file each."""

from onlinesci.errors import InputError, shown
from onlinesci.formats.codecs.avro import Avro
from onlinesci.formats.codecs.base import Codec
from onlinesci.formats.codecs.json import Json
from onlinesci.formats.codecs.json_schema import JsonSchema
from onlinesci.formats.codecs.protobuf import Protobuf

CODECS: dict[str, Codec] = {
    "json": Json(),
    "json_schema": JsonSchema(),
    "avro": Avro(),
    "protobuf": Protobuf(),
}
"""By their names in `format.output`."""


def output_codec(name: str) -> Codec:
    if name not in CODECS:
        raise InputError(f"format.output is {shown(name)}; choose from {', '.join(CODECS)}")
    return CODECS[name]
