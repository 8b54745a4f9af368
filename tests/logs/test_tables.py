import os
import threading
import tracemalloc

import pytest
from numpy import nan

from linewalker.base.samples import Block
from linewalker.logs import pace, spool, text
from linewalker.logs.reader import Log
from linewalker.logs.writer import write_log
from small_logs import line_site, same

PLAIN = "t,a,b\n0,1.5,20\n1,2.5,30\n2,3.5,40\n"
VALUES = [[1.5, 20], [2.5, 30], [3.5, 40]]
BAR = {"name": "a", "unit": "bar"}


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ", ",\t")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\r\n\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.strip(),
        PLAIN.replace("t,a,b", ",a,b\ns,Pa,Pa"),
        "Start, 2024-05-14 08:00\nt, a, b\n0, 1.5, 20\n1, 2.5, 30\n2, 3.5, 40\n",
        "# " + PLAIN.replace(",", " "),
        "sep=,\nPump test, 3rd run\nExported,2024-01-02 10:00\nRate,10,20\n\n" + PLAIN + ",,\n",
        "Channels,a\n" + PLAIN,
        PLAIN.replace("t,a,b", " T , A [Pa] ,B (Pa)"),
        PLAIN.replace("t,a,b", ",Inlet,Outlet\nt,a,b\ns,Pa,[Pa]\n,Avg,Min"),
        PLAIN.replace("t,a,b", 't,"a\n(Pa)","b\n(Pa)"'),
        "b,a,t\n20,1.5,0\n30,2.5,1\n40,3.5,2\n",
        "T_out,b,a,t\n283.2,20,1.5,0\n283.3,30,2.5,1\n283.1,40,3.5,2\n",
        "run_s,T,a,b\n0,20,1.5,20\n1,21,2.5,30\n2,20,3.5,40\n",
        ",time,a,b\n7,0,1.5,20\n9,1,2.5,30\n10,2,3.5,40\n",
        't,note,a,b\n0,"two\nlines",1.5,20\n1,"x, y",2.5,30\n2,,3.5,40\n',
        't,a,b,note\n0,1.5,20,"\n1,2.5,30,"\n2,3.5,40,\n',
        "t,a,b,note\n0,1.5,20\n1,2.5,30,valve shut\n2,3.5,40\n",
        't,a,b\n0,"1,5",20\n1,"2,5",30\n2,"3,5",40\n',
    ],
)
def test_a_table_is_read_however_it_was_saved(read, content):
    log = read(content)
    assert (log.t, log.rows, log.skipped_rows) == ([0, 1, 2], 3, 0)
    same(log.values, VALUES)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Давление", "cp1251"), ("压力", "gbk"), ("Drück", "cp850")]
)
def test_the_channels_names_choose_the_code_page(read, name, encoding):
    same(read(PLAIN.replace("a", name).encode(encoding), name, "b").values, VALUES)


def test_channels_may_be_named_by_numbers(read):
    same(read(PLAIN.replace("a,b", "10,123"), "10", "123").values, VALUES)
    same(read(PLAIN.replace("a,b", "10,123"), "123").values, [[20], [30], [40]])


def test_a_column_named_t_is_not_taken_for_a_second_time(read):
    content = PLAIN.replace("a", "T")
    same(read(content, "T", "b").values, VALUES)
    same(read(content.lower(), "t", "b").values, VALUES)
    assert read(content, "b").t == [0, 1, 2]


def test_what_is_not_a_number_is_missing(read):
    log = read("t,a,b\n0,Bad,1\n1,#N/A,NaN\n2,,inf\n3,about 4,1_0\n4,−5,１２\n")
    same(log.values, [[nan, 1], [nan, nan], [nan, nan], [nan, nan], [-5, 12]])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "1,5"], [1.234, 1.5]),
        (["1,234", "0,987"], [1.234, 0.987]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "999,5"], [1234, 999.5]),
        (["1.234", "1.25"], [1.234, 1.25]),
        (["1\xa0234,5", "1'234,5"], [1234.5, 1234.5]),
    ],
)
def test_a_much_later_cell_settles_the_decimal_mark(read, small_batches, cells, expected):
    rows = [f"{i};{cells[i == 300]}\n" for i in range(301)]
    same(read("t;a\n" + "".join(rows), "a").values[[0, -1], 0], expected)


def test_a_late_quoted_comma_follows_the_other_columns(read):
    rows = "".join(f'{i},"{cell}","2,5"\n' for i, cell in enumerate(["1"] * 600 + ["1,234"]))
    same(read(f"t,a,b\n{rows}").values[-1], [1.234, 2.5])


def test_another_column_settles_the_decimal_mark(read):
    same(read("t;a;b\n0;1.234;0,5\n1;1.235;0,6\n").values[0], [1234, 0.5])
    same(read("t;a;b\n0;1.234;0.5\n1;1.235;0.6\n").values[0], [1.234, 0.5])


@pytest.mark.parametrize("mark", ",.")
def test_an_open_decimal_mark_needs_the_setting(read, mark):
    content = f"t;a\n0;1{mark}234\n1;1{mark}235\n"
    assert f'line 2: "1{mark}234" could' in read.refusal(content, "a")
    assert "set decimal" in read.refusal(content, "a")
    same(read(content, "a", decimal=mark).values[0], [1.234])
    same(read(content, "a", decimal=",.".replace(mark, "")).values[0], [1234])


