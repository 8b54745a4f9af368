from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from small_logs import same, stamped

pytestmark = pytest.mark.usefixtures("small_batches")
DATED = [
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y/%m/%d %H:%M:%S",
    "%d.%m.%Y %H:%M:%S,%f",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S",
    "%y-%m-%d %H:%M:%S",
    "%a, %d %B %Y %H:%M:%S +0100",
    "%b %d, %Y %H:%M:%S",
    "%Y%m%d%H%M%S",
]


def stamps(start, step_s, count, form, zone="UTC"):
    start = start.replace(tzinfo=UTC)
    moments = (start + timedelta(seconds=i * step_s) for i in range(count))
    return [moment.astimezone(ZoneInfo(zone)).strftime(form) for moment in moments]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from([*DATED, "%H:%M:%S", "%I:%M:%S %p"]),
    st.booleans(),
)
def test_what_strftime_writes_is_read(read, start, form, newest_first):
    cells = stamps(start, 1201, 150, form)
    log = read(stamped(cells[::-1] if newest_first else cells))
    assert log.t == [1201 * i for i in range(150)]
    assert log.values[0, 0] == (149 if newest_first else 0)


def test_date_and_time_in_two_columns(read):
    cells = stamps(datetime(2024, 2, 28, 23), 600, 200, "%d/%m/%Y;%H:%M")
    assert read(stamped(cells, "Date;Time")).t[-1] == 199 * 600


def test_a_later_date_settles_the_order(read):
    days = [f"{day:02}/01/2024 {hour:02}:00" for day in range(1, 14) for hour in range(8, 12)]
    assert read(stamped(days)).t[4] == 86400
    assert "set date_order" in read.refusal(stamped(days[:-4]))
    assert read(stamped(days[:-4]), date_order="month-day-year").t[4] == 31 * 86400
    assert read(stamped(days[:4])).t[3] == 3 * 3600


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step_s", [60, 900, 3600])
@pytest.mark.parametrize("suffix", ["", "%z", " %Z"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Oslo", datetime(2024, 3, 30, 23)),
        ("Europe/Oslo", datetime(2024, 10, 26, 23)),
        ("America/Chicago", datetime(2024, 11, 3, 5)),
    ],
)
def test_a_clock_change_is_no_jump(read, zone, start, suffix, step_s, newest_first):
    cells = stamps(start, step_s, 240, f"%Y-%m-%d %H:%M{suffix}", zone)
    content = stamped(cells[::-1] if newest_first else cells)
    assert read(content).t == read(content, timezone=zone).t == [step_s * i for i in range(240)]


def test_an_unknown_clock_change_needs_the_zone(read):
    content = stamped(stamps(datetime(2024, 4, 7, 1), 300, 60, "%F %T", "America/Santiago"))
    assert "set timezone" in read.refusal(content)
    assert read(content, timezone="America/Santiago").t[-1] == 59 * 300


def test_a_wrong_zone_is_refused_and_a_gap_stays_a_gap(read):
    cells = stamps(datetime(2024, 3, 31), 600, 40, "%F %T")
    assert "skip this time" in read.refusal(stamped(cells), timezone="Europe/Oslo")
    assert read(stamped(cells[:20] + cells[26:])).t[-1] == 39 * 600
    assert read(stamped(cells[:12] + cells[18:]), timezone="UTC").t[-1] == 39 * 600


def test_minutes_and_seconds_wrap_at_the_hour(read):
    cells = [cell[:7] for cell in stamps(datetime(2024, 1, 1, 0, 50), 30.1, 300, "%M:%S.%f")]
    same(read(stamped(cells)).t, 30.1 * np.arange(300))
    cells[100] = cells[170]
    same(read(stamped(cells)).t, 30.1 * np.delete(np.arange(300), 100))


def test_two_fields_with_no_fraction(read):
    assert "set time_unit" in read.refusal(stamped(["14:11", "14:12"]))
    assert read(stamped(["14:11", "14:12"]), time_unit="h").t == [0, 60]
    assert read(stamped(["23:59", "00:00", "00:01"])).t == [0, 60, 120]
    assert read(stamped(["59:59", "00:00", "00:01"])).t == [0, 1, 2]
    assert read(stamped(["10:00.0", "20:00.0", "70:00.0"])).t == [0, 600, 3600]


@pytest.mark.parametrize(
    ("header", "cells", "last_s"),
    [
        ("Time (min)", [0, 1, 2], 120),
        ("t_ms", [0, 10, 20], 0.02),
        ("hours", ["0", "0,5"], 1800),
        ("t", [1729611664.201, 1729611664.301], 0.1),
        ("timestamp", [1729611664201, 1729611664301], 0.1),
        ("t", [45000.1, 45000.2], 0.1),
    ],
)
def test_the_unit_of_a_numeric_time(read, header, cells, last_s):
    assert read(stamped(cells, header)).t[-1] == last_s


def test_a_spreadsheets_days_need_the_setting(read):
    content = stamped(45587 + np.arange(10) / 288)
    assert 'time_unit = "s" or "d"' in read.refusal(content)
    assert read(content, time_unit="d").t[-1] == pytest.approx(2700)


@pytest.mark.parametrize("stray", [-1e7, 1e9])
@pytest.mark.parametrize("row", [0, 1, 16, 17, 36, 37, 1100, 1198, 1199])
def test_a_stray_time_costs_one_row(read, row, stray):
    times = np.arange(1200.0)
    times[row] = stray
    log = read(stamped(times))
    assert list(log.reasons.values()) == [[row + 2]]
    same(log.values[:, 0], np.delete(np.arange(1200), row))
    assert log.t[-1] <= 1199


def test_repeated_times_keep_the_first_row(read):
    log = read(stamped([0, 1, 2, 2, 3, 4, 5]))
    assert (log.values[2, 0], log.reasons) == (2, {"a repeated time": [5]})


def test_overlapping_exports_lose_nothing(read):
    rows = [f"{i},{i},1\n" for i in range(400)]
    log = read("".join(["t,a,b\n", *rows[:250], "t,a,b\n", *rows[100:]]))
    assert (log.t, log.skipped_rows) == (list(range(400)), 151)


@pytest.mark.parametrize("second", [60, 300])
def test_a_clock_that_starts_again_is_refused(read, second):
    assert "line 102: the time goes back" in read.refusal(stamped([*range(100), *range(second)]))


def test_shuffled_rows_are_refused(read):
    assert "go up and down" in read.refusal(stamped(np.random.default_rng(0).permutation(300)))


def test_coarse_stamps_are_spread(read):
    log = read(stamped(np.arange(7, 403) // 10))
    same(log.t, np.arange(396) / 10)
    assert log.skipped_rows == 0
