"""A date and an hour apart, hours named by their end, and dates written as digits."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from onlinesci.config import make_config
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.compose import Composer
from onlinesci.formats.extract import Extractor

TWO = {"time": ["Date", "Hour"]}
CHICAGO = {"timezone": "America/Chicago", "hour_ending": True}
MADRID = {"timezone": "Europe/Madrid", "hour_ending": True}


def table(days):
    rows = (f"{day},{hour},1,2\n" for day, hours in days.items() for hour in hours)
    return "Date,Hour,prediction,label\n" + "".join(rows)


def hourly(start, count):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [f"{first + timedelta(hours=n):%Y-%m-%dT%H:%M:%SZ}" for n in range(count)]


@pytest.mark.parametrize(
    ("day", "hours", "first"),
    [
        ("03/14/2021", ["01:00", "02:00", "04:00"], "2021-03-14T07"),
        ("03/14/2021", ["01:00", "03:00", "04:00"], "2021-03-14T07"),
        ("11/07/2021", ["01:00", "02:00", "02:00 DST", "03:00"], "2021-11-07T06"),
        ("11/07/2021", ["01:00", "02:00", "02:00", "03:00"], "2021-11-07T06"),
        ("11/07/2021", ["01:00", "02:00", "25:00", "03:00"], "2021-11-07T06"),
        ("11/08/2021", ["23:00", "24:00"], "2021-11-09T05"),
    ],
)
def test_hours_named_by_their_end_cross_a_clock_change(read, day, hours, first):
    settings, content = CHICAGO | {"date_order": "mdy"}, table({day: hours})
    expected = hourly(first, len(hours))
    assert read(content, fields=TWO, table=settings).column("time") == expected
    joined = content.replace("Date,Hour", "time").replace("2021,", "2021 ")
    assert read(joined, table=settings).column("time") == expected


@pytest.mark.parametrize(
    ("lengths", "first"),
    [
        ({"2021-10-30": 24, "2021-10-31": 25, "2021-11-01": 24}, "2021-10-29T23"),
        ({"2021-03-27": 24, "2021-03-28": 23, "2021-03-29": 24}, "2021-03-27T00"),
    ],
)
def test_hours_numbered_straight_through_count_from_midnight(read, small_batches, lengths, first):
    content = table({day: range(1, length + 1) for day, length in lengths.items()})
    found = read(content, fields=TWO, table=MADRID).column("time")
    assert found == hourly(first, sum(lengths.values()))


@pytest.mark.parametrize("day", ["2024-01-31", "31.01.2024", "20240131", "2024-01-31 00:00:00"])
@pytest.mark.parametrize("hour", ["22", "22.0", "HE22", "2200", "22:00 - 23:00", "10:00 PM"])
def test_a_date_and_an_hour(read, day, hour):
    assert read(table({day: [hour]}), fields=TWO).column("time") == ["2024-01-31T22:00:00Z"]


@pytest.mark.parametrize("hour", ["", "25", "26", "soon", "-1", "1.5"])
def test_an_hour_that_is_none_rejects_its_row(read, hour):
    assert read(table({"2024-01-31": [1, hour]}), fields=TWO).column("time")[1] == "bad_time"


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        (["2024013122", "2024013124"], ["2024-01-31T22:00:00Z", "2024-02-01T00:00:00Z"]),
        (["20240131", "20240230"], ["2024-01-31T00:00:00Z", "bad_time"]),
        (["202401312215", "20240131221530"], ["2024-01-31T22:15:00Z", "2024-01-31T22:15:30Z"]),
        (["2024013122", "2024016722"], [2024013122, 2024016722]),  # seconds, an hour apart
    ],
)
def test_digits_are_a_date_if_the_column_agrees(read, cells, times):
    text = "time,prediction,label\n" + "".join(f"{cell},1,2\n" for cell in cells)
    lines = "".join(f'{{"time": {cell}, "prediction": 1, "label": 2}}\n' for cell in cells)
    assert read(text).column("time") == read(lines).column("time") == times


@pytest.mark.parametrize("settings", [{}, {"timezone": "Europe/Madrid"}, MADRID])
@pytest.mark.parametrize("key", [{}, {"id": ["Date", "Hour"]}])
def test_published_rows_are_read_back_with_their_times(read, settings, key):
    hours = range(1, 26) if settings == MADRID else [0, 1, 2, 2, 3, 23]
    sections = {"fields": TWO | key, "table": settings, "join": {"clock": "field"}}
    rows = read(table({"31/10/2021": hours}), **sections)
    config = make_config({"task": {"kind": "regression"}} | sections)
    composer, extractor = Composer(config, late_labels=False), Extractor(config)
    assert len(set(rows.column("id"))) == len(hours)
    for event, label in zip(*rows.events, strict=True):
        assert extractor.covariate(json.loads(composer.covariate(event)[0]).get) == event
        clock_ms = int(datetime.fromisoformat(event.time).timestamp() * 1000)
        back = extractor.label(json.loads(composer.label(label, "default", clock_ms)[0]).get)
        assert (back.id, back.time) == (event.id, event.time)


def test_a_message_has_a_date_and_an_hour():
    config = make_config({"task": {"kind": "regression"}, "fields": TWO, "table": CHICAGO})

    def time(date, hour):
        message = {"event_id": 1, "prediction": 1, "Date": date, "Hour": hour}
        return Extractor(config).covariate(message.get).time

    assert time(20210131, 24) == time("01/31/2021", "24:00") == "2021-02-01T06:00:00Z"
    assert time("2021-11-07", "02:00 DST") == "2021-11-07T08:00:00Z"
    with pytest.raises(UnusableError, match=r"table\.date_order"):
        time("01/02/2021", 1)


def test_three_fields_are_no_time():
    with pytest.raises(InputError, match="a list of two: a date and an hour"):
        make_config({"task": {"kind": "regression"}, "fields": {"time": ["y", "m", "d"]}})
