"""Plain JSON, which has no schema and no framing."""

import json
import re
from typing import Any

import msgspec

from onlinesci import limits
from onlinesci.errors import UnusableError
from onlinesci.formats.codecs.base import Read, Write, too_deep

_STRINGS_AND_BRACKETS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[\[\]{}]', re.DOTALL)


class Json:
    schema_type: str | None = None
    suffix: str | None = None

    def reader(self, schema: str, references: dict[str, str]) -> Read:
        return parse_json

    def schema(self, message: str, version: int | None = None) -> str:
        return ""

    def writer(self, message: str, version: int | None = None) -> Write:
        return msgspec.json.Encoder().encode


def may_nest_deeply(data: bytes) -> bool:
    return data.count(b"{") + data.count(b"[") > limits.NESTING


def parse_json(data: bytes) -> Any:
    if may_nest_deeply(data):
        depth = 0
        for token in _STRINGS_AND_BRACKETS.finditer(data):
            first = data[token.start()]
            depth += (first in b"[{") - (first in b"]}")
            if depth > limits.NESTING:
                raise too_deep()
    try:
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeError) as error:
        try:
            # Python's producers write NaN, and some on Windows a byte-order mark.
            return json.loads(data.decode("utf-8-sig"))
        except ValueError:
            raise UnusableError("malformed", str(error)) from None
