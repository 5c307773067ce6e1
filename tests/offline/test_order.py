"""Tables that are not in time order."""

import json
import random
import tracemalloc
from datetime import datetime, timedelta

import pytest

from onlinesci.config import make_config
from onlinesci.formats.rows import table_lanes
from onlinesci.formats.schedule import Schedule
from onlinesci.records import Covariate

PLAIN = 'task = {kind = "regression", scale = 1}\nthreshold = {initial = 1.6, step = 0.5}\n'
HEADER = "time,kind,prediction,label"


def hour(n):
    return f"{datetime(2021, 1, 1) + timedelta(hours=n)}"


def rows(count=1500, kinds=("LMP",)):
    noise = random.Random(0).gauss
    return [f"{hour(n)},{kind},0,{noise(0, 1):.4f}" for n in range(count) for kind in kinds]


def doubted(run, *words):
    assert run.summary["verdict"] == "unclear"
    for text in (run.summary["causes"]["disorder"], run.printed, run.page.text):
        assert all(word in text for word in words), text


def trusted(run):
    assert (run.summary["verdict"], run.summary["causes"]) == ("at", {})


@pytest.mark.parametrize("options", [(), ("--label-delay", "1d")])
@pytest.mark.parametrize("as_json", [False, True])
def test_a_table_that_runs_backwards_gives_the_sorted_result(backtest, write, options, as_json):
    lines, head = rows(kinds="ab"), [HEADER]
    if as_json:
        names = HEADER.split(",")
        lines, head = [json.dumps(dict(zip(names, x.split(","), strict=True))) for x in lines], []
    config = PLAIN + "fields.stream = 'kind'"
    forwards = backtest(config, write("t", *head, *lines), *options)
    backwards = backtest(config, write("t", *head, *lines[::-1]), *options)
    assert (backwards.sets, backwards.summary) == (forwards.sets, forwards.summary)
    assert "runs backwards" in backwards.error and not forwards.error
    trusted(backwards)


def test_the_doubled_hours_of_a_backward_table_keep_their_order(backtest, write):
    lines = [f"2021-10-31 0{h}:00,LMP,{n},1" for n, h in enumerate((3, 2, 2, 1))]
    run = backtest(PLAIN + "table.timezone = 'Europe/Copenhagen'", write("t", HEADER, *lines))
    found = [(made["time"][11:13], made["prediction"]) for made in run.sets]
    assert found == [("23", 3), ("00", 2), ("01", 1), ("02", 0)]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"])
def test_a_backward_column_that_is_not_named_as_the_time_is_doubted(backtest, write, spelling):
    lines = [f"{datetime.fromisoformat(line[:19]):{spelling}}{line[19:]}" for line in rows()]
    header = HEADER.replace("time", "Start")
    trusted(backtest(PLAIN, write("t", header, *lines)))
    doubted(backtest(PLAIN, write("t", header, *lines[::-1])), "Start", "fields.time")


def test_dates_in_no_order_or_beside_ones_that_go_forwards_are_no_fault(backtest, write):
    day = random.Random(0).randrange
    lines = [f"{line},{hour(day(9000))}" for line in rows()]
    trusted(backtest(PLAIN, write("t", "a,b,prediction,label,born", *(x[10:] for x in lines))))
    lines = [f"{hour(-n)},{line}" for n, line in enumerate(rows())]
    trusted(backtest(PLAIN, write("t", "born,start,kind,prediction,label", *lines)))


def test_turning_a_table_round_takes_flat_memory(write):
    config, peaks = make_config({"task": {"kind": "regression"}}), []
    for count in (4000, 24_000):
        table = write("t", HEADER, *rows(count)[::-1])
        tracemalloc.start()
        assert sum(len(lane.items) for lane in table_lanes(table, config)) == 2 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize("own_ids", [False, True])