def test_a_decimal_mark_that_changes_is_not_taken_for_thousands(read, small_batches):
    rows = [f"{i};{'0.5' if i < 300 else '0,5' if i == 300 else '1,234'}\n" for i in range(305)]
    assert "set decimal" in read.refusal("t;a\n" + "".join(rows), "a")


def test_decimal_commas_among_commas_are_refused(read):
    assert "more or fewer cells" in read.refusal(PLAIN.replace(".", ","))


@pytest.mark.parametrize("header", ["t,a,b\ns,psi,Pa", "t,a [kPa],b", "t,a (barg),b", "t,a (mA),b"])
def test_a_unit_that_disagrees_with_the_site_is_refused(read, header):
    assert 'site file says unit = "bar"' in read.refusal(PLAIN.replace("t,a,b", header), BAR, "b")


def test_plain_bar_agrees_with_gauge(read):
    log = read(PLAIN.replace("a,b", "a [bar],b"), BAR | {"unit": "barg"})
    same(log.values[0], [251325])


def test_bad_rows_are_counted_with_their_lines(read):
    log = read(PLAIN + "t,a,b\n3,1\n4,1,2,3\n\nTotal,7.5,90\n5,1,2\n6,1,2\n")
    assert (log.t, log.skipped_rows) == ([0, 1, 2, 5, 6], 4)
    assert log.reasons == {
        "a repeated header": [5],
        "more or fewer cells than the header": [6, 7],
        "no readable time": [9],
    }


@pytest.mark.parametrize(
    ("heading", "cause"), [("t,b,a", "other columns"), ("t,a,b\ns,bar,Pa", "site file says")]
)
def test_a_later_header_may_not_change_the_columns(read, heading, cause):
    assert cause in read.refusal(f"{PLAIN}{heading}\n3,50,4.5\n")


@pytest.mark.parametrize(("whole", "cut"), [("283.13", "28"), ("2.831e+02", "2.83")])
def test_a_number_cut_short_by_the_end_of_the_file_is_skipped(read, whole, cut):
    log = read("t,a\n" + "".join(f"{i},{whole}\n" for i in range(4)) + f"4,{cut}", "a")
    assert (log.rows, log.reasons) == (4, {"cut short at the end of the file": [6]})


def test_a_file_with_no_header(read):
    same(read("0;1,5\n1;2,5\n", "a").values, [[1.5], [2.5]])
    rows = PLAIN.removeprefix("t,a,b\n")
    assert 'columns = ["time", "a", "b"]' in read.refusal(rows)
    same(read(rows, "b", "a", columns=["t", "a", "b"]).values[0], [20, 1.5])


def test_the_site_can_name_the_time_column(read):
    assert read("x,a,clock\n5,1,0\n6,1,10\n", "a", time="Clock").t == [0, 10]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("t,a,b\n", "has no data"),
        ("t,a,bb\n0,1,2\n", 'line 1: no column "b"; did you mean "bb"?'),
        ("t,x,y\n0,1,2\n", 'line 1: no column "a"'),
        ("t,a,b,a\n0,1,2,3\n", 'columns 2 and 4 are both "a"'),
        ("time,time,a,b\n0,5,1,2\n1,6,1,2\n", "different times"),
        ("a,b\n1,2\n3,4\n", "set time ="),
        ("t,a,b\n0,Bad,Bad\n1,Bad,Bad\n", "no number"),
        (PLAIN + "9" * 200_000, "line 5: is longer than the limit"),
        ("t,a,b" + ",x" * 6000 + "\n0,1,2\n", "limit of 5000 columns"),
        (bytes(range(256)) * 9, "neither text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), ".xls"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(read, content, cause):
    assert cause in read.refusal(content)


def test_a_missing_or_huge_file_is_refused(read):
    assert "cannot be read" in read.refusal(None)
    with read.path.open("wb") as file:
        file.truncate(21 * 10**9)
    assert "limit of 20 GB" in read.refusal(None)
    read.path.unlink()


def test_a_pipe_is_read(read):
    os.mkfifo(read.path)
    threading.Thread(target=read.path.write_text, args=[PLAIN], daemon=True).start()
    same(read(None).values, VALUES)


def test_what_the_writer_guards_against_spreadsheets_reads_back(read):
    site = line_site("=a", "-b, c", "+", "-", "'x")
    block = Block.join(list(read("t,a\n0,1\n1,2\n", "a")))
    wide = Block.of(block.t_s, block.values * [1, 2, 3, 4, 5])
    write_log(read.path, site, [wide])
    same(next(iter(Log(site, read.path))).values, wide.values)


def test_memory_does_not_grow_with_the_log(read, monkeypatch):
    monkeypatch.setattr(text, "_BATCH", 20_000)
    monkeypatch.setattr(spool, "_CHUNK_CELLS", 4000)
    monkeypatch.setattr(pace, "_SAMPLE", 1000)
    site, peaks = line_site(), []
    for rows in (10_000, 60_000):
        read.path.write_text("t,a,b\n" + "".join(f"{i},1.5,{i}\n" for i in range(rows)))
        tracemalloc.start()
        assert sum(map(len, Log(site, read.path))) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("mark", ";\t|")
@pytest.mark.parametrize(("header", "row"), [("t;a", "{},5;6,{}"), ("t;tag;value", "{},5;a;6,{}")])
def test_decimal_commas_in_the_first_and_last_cell_are_no_separator(read, header, row, mark):
    lines = [header, *(row.format(i, i) for i in range(6))]
    log = read("\n".join(lines).replace(";", mark) + "\n", "a")
    same(log.values[:, 0], [6.0, 6.1, 6.2, 6.3, 6.4, 6.5])
