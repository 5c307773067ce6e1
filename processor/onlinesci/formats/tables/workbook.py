"""A sheet of an Excel workbook as CSV, so that titles, units and totals are passed over alike."""

import csv
import re
import zipfile
import zlib
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from onlinesci import limits
from onlinesci.errors import InputError, shown
from onlinesci.formats.tables.table import spelling

_PLACE = re.compile(
    rb"""\sr=["']([A-Z]{1,9})(\d{1,12})["'][^>/]*>"""
)  # of a cell that is not empty


def write_sheet(workbook: Path, target: Path, name: str | None, label: str, mark: str) -> None:
    """The named sheet, or else the one with the label's column. A row becomes one line."""
    try:
        _check_size(workbook)
        with workbook.open("rb") as file, target.open("w", encoding="utf-8", newline="") as text:
            book = CalamineWorkbook.from_filelike(file)
            sheets, get = book.sheet_names, book.get_sheet_by_name
            found = [s for s in sheets if (s == name if name else _has(get(s), spelling(label)))]
            if len(found) > 1 or (name and not found):
                listed = ", ".join(map(shown, found or sheets))
                raise InputError(f"set table.sheet to one of the workbook's sheets: {listed}")
            sheet = get((found or sheets)[0])
            rows = sheet.iter_rows() if sheet.height else ()
            csv.writer(text).writerows([_text(cell, mark) for cell in row] for row in rows)
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, IndexError) as error:
        what = "a damaged Excel workbook (xlsx), or a zip archive, which must be unpacked"
        raise InputError(f"this is {what} ({error})") from None


def _check_size(workbook: Path) -> None:
    """A sheet is held in memory whole, with room for every cell up to its furthest one."""
    with zipfile.ZipFile(workbook) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        if sum(part.file_size for part in parts) > limits.WORKBOOK_BYTES:
            limit = f"the limit of {limits.WORKBOOK_BYTES >> 20} MiB"
            raise InputError(f"the workbook unpacks to more than {limit}: save it as CSV")
        for part in parts:
            text, rows, columns = archive.read(part), 0, {b"A"}
            for at in range(0, len(text), 2**20):
                if places := _PLACE.findall(text, at, at + 2**20 + 1000):
                    letters, numbers = zip(*places, strict=True)
                    rows, columns = max(rows, *map(int, set(numbers))), columns.union(letters)
            width = max(sum((c - 64) * 26**n for n, c in enumerate(x[::-1])) for x in columns)
            if rows * width > limits.WORKBOOK_CELLS:
                limit = f"the limit of {limits.WORKBOOK_CELLS:,} cells"
                raise InputError(f"a sheet spans more than {limit}: save it as CSV")


def _has(sheet: CalamineSheet, label: str) -> bool:
    rows = islice(sheet.iter_rows(), 1000) if sheet.height else ()
    return any(isinstance(cell, str) and spelling(cell) == label for row in rows for cell in row)


def _text(cell: Any, mark: str) -> str:
    if isinstance(cell, float):  # 1.234 gets a last 0, so that it cannot be taken for thousands
        text = re.sub(r"^-?[1-9]\d{0,2}\.\d{3}$", r"\g<0>0", repr(cell).removesuffix(".0"))
        return text.replace(".", mark)
    if isinstance(cell, datetime) and cell.microsecond in (1000, 999_000):  # sums of days drift
        cell = (cell + timedelta(milliseconds=1)).replace(microsecond=0)
    return " ".join(str(cell).splitlines())
