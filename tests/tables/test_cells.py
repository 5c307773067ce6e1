"""Numbers and times: each spelling has its value, and a doubt is never settled by a guess."""

import pytest

from onlinesci.errors import InputError

MODEL = {"kind": "autoregressive"}
PARIS = {"timezone": "Europe/Paris"}


@pytest.fixture
def labels(read):
    def labels(*cells, delimiter=";", **table):
        rows = "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
        return read(f"stream{delimiter}label\n{rows}", model=MODEL, table=table).values

    return labels


@pytest.fixture
def times(read):
    def times(*cells, column="time", fields=None, **table):
        content = "time;label\n" + "".join(f"{cell};1\n" for cell in cells)
        return read(content, model=MODEL, table=table, fields=fields or {}).column(column)

    return times


@pytest.mark.parametrize(
    ("cell", "value"),
    {
        "12,5": 12.5,
        "0,125": 0.125,
        "1234,567": 1234.567,
        "1.022,27": 1022.27,
        "1,022.27": 1022.27,
        "1.234.567": 1234567,
        "1'234.5": 1234.5,
        "1 234": 1234,
        "12,34,567.5": 1234567.5,
        "1,234E+03": 1234,
        "−3.5": -3.5,
        "(3.5)": -3.5,
        "3,5-": -3.5,
        "-$3.50": -3.5,
        "3,50 €": 3.5,
        "7%": 0.07,
        "１２．５": 12.5,
        "1,2,3": "bad_label",
        "12 34": "bad_label",
        "10²": "bad_label",
        "01.02.2024": "bad_label",
        "ca. 12": "bad_label",
    }.items(),
)
def test_a_number_with_one_reading(labels, cell, value):
    assert labels(cell) == [value]


@pytest.mark.parametrize(("cell", "delimiter"), [("1.234", ";"), ("1.234", "\t"), ("1,234", ",")])
def test_a_number_with_two_readings_asks(labels, cell, delimiter):
    with pytest.raises(InputError, match=rf"line 3, column 'label': '{cell}' is .*table.decimal"):
        labels("950", cell, delimiter=delimiter)
    assert labels(cell, delimiter=delimiter, decimal=cell[1]) == [1.234]


def test_the_rest_of_the_file_settles_a_number(read, labels, small_batches):
    assert labels("1.234", *["5"] * 50, "2,5")[0] == 1234
    assert labels("1.234", *["5"] * 50, "2.5")[0] == 1.234
    assert labels("1.234", "2,5", delimiter=",") == [1234, 2.5]
    assert labels("1.234", "950", delimiter=",") == [1.234, 950]
    assert read("other;label\n2,5;1.234\n", model=MODEL).values == [1234]
    assert read('tags,label\n"2,5",1.234\n', model=MODEL).values == [1.234]


def test_one_stray_comma_does_not_make_thousands_of_a_column(labels):
    with pytest.raises(InputError, match=r"table\.decimal"):
        labels(*["1.234"] * 50, "2,5", delimiter=",")


def test_a_number_against_the_setting_is_rejected(labels):
    assert labels("1.234", "2.5", decimal=",") == [1234, "bad_label"]


def test_one_column_with_decimal_commas(read):
    assert read("label\n1,5\n-\n2,5\n", model=MODEL).values == [1.5, None, 2.5]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T18:00:00Z",
        "2024-01-31T23:30:00+05:30",
        "2024-01-31 13:00:00-05:00",
        "2024-01-31 19:00:00 +0100",
        "2024-01-31 19:00:00+01",
        "2024-01-31 19:00 CET",
        "2024-01-31T19:00+01:00[Europe/Paris]",
        "2024-01-31T18:00Z/2024-01-31T19:00Z",
        "20240131T180000Z",
        "2024/1/31 18:00",
        "2024年1月31日 18:00",
        "31.01.24 18:00",
        "31.01.2024 18:00-19:00",
        "31/01/2024 18:00:00 (CET) - 31/01/2024 19:00:00 (CET)",
        "1/31/2024 6:00:00 PM",
        "Jan 31, 2024, 6:00\u202fp.m.",
        "31-Jan-24 18:00",
        "Wed, 31 January 2024 18:00:00 GMT",
    ],
)
def test_a_time_becomes_iso_8601_in_utc(times, cell):
    assert times(cell) == ["2024-01-31T18:00:00Z"]


