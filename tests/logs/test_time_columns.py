"""Where historians and loggers put their times."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy import nan

from linewalker.logs.contents import read_contents
from small_logs import I, at, drafted, same, stamped, table


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",a,,b", "{0},{1},{2},{3}"),
        ("a,,b,", "{0},{1},{2},{3}"),
        ("a Time,a,b Time,b", "{0},{1},{2},{3}"),
        ("a Time,a ValueY,b Time,b ValueY", "{0},{1},{2},{3}"),
        ("a (Time),a,b (Time),b", "{0},{1},{2},{3}"),
        ("Timestamp,a,Timestamp,b", "{0},{1},{2},{3}"),
        ("Wann A,a,Wann B,b", "{0},{1},{2},{3}"),
        ("a,Time,b,Time.1", "{1},{0},{3},{2}"),
        ("time_b,time_a,a,b", "{2},{0},{1},{3}"),
        ("a,,,b,,\nTime,Value,Quality,Time,Value,Quality", "{0},{1},Good,{2},{3},Good"),
    ],
)
@pytest.mark.parametrize("stamp", [at, str])
def test_each_tag_has_its_own_times(read, header, row, stamp):
    if stamp is str and header.startswith(("a,,b", "Wann")):
        stamp = at  # nothing would mark these numbers as times
    content = table(
        header, lambda i: row.format(stamp(10 * i), i + 0.5, stamp(20 * i), 7.5 - 2 * i)
    )
    log = read(content)
    assert log.t == [0, 10, 20, 30, 40, 50, 60, 80, 100]
    same(log.values[:, 0], [*(I + 0.5), nan, nan, nan])
    same(log.values[:, 1], 7.5 - np.array(log.t) / 10)
    same(read(content, "b").t, 20 * I)
    assert drafted(read) == [("a", ""), ("b", "")]


def test_one_tags_rows_may_end_first(read):
    log = read("t,a,t,b\n0,1,0,5\n1,2,1,6\n2,3,,\n3,4\n")
    assert log.skipped_rows == 0
    same(log.values, [[1, 5], [2, 6], [3, nan], [4, nan]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,Millitm,a", "05/14/2024,08:00:{s:02},{ms},1"),
        ("Number,Date&Time,ms,a\nNO.,Time,ms,Pa", "{i},2024/05/14 08:00:{s:02},{ms},1"),
        ("time,a,Microseconds", "08:00:{s:02},1,{ms}000"),
        ("time,time_ms,a", "17156736{s:02},{ms},1"),
        ("Year,Month,Day,Hour,Minute,Second,ms,a", "2024,5,14,8,0,{s},{ms},1"),
        ("time,ms,a", "2024-05-14 08:00:{s:02}.{ms:03},{ms},1"),
    ],
)
def test_a_fraction_of_a_second_may_have_its_own_column(read, header, row):
    content = table(
        header, lambda i: row.format(i=i + 1, s=(7 + 6 * i) // 10, ms=(7 + 6 * i) % 10 * 100)
    )
    total = "Total" + ",9e9" * row.count(",")
    same(read(f"{content}{total}\n", "a").t, 0.6 * I)
    read(content, "a")
    assert {name for name, _ in drafted(read)} - {"ms"} == {"a"}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "Date\t2024/05/14\t2024/05/14\nTime\t08:00:00.5\nDelta_X\t0.25\t0.25\nX_Value\ta\tb",
            "\t{0}\t7",
        ),
        (
            "# Start time: 2024-05-14T08:00:00.5\n# Sample rate: 4 Hz\n# End time: 09:00\na,b",
            "{0},7",
        ),
        ("Start;14.05.2024 08:00:00,5\nSampling interval (ms);250\nNo.;a;b", "{1};{0};7"),
        ("Start=2024-05-14 08:00:00.5, Interval=0.25 s\na,b", "{0},7"),
    ],
)
def test_the_preamble_gives_the_start_and_the_interval(read, header, row):
    log = read(table(header, lambda i: row.format(i * i, i)))
    assert (log.t, log.start) == ((I / 4).tolist(), datetime(2024, 5, 14, 8, 0, 0, 500_000))
    same(log.values[:, 0], I * I)
    assert drafted(read) == [("a", ""), ("b", "")] and not read_contents(read.path).untimed
    assert "states an interval of 0.25 s" in read.refusal(None, sample_period="1 s")


def test_a_later_segment_starts_at_its_own_time(read):
    segment = "Date\t2024/05/14\nTime\t08:00:{}\nDelta_X\t2\nX_Value\ta\n\t1\n\t2\n\n"
    assert read(segment.format("00") + segment.format("30"), "a").t == [0, 2, 30, 32]


@pytest.mark.parametrize(
    ("header", "row"),
    [("a,b", "{0},7"), ("x,a,b", "{2},{0},7"), ("Sample,a,b", "{1},{0},7"), (",a,b", "{1},{0},7")],
)
def test_a_log_with_no_times_needs_its_period(read, header, row):
    content = table(header, lambda i: row.format(i % 4, i, i % 2))
    assert "set sample_period" in read.refusal(content)
    assert read_contents(read.path).untimed
    same(read(content, sample_period="50 ms").t, I / 20)


def test_a_damaged_row_takes_its_turn(read):
    assert read("a,b\n1,2\nBad,2\n3\n\n4,2\n", sample_period="1 s").t == [0, 1, 3]
    same(read("a\n1\n2\n\n4\n5\n6\n", "a", sample_period="1 s").t, [0, 1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("t_stamp", "Tue May 14 08:00:{}0 CEST 2024"),
        ('"Date Time, GMT+02:00"', "05/14/24 08:00:{}0 AM"),
        ("t", "Tue May 14 2024 08:00:{}0 GMT+0200 (Central European Summer Time)"),
    ],
)
def test_the_start_keeps_its_zone(read, header, stamp):
    log = read(stamped(map(stamp.format, I), header))
    assert (log.t, log.start.isoformat()) == ((10 * I).tolist(), "2024-05-14T08:00:00+02:00")


@pytest.mark.parametrize("step_s", [60, 900])
@pytest.mark.parametrize(("day", "hour"), [((10, 27), 2), ((11, 3), 1)])
def test_a_sorted_autumn_hour_is_parted_again(read, small_batches, step_s, day, hour):
    def local(t):
        return datetime(2024, *day, tzinfo=UTC) + timedelta(
            seconds=t - 3600 * (t >= 3600 * (hour + 1))
        )

    times = range(0, 6 * 3600, step_s)
    rows = [f"{local(t):%F %T},{t},1\n" for t in sorted(times, key=local)]
    log = read("time,a,b\n" + "".join(rows))
    assert log.t == list(times) == log.values[:, 0].tolist()
    elsewhere = "time,a,b\n" + "".join(rows).replace(f"{day[0]}-{day[1]:02}", "09-15")
    assert "set timezone" in read.refusal(elsewhere)


def test_a_sorted_autumn_hour_of_uneven_stamps_is_left_out(read):
    start, times = datetime(2024, 10, 27), range(0, 6 * 3600, 70)
    stamps = sorted(start + timedelta(seconds=t - 3600 * (t >= 3 * 3600)) for t in times)
    log = read(stamped(stamps))
    assert log.t == [t for t in times if not 2 * 3600 <= t < 4 * 3600]
    assert log.rows + log.skipped_rows == len(times)


@pytest.mark.parametrize(
    "header",
    [
        "VarName;TimeString;VarValue;Validity;Time_ms",
        "Time_ms;VarName;TimeString;VarValue;Validity",
        "Time_ms;VarName;VarValue",
    ],
)
def test_winccs_time_ms_is_not_milliseconds(read, header):
    def row(i):
        cells = {"VarName": "a", "VarValue": f"6,{i}", "Validity": "1"}
        cells["TimeString"] = f"14.05.2024 08:00:{i}0"
        cells["Time_ms"] = f"{1e6 * (45426 + (28800 + 10 * i) / 86400):.4f}".replace(".", ",")
        return ";".join(cells[name] for name in header.split(";"))

    for settings in ({}, {"time": "Time_ms"}):
        log = read(table(header, row), "a", **settings)
        assert (log.t, log.start) == ((10 * I).tolist(), datetime(2024, 5, 14, 8))
    assert drafted(read) == [("a", "")]
    assert read(stamped([45426333333, 45426333833], "Time_ms")).t == [0, 0.5]
