import numpy as np
import pytest
from numpy import nan

from small_logs import same

pytestmark = pytest.mark.usefixtures("small_batches")
ROWS = [(tag, t, t * gain) for t in range(0, 3000, 10) for tag, gain in (("a", 1), ("B", 2))]


def listed(rows, header="Tag,Time,Value\n"):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        listed(ROWS),
        listed(sorted(ROWS)),
        listed(ROWS[::-1]),
        listed(ROWS, ""),
        listed(ROWS, "Messstelle,Zeit,Messwert\n"),
        listed([(t, v, tag, "Pa") for tag, t, v in ROWS], "Export\ntimestamp,value,name,unit\n"),
    ],
    ids=range(6),
)
def test_a_list_reads_as_the_table_that_it_came_from(read, content):
    log = read(content)
    assert (log.t, log.rows, log.skipped_rows) == (list(range(0, 3000, 10)), 600, 0)
    same(log.values, np.outer(log.t, [1, 2]))


def test_other_tags_are_counted_and_a_missing_one_is_named(read):
    content = listed([("other", t, 1) for t in range(2000)] + ROWS)
    assert read(content).skipped_rows == 2000
    assert 'no tag "otter"; did you mean "other"?' in read.refusal(content, "a", "otter")


@pytest.mark.parametrize(("good", "bad"), [("Good", "Uncertain"), (192, 0), (0, 1), ("", "Bad")])
def test_a_value_of_bad_quality_is_missing(read, good, bad):
    rows = [(*row, bad if i == 2 else good) for i, row in enumerate(ROWS)]
    log = read(listed(rows, "Tag,Time,Value,Quality\n"))
    same(log.values[:3], [[0, 0], [nan, 20], [20, 40]])


def test_tags_on_their_own_clocks_are_interpolated_but_not_over_a_gap(read):
    slow = [("b", t, 2 * t) for t in range(3, 3030, 30) if not 1000 < t < 1200]
    log = read(listed([("a", t, t) for t in range(0, 3000, 10)] + slow))
    t = np.array(log.t)
    same(log.values[:, 1], np.where((t < 3) | ((t > 993) & (t < 1203)), nan, 2 * t))


def test_a_gap_in_the_busiest_tag_keeps_the_others(read):
    rows = [
        row for row in ROWS if row[0] == "B" and row[1] < 2000 or row[0] == "a" and row[1] != 50
    ]
    same(read(listed(rows)).values[5], [nan, 100])


def test_a_tag_stored_when_it_changes_is_held(read):
    changes = [("b", t, t) for t in (0, 10, 20, 30, 200, 210, 900, 2000)]
    content = listed([("a", t, t) for t in range(0, 3000, 10)] + changes)
    same(read(content).values[[19, 89, 299], 1], [30, 210, 2000])
    same(read(content, hold="5 min").values[[19, 89, 299], 1], [30, nan, nan])


def test_a_unit_column_is_checked(read):
    content = listed([(*row, "bar") for row in ROWS], "tag,time,value,unit\n")
    assert 'line 2: the log gives "a" in "bar"' in read.refusal(content)


def test_a_later_header_may_not_change_the_columns(read):
    assert "line 602: a new header" in read.refusal(listed(ROWS) + "Tag,Value,Time\na,1,3000\n")
