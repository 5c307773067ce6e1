"""Excel workbooks."""

import io
import zipfile
from datetime import date, datetime, time

import pytest
import xlsxwriter

from onlinesci.errors import InputError

HEADER = ["time", "prediction", "label"]


def workbook(corner=(0, 0), **sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        clock = book.add_format({"num_format": "hh:mm"})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for y, row in enumerate(rows, corner[0]):
                for x, cell in enumerate(row, corner[1]):
                    sheet.write(y, x, cell, clock if isinstance(cell, time) else None)
    return content.getvalue()


@pytest.mark.parametrize("table", [{}, {"decimal": ","}])
@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
def test_a_sheet_is_read_as_its_text_would_be(read, corner, table):
    rows = [
        ["Prices,\nby hour"],
        ["event_id", *HEADER],
        [7, date(2024, 1, 31), 1.234, "2,5"],
        ["008", datetime(2024, 1, 31, 0, 59, 59, 999_000), 2, 1.234],
        [],
        [9, datetime(2024, 1, 31, 2), 1e-7, None],
        ["Total", None, 3.234, 3.734],
    ]
    result = read(workbook(corner, Notes=[["Read me"]], Empty=[], Prices=rows), table=table)
    assert result.column("id") == ["7", "008", "9"]
    assert result.column("time") == [f"2024-01-31T0{hour}:00:00Z" for hour in range(3)]
    assert result.column("prediction") == [1.234, 2, 1e-7]
    assert result.values == [2.5, 1.234, None]
    assert result.lines == [corner[0] + line for line in (3, 4, 6)]


def test_a_date_and_a_time_of_day_in_two_cells(read):
    rows = [["day", "hour", *HEADER[1:]], [date(2024, 1, 31), time(22, 15), 1, 2]]
    found = read(workbook(Prices=rows), fields={"time": ["day", "hour"]})
    assert found.column("time") == ["2024-01-31T22:15:00Z"]


def test_of_several_sheets_of_data_one_must_be_named(read):
    content = workbook(North=[HEADER, [None, 1, 2]], South=[HEADER, [None, 1, 3]])
    for table in ({}, {"sheet": "West"}):
        with pytest.raises(InputError, match=r"table\.sheet .*: 'North', 'South'"):
            read(content, table=table)
    assert read(content, table={"sheet": "South"}).values == [3]


def test_an_archive_is_no_workbook(read):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("prices.csv", "prediction,label\n1,2\n")
    with pytest.raises(InputError, match="zip archive, which must be unpacked"):
        read(content.getvalue())
