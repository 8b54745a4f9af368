"""Logs of several files, archives and binary forms."""

import bz2
import gzip
import lzma
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from numpy import nan

import log_files
from linewalker.base import stamps
from linewalker.base.errors import InputError
from linewalker.logs import limits, names, numbers, pace, spool, text
from linewalker.logs.contents import read_contents
from linewalker.logs.reader import Log
from log_files import CSV, WAVEFORM, A, B, T, mat, parquet, tdms, zipped
from small_logs import line_site, same, table

FORMS = log_files.forms() | {"bz2": bz2.compress(CSV.encode()), "xz": lzma.compress(CSV.encode())}
HOURS = np.arange(72)


def day(number, header="time,a,b", stamp="2024-05-{day} {hour:02}:00:00", first=13):
    """The values count the hours since the first day began."""

    def row(hour):
        values = [f"{(24 * number + hour) * (i + 1)}" for i in range(header.count(","))]
        return ",".join([stamp.format(day=first + number, hour=hour, s=3600 * hour), *values])

    return table(header, row, 24)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_record_and_its_channels(read, monkeypatch, form):
    monkeypatch.setattr(spool, "_CHUNK_CELLS", 21)
    log = read(FORMS[form])
    same(log.t, T)
    same(log.values, np.column_stack([A, B]))
    assert log.skipped_rows == 0
    assert {column.name for column in read_contents(read.path).columns} - {"x", "other"} == {*"ab"}


def test_a_waveform_has_its_start_its_own_rate_and_its_unit(read):
    slow = WAVEFORM | {"wf_increment": 0.25, "wf_start_offset": 1.0}
    log = read(tdms(("g", "a", A, WAVEFORM), ("g", "b", B[8::2], slow)))
    assert log.start == datetime(2024, 5, 14, 8, 0, 0, 250_000, UTC)
    same(log.values[:-1, 1], np.where(T < 1, nan, B)[:-1])
    in_psi = tdms(("g", "a", A, WAVEFORM | {"unit_string": "psi"}))
    assert 'gives "a" in "psi"' in read.refusal(in_psi, "a")


def test_groups_with_one_channels_name_are_two_series(read):
    content = tdms(("north", "p", A, WAVEFORM), ("south", "p", B, WAVEFORM))
    assert "two series" in read.refusal(content, "p")
    same(read(None, "p", sheet="south").values[:, 0], B)
    names = [column.name for column in read_contents(read.path).columns]
    assert names == ["north.p", "south.p"]
    same(read(None, *names).values, np.column_stack([A, B]))


@pytest.mark.parametrize(
    "files",
    [
        {f"{n}.csv": day(n) for n in (2, 0, 1)},
        {f"{n}.csv": day(n, stamp="{day}/05/2024 {hour}:00", first=3) for n in (2, 0, 1)},
        {f"{n}.csv": day(n, stamp="05/{day}/2024 {hour}:00", first=11) for n in (2, 0, 1)},
        {f"log_202405{13 + n}.csv": day(n, stamp="{hour}:00:00") for n in (2, 0, 1)},
        {f"2024-05-{13 + n}.csv": day(n, stamp="{s}") for n in (2, 0, 1)},
        {f"{n}.csv": f"Date: {13 + n}.05.2024\n" + day(n, stamp="{hour}:00:00") for n in (1, 2, 0)},
        {f"{n}.csv": f"Start,2024-05-{13 + n} 00:00\n" + day(n, stamp="{s}") for n in (1, 2, 0)},
        {
            "days.zip": zipped({f"{n}.csv": day(n) for n in (1, 0)}),
            "2.gz": gzip.compress(day(2).encode()),
        },
        {
            "0.csv": day(0),
            "empty.csv": "",
            "idle.csv": "time,a,b\n",
            "1.csv": day(1),
            "2.csv": day(2),
        },
    ],
    ids=range(9),
)
def test_a_file_a_day_in_any_order(read, files):
    log = read.files(files)
    assert (log.t, log.rows, log.skipped_rows) == ((3600 * HOURS).tolist(), 72, 0)
    assert log.start.timetuple()[:2] + (log.start.hour,) == (2024, 5, 0)
    same(log.values, np.outer(HOURS, [1, 2]))


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("{n}.csv", "time,{tag}", "{t},{value}"),
        ("{tag}.csv", "Timestamp,Value,Quality", "{t},{value},Good"),
        ("export_{tag}_20240514_080{n}.csv", "", "{t};{value}"),
        ("{tag}.csv", "Time,Pressure (Pa)", "{t},{value}"),
        ("{n}.csv", "Tag: {tag}\nUnit: Pa\nTime,Value", "{t},{value}"),
        ("{n}.csv", "Tag,{tag}\nTime,Value", "{t},{value}"),
        ("{n}.csv", "tag,time,value", "{tag},{t},{value}"),
    ],
)
def test_a_file_a_tag(read, name, header, row):
    files = {
        name.format(tag=tag, n=n): table(
            header.format(tag=tag),
            lambda t, tag=tag, n=n: row.format(tag=tag, t=10 * t, value=t + n / 2),
        )
        for n, tag in enumerate(["PT10", "PT1", "PT2"])
    }
    log = read.files(files, "PT1", "PT10")
    assert log.t == list(range(0, 60, 10))
    same(log.values, np.arange(6)[:, None] + [0.5, 0])
    if "Pressure" not in header and "export" not in name:
        assert [c.name for c in read_contents(read.write(files)).columns] == ["PT10", "PT1", "PT2"]