@pytest.mark.parametrize(
    ("cell", "time"),
    {
        "2024-01-31": "2024-01-31T00:00:00Z",
        "31.01.2024 24:00": "2024-02-01T00:00:00Z",
        "1/31/2024 12:05 AM": "2024-01-31T00:05:00Z",
        "2024-01-31 19:00:00.120+01:00": "2024-01-31T18:00:00.120Z",
        "01.02.2024": "2024-02-01T00:00:00Z",
        "1706724000": 1706724000,
        "1706724000,5": 1706724000.5,
        "2024-Q1": "2024-Q1",
        "-": None,
        "31.02.2024": "bad_time",
    }.items(),
)
def test_other_times(times, cell, time):
    assert times(cell) == [time]


def test_a_date_with_two_readings_asks(times):
    with pytest.raises(InputError, match=r"line 3, column 'time': '01/02/2024' .*table.date_order"):
        times("01/01/2024", "01/02/2024")
    with pytest.raises(InputError, match="in both orders"):
        times("01/02/2024", "13/02/2024", "02/14/2024")
    assert times("01/02/2024", date_order="mdy") == ["2024-01-02T00:00:00Z"]
    assert times("24/02/01", date_order="ymd") == ["2024-02-01T00:00:00Z"]


def test_the_rest_of_the_file_settles_a_date(times, small_batches):
    assert times(*["01/02/2024"] * 50, "13/02/2024")[0] == "2024-02-01T00:00:00Z"
    assert times(*["01/02/2024"] * 50, "02/13/2024")[0] == "2024-01-02T00:00:00Z"


@pytest.mark.parametrize(
    ("local", "utc"),
    [
        ("01:00 02:00 02:00 03:00", "23:00 00:00 01:00 02:00"),
        ("02:00 02:30 02:00 02:30", "00:00 00:30 01:00 01:30"),
        ("02:00 02:00 02:30 02:30", "00:00 01:00 00:30 01:30"),
        ("02:10 02:50 02:20 02:55", "00:10 00:50 01:20 01:55"),
    ],
)
def test_a_zone_resolves_the_doubled_hour(times, small_batches, local, utc):
    found = times(*(f"27.10.2024 {clock}" for clock in local.split()), **PARIS)
    assert [time[11:16] for time in found] == utc.split()


def test_each_stream_goes_through_the_doubled_hour(read):
    rows = "".join(f"{stream},2024-10-27 02:00:00,1\n" for stream in "abab")
    result = read("stream,time,label\n" + rows, model=MODEL, table=PARIS)
    assert [time[11:13] for time in result.column("time")] == ["00", "00", "01", "01"]


def test_the_skipped_hour_does_not_take_the_next_one_s_id(times):
    found = times("31.03.2024 02:00", "31.03.2024 03:00", fields={"id": "time"}, **PARIS)
    assert found == ["bad_time", "2024-03-31T01:00:00Z"]


@pytest.mark.parametrize("table", [{}, PARIS])
@pytest.mark.parametrize(
    "fields",
    [
        {"id": "start", "time": "start"},
        {"id": ["zone", "start"], "time": "start"},
        {"id": "start"},
        {"id": ["clock", "day"]},
    ],
)
def test_a_doubled_hour_is_two_events_and_a_repeated_row_is_one(read, fields, table):
    days = ["26.10.2024"] * 2 + ["27.10.2024"] * 2
    content = "zone,start,day,clock,label\n" + "".join(f"FR,{d} 02:00,{d},02:00,1\n" for d in days)
    ids = read(content, model=MODEL, fields=fields, table=table).column("id")
    assert ids[0] == ids[1]
    assert len(set(ids)) == 3


def test_a_time_that_may_count_days_asks(times):
    with pytest.raises(InputError, match=r"line 3, .*'45322,75' .*2024-01-31.*table.serial_dates"):
        times("-", "45322,75")
    assert times("45322,75", serial_dates=True) == ["2024-01-31T18:00:00Z"]
    assert times("45322", serial_dates=True, **PARIS) == ["2024-01-30T23:00:00Z"]
    assert times("45322", serial_dates=False) == [45322]
    assert times("1", "45322") == [1, 45322]
