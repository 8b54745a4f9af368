"""Two series under one name, and one series that might pass for two."""

import numpy as np
import pytest

from small_logs import at, drafted, same, table


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("late_s", [0, 5])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("_time,_value,_field,_measurement,station", "{t},{value},p,line,{place}"),
        ("time,where,p", "{t},{place},{value}"),
        ("time,p,Kanal", "{t},{value},{place}"),
    ],
)
def test_two_series_are_never_one_channel(read, small_batches, header, row, late_s, by_time):
    places = ["1", "2"] if "Kanal" in header else ["north", "south"]
    rows = [
        (t + n * late_s, 6 - 2 * n + t / 1e4, places[n]) for n in (0, 1) for t in range(0, 600, 10)
    ]
    rows = sorted(rows, key=lambda row: row[0]) if by_time else rows
    content = table(
        header, lambda i: row.format(t=at(rows[i][0]), value=rows[i][1], place=rows[i][2]), 120
    )
    assert f'"{places[0]}" and "{places[1]}" in column' in read.refusal(content, "p")
    names = [f"{place}.p" for place in places]
    same(read(content, *names).values[1], [6.001, 4.001 - late_s / 1e4])
    if (not late_s and (by_time or "where" in header)) or "station" in header:
        assert [name for name, _ in drafted(read)] == names


def test_two_series_without_a_label_are_refused_too(read):
    content = table("tag,t,value", lambda i: f"p,{i // 2},{6 - 2 * (i % 2) + i / 1e3}", 40)
    assert "two series" in read.refusal(content, "p")
    alike = table("tag,t,device,value", lambda i: f"p,{i // 2},{17 + i % 2},6.{i}", 10)
    assert '"17" and "18" in column "device"' in read.refusal(alike, "p")


@pytest.mark.parametrize(
    "row",
    [
        lambda i: f"{i},{5 + i // 3 % 2},{['ON', 'OFF'][i // 3 % 2]}",
        lambda i: f"{i // 4},{i},{i % 4}",
        lambda i: f"{i},{5 + i // 10 % 2},{['diesel', 'petrol'][i // 10 % 2]}",
    ],
)
def test_a_state_or_a_count_is_no_second_series(read, row):
    assert read(table("t,p,subsample", row, 40), "p").rows == 40


def test_a_restarts_row_is_no_second_series(read):
    content = table("t,p,event", lambda i: "-1e6,5,restart" if i == 20 else f"{i},5,", 40)
    assert read(content, "p").reasons == {"a time out of order": [22]}


@pytest.mark.parametrize("offsets_s", [(0, 3), (0, 0.5), (0, 1, 2)])
@pytest.mark.parametrize(("header", "tag"), [("tag,t,value", "p,"), ("t,p", "")])
def test_unlabelled_series_that_are_polled_in_turn_are_refused(read, header, tag, offsets_s):
    def row(i):
        cycle, turn = divmod(i, len(offsets_s))
        return f"{tag}{10 * cycle + offsets_s[turn]},{6 - 2 * turn + i / 1e3}"

    assert "two series" in read.refusal(table(header, row, 60), "p")
    assert read(None, "p", sample_period="5 s").rows == 60


def test_two_levels_at_even_steps_are_read_with_a_note(read):
    log = read(table("t,p", lambda i: f"{5 * i},{6 - 2 * (i % 2) + i / 1e3}", 40), "p")
    assert log.rows == 40 and "are they two series?" in log.notes


@pytest.mark.parametrize("time", [lambda i: i // 2, lambda i: 10 * (i // 2) + 3 * (i % 2), float])
def test_a_last_digit_that_flickers_is_one_series(read, time):
    for seed in range(20):
        digits = np.random.default_rng(seed).integers(2, size=200)
        rows = [f"{time(i)},6.{digit}" for i, digit in enumerate(digits)]
        assert "series" not in read(table("t,p", rows.__getitem__, 200), "p").notes