def test_series_that_share_a_stream_are_named(backtest, write, own_ids):
    lines = [f"{line},e{n}" for n, line in enumerate(rows(kinds=("LMP", "MCC")))]
    header = HEADER + (",event_id" if own_ids else ",note")
    by_kind = sorted(lines, key=lambda line: "MCC" in line)
    for order, fault in ((lines, "1,500 of 3,000 rows repeat"), (by_kind, "line 1502 has")):
        table = write("t", header, *order)
        doubted(backtest(PLAIN, table), fault, "The column 'kind' tells them apart")
        trusted(backtest(PLAIN + "fields.stream = 'kind'", table))


def test_shuffled_and_repeated_rows_are_named(backtest, write):
    lines = rows()
    doubted(backtest(PLAIN, write("t", HEADER, *lines, lines[-1])), "1 of 1,501 rows repeat")
    random.Random(0).shuffle(lines)
    run = backtest(PLAIN, write("t", HEADER, *lines))
    doubted(run, "go back in time", "Sort the table")
    assert "runs backwards" not in run.error


def test_events_with_their_own_ids_may_share_a_time(backtest, write):
    chance = random.Random(0)
    lines = (f"{hour(n // 3)},card{n % 400},0,{chance.gauss(0, 1):.4f},{n}" for n in range(1500))
    trusted(backtest(PLAIN, write("t", HEADER + ",event_id", *lines)))


def test_a_doubled_hour_is_no_repeat(backtest, write):
    lines = [f"2021-10-31 02:{minute},LMP,0,1" for minute in ("00", "30", "00", "30")]
    assert backtest(PLAIN, write("t", HEADER, *lines)).summary["causes"] == {}


@pytest.mark.parametrize(
    ("fields", "order"),
    [
        ("", lambda t, h: t),
        ("fields.join_on = 'time'", lambda t, h: t),
        ("fields.join_on = 'time'", lambda t, h: (t - h, h)),
        ("fields.join_on = 'time'", lambda t, h: (t - h, -h)),
    ],
)
def test_several_horizons_of_one_target_are_in_order(backtest, write, fields, order):
    pairs = sorted(((t, h) for t in range(50) for h in range(1, 9)), key=lambda p: order(*p))
    run = backtest(
        PLAIN + fields, write("t", HEADER, *(f"{hour(t)},{h},{h},{t}" for t, h in pairs))
    )
    assert (run.summary["causes"], run.error) == ({}, "")


def test_a_no_break_space_does_not_split_a_stream(backtest, write):
    table = write("t", HEADER, f"{hour(0)},DE LU,0,1", f"{hour(1)},DE\xa0LU,0,1")
    run = backtest(PLAIN + "fields.stream = 'kind'", table)
    assert [row["stream"] for row in run.summary["streams"]] == ["DE LU"]
    assert "no-break space" in run.error


def test_the_hour_that_ends_at_midnight_is_in_its_own_days_batch(write):
    config = make_config({"task": {"kind": "regression"}, "table": {"hour_ending": True}})
    lanes = table_lanes(write("t", HEADER, *rows(49)[1:]), config, Schedule.parse(batch="1d"))
    events = [isinstance(item, Covariate) for lane in lanes for item in lane.items]
    assert events == ([True] * 24 + [False] * 24) * 2


def test_a_cross_validation_file_is_in_doubt_until_its_labels_are_timed(backtest, write):
    lines = [f"{hour(n)},{hour(n + 5)},0,1" for n in range(20)] + [f"{hour(20)},,0,1"]
    table = write("t", "cutoff,ds,prediction,label", *lines)
    run = backtest(PLAIN + "fields.time = 'ds'", table)
    assert 'fields.label_time = "ds"' in run.summary["causes"]["early_labels"]
    run = backtest(PLAIN + "fields = {time = 'cutoff', label_time = 'ds'}", table)
    assert [made["threshold"] == 1.6 for made in run.sets] == [True] * 5 + [False] * 16
    assert (run.summary["causes"], run.summary["rejected_by_reason"]) == ({}, {"bad_time": 1})
    assert "no column 'due'" in backtest(PLAIN + "fields.label_time = 'due'", table).error
