"""The kind of table that a file holds, from its content and never from its name."""

import re
from collections.abc import Sequence

from onlinesci.errors import InputError
from onlinesci.formats.tables.delimited import Delimited
from onlinesci.formats.tables.jsonlines import REMARKS, JsonLines
from onlinesci.formats.tables.source import Source
from onlinesci.formats.tables.table import Table
from onlinesci.formats.tables.text import BLANKS

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 1024 * 1024
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")


def open_table(source: Source, wanted: Sequence[str], delimiter: str | None) -> Table:
    """`wanted` holds the names that may be in the header, and tells it from the rows above it."""
    if source.is_parquet:
        from onlinesci.formats.tables.parquet import Parquet  # pyarrow is slow to import

        return Parquet(source)
    head = _head(source)
    if not head.strip(BLANKS):
        raise InputError("the file is empty")
    if len(_CONTROL.findall(head)) > len(head) // 50:
        raise InputError("this is not CSV, TSV, JSON Lines or Parquet: it holds binary data")
    lines = head.split("\n")[:_HEAD_LINES]
    start = "\n".join(line for line in lines if not line.lstrip().startswith(REMARKS)).lstrip()
    if re.match(r"\[\s*[{\]]|\{[ \t]*\n", start):
        raise InputError(
            "this is one JSON document, not JSON Lines: write one object a line "
            "(`jq -c '.[]'` does that for an array)"
        )
    if re.match(r'\{\s*["}]', start):
        return JsonLines(source)
    return Delimited(source, lines, wanted, delimiter)


def _head(source: Source) -> str:
    head = ""
    for block in source.blocks():
        head += block.text
        if block.first_line + block.lines > _HEAD_LINES or len(head) > _HEAD_CHARACTERS:
            break
    return head[:_HEAD_CHARACTERS]
