"""The kind of table that a file holds, from its content and never from its name."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice, takewhile
from pathlib import Path

from onlinesci.config import Config
from onlinesci.errors import InputError, require, shown
from onlinesci.formats.tables.columns import wanted_names
from onlinesci.formats.tables.delimited import Delimited
from onlinesci.formats.tables.jsonlines import REMARKS, JsonLines
from onlinesci.formats.tables.source import FRAME_ROAD, Source
from onlinesci.formats.tables.table import Table
from onlinesci.formats.tables.text import BLANKS
from onlinesci.formats.tables.workbook import write_sheet


@contextmanager
def open_table(path: Path, configs: list[Config]) -> Iterator[Table]:
    """An `InputError` that arises while the table is open gets the file's name."""
    try:
        with ExitStack() as cleanup:
            yield _table(Source(path, _agreed(configs, "encoding"), cleanup), configs, cleanup)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(source: Source, configs: list[Config], cleanup: ExitStack) -> Table:
    if source.is_parquet:
        require("Parquet", "pyarrow")
        from onlinesci.formats.tables.parquet import Parquet  # pyarrow is slow to import

        return Parquet(source)
    wanted = [name for config in configs for name in wanted_names(config)]
    delimiter = _agreed(configs, "delimiter")
    if source.is_zip:
        sheet, decimal = _agreed(configs, "sheet"), _agreed(configs, "decimal")
        write_sheet(source.path, text := source.scratch(), sheet, wanted[0], decimal or ".")
        source, delimiter = Source(text, "utf-8", cleanup), ","
    first = takewhile(lambda line: line[2].characters_before < 2**20, source.lines())
    lines = [text for _, text, _ in islice(first, 1000)]
    if not (head := "\n".join(lines)).strip(BLANKS):
        raise InputError("the file is empty")
    if len(re.findall("[\x01-\x08\x0e-\x19]", head)) > len(head) // 50:
        raise InputError(f"this is no table of a known kind: it holds binary data. {FRAME_ROAD}")
    start = "\n".join(line for line in lines if not line.lstrip().startswith(REMARKS)).lstrip()
    if re.match(r"\[\s*[{\]]|\{[ \t]*\n", start):
        advice = "write one object a line (`jq -c '.[]'` does that for an array)"
        raise InputError(f"this is one JSON document, not JSON Lines: {advice}. {FRAME_ROAD}")
    if re.match(r'\{\s*["}]', start):
        return JsonLines(source)
    return Delimited(source, lines, wanted, delimiter)


def _agreed(configs: list[Config], key: str) -> str | None:
    """A fact about the file, which any of the configurations may give."""
    given: set[str] = {getattr(config.table, key) for config in configs} - {None}
    if len(given) > 1:
        listed = " and ".join(sorted(map(shown, given)))
        raise InputError(f"the configurations give table.{key} as {listed}: make them agree")
    return next(iter(given), None)