def test_a_folder_is_its_files_and_a_missing_column_is_a_gap(read):
    read.write({"0.csv": day(0), "1.csv": day(1, "time,a") + "oops,1\n", "2.csv": day(2)})
    log = read.files([read.path.parent])
    same(log.values, np.column_stack([HOURS, np.where(HOURS // 24 == 1, nan, 2 * HOURS)]))
    assert log.remarks.skipped["no readable time"].files == ["1.csv"]


def test_files_may_overlap_or_fill_a_gap_but_not_disagree(read, small_batches):
    def part(times, shift=0):
        return table("t,a,b", lambda i: f"{times[i]},{times[i] + shift},1", len(times))

    files = {
        "1": part([*range(100), *range(200, 300)]),
        "2": part(range(90, 210)),
        "3": part(range(250, 400)),
    }
    log = read.files(files)
    assert (log.t, log.rows, log.skipped_rows) == (list(range(400)), 400, 70)
    same(log.values[:, 0], log.t)
    for other in (part(range(250, 400), 1), part(np.arange(50) + 0.5)):
        with pytest.raises(InputError, match=r"3: has other values .* two series"):
            read.files(files | {"3": other})


def test_a_fault_in_one_file_names_it(read):
    with pytest.raises(
        InputError, match=r'x.zip: member "1.csv", line 1: the log gives "a" in "psi"'
    ):
        read.files({"x.zip": zipped({"0.csv": day(0), "1.csv": day(1, "time,a [psi],b")})})
    with pytest.raises(InputError, match=r"1.csv: its times have no date"):
        read.files({"0.csv": day(0), "1.csv": day(1, stamp="{s}")})
    with pytest.raises(InputError, match=r"1.csv: its times have no zone"):
        read.files({"0.csv": day(0).replace(":00,", ":00Z,"), "1.csv": day(1)})
    with pytest.raises(InputError, match=r"1.csv: line 1: has no header"):
        read.files({"0.csv": day(0), "1.csv": day(1).partition("\n")[2]})
    assert "Not used" in read.files({"0.csv": day(0), "1.csv": day(1, "time,x,y")}).notes


def test_a_day_of_bad_flags_is_judged_by_the_other_days(read):
    files = {
        f"{n}.csv": table("time,a,Quality", lambda t, n=n: f"{t + 6 * n},5,{0 if n else 192}")
        for n in range(2)
    }
    same(read.files(files, "a").values[:, 0], [5] * 6 + [nan] * 6)


def test_the_limits_cover_archives(read, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_UNPACKED", 10_000)
    monkeypatch.setattr(limits, "MAX_FILES", 20)
    steady, zeros = b"0,1,2\n" * 500_000, np.zeros(500_000)
    for bomb in (
        gzip.compress(steady),
        zipped({"x": steady}),
        mat({"t": zeros}, do_compression=True),
        pd.DataFrame({"t": zeros}).to_parquet(),
    ):
        assert "200 times its size" in read.refusal(bomb)
    assert "limit of 20 files" in read.refusal(zipped({f"{n}": CSV for n in range(21)}))
    nested = CSV.encode()
    for _ in range(5):
        nested = gzip.compress(nested)
    assert "more than 3 deep" in read.refusal(nested)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    assert "past the limit" in read.refusal(zipped({"1": CSV, "2": CSV}))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((FORMS[form][:-30], "is not a readable") for form in ("gzip", "zip", "parquet", "mat")),
        (b"MATLAB 7.3 MAT-file".ljust(600), "-v7"),
        (b"7z\xbc\xaf\x27\x1c", "unpack it"),
        (zipped({"photo.jpg": bytes(range(256))}), 'member "photo.jpg"'),
        (parquet(a=A, b=B), "set sample_period"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_refused_by_name(read, content, cause):
    assert cause in read.refusal(content)


def forget_cells(_share):
    """These caches are bounded, but how they grow depends on what other tests left in them."""
    for module in (names, numbers, stamps):
        for function in vars(module).values():
            if hasattr(function, "cache_clear"):
                function.cache_clear()


@pytest.mark.parametrize("form", ["gzip", "files", "parquet", "tdms", "mat"])
def test_memory_does_not_grow_with_the_log(read, monkeypatch, form):
    monkeypatch.setattr(text, "_BATCH", 20_000)
    monkeypatch.setattr(spool, "_CHUNK_CELLS", 4000)
    monkeypatch.setattr(pace, "_SAMPLE", 1000)
    site, peaks = line_site("a"), []
    for rows in (40_000, 10_000, 40_000):
        t = np.arange(rows) + 0.5
        parts = [
            "t,a\n" + "".join(f"{x},{x}\n" for x in t[i : i + 5000]) for i in range(0, rows, 5000)
        ]
        files = {
            "gzip": lambda parts=parts: [gzip.compress("".join(parts).encode(), 1)],
            "files": lambda parts=parts: parts,
            "parquet": lambda t=t: [pd.DataFrame({"t": t, "a": t}).to_parquet()],
            "tdms": lambda t=t: [tdms(("g", "a", t, WAVEFORM), segments=1 + len(t) // 5000)],
            "mat": lambda t=t: [mat({"t": t, "a": t}, do_compression=True)],
        }[form]()
        paths = read.write({f"{i}": content for i, content in enumerate(files)})
        if peaks:  # the first run does the imports
            tracemalloc.start()
        assert sum(map(len, Log(site, paths, forget_cells))) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
