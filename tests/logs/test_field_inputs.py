"""Logs as loggers and gateways leave them, which were once read wrongly or refused."""

import json
import re
import struct
import zipfile
from datetime import UTC, datetime
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from numpy import nan

from linewalker.base.errors import InputError
from linewalker.kinds.table import load_site
from log_files import CSV, START, WAVEFORM, A, B, T, mat, parquet, tdms, workbook, zipped
from peers import public_data
from small_logs import drafted, read_log, same, table

MAY_14 = datetime(2024, 5, 14, 8, tzinfo=UTC)
TRUE = [8.0, 5.5, 110.0, 110.0]


def shared(site, *logs):
    folder = public_data("../inputs/logs")
    log = read_log(site := load_site(folder / f"{site}.toml"), [folder / name for name in logs])
    log.means = np.nanmean(site.from_si(log.values), axis=0)
    return log


@pytest.mark.parametrize(
    ("site", "logs", "start"),
    [
        ("line", "daq_1904.dat daq_1904_flows.csv", MAY_14),
        ("loop", "loop_mA.csv", MAY_14),
        ("short_date", "short_date.csv", datetime(2024, 5, 4, 8)),
        ("line", "serial_arrow.txt", None),
        ("serial_labels", "serial_labels.txt", None),
        ("line", "by_tag", MAY_14),
    ],
)
def test_a_shared_log_of_ten_minutes(site, logs, start):
    log = shared(site, *logs.split())
    assert (log.t, log.start, log.skipped_rows) == (list(range(0, 600, 5)), start, 0)
    assert log.means == pytest.approx(TRUE, rel=1e-3) and np.isfinite(log.values).all()


def test_the_shared_stands_logs():
    assert shared("stand", "header_one_cell_longer.csv").means == pytest.approx([600, 500], abs=1)
    log = shared("stand", "first_rows_fast.csv")
    assert np.diff(log.t[:100]) == pytest.approx(0.002, abs=4e-4) and log.rows == 2199


def test_the_shared_tdms_files():
    log = shared("line", "two_sessions.tdms")
    assert (log.start, log.span_s, (np.diff(log.t) > 5).sum()) == (MAY_14, 7495, 1)
    log = shared("line", "zero_tail.tdms")
    assert len(log.t) == 60 and "not closed properly" in log.notes
    with pytest.raises(InputError, match="is damaged before byte 1933"):
        shared("line", "resumed.tdms")


def test_the_shared_heads_and_totals():
    assert shared("head", "head_m.csv").means[:2] == pytest.approx([81.6, 56.1], abs=0.05)
    with pytest.raises(InputError, match='line 3: the log gives "p_in" in "m"'):
        shared("line", "head_unit_line.csv")
    rates = shared("line", "totals_as_rates.csv").values
    for name in ("totals.csv", "totals_m3.csv"):
        np.testing.assert_allclose(shared("line", name).values[2:], rates[2:], rtol=0.005)


@pytest.mark.parametrize(
    "header", [",t,a,b,c", "#,t,a,b,c", "t,,a,b,c", ",t,a,b,c\n,s,Pa,Pa,V", ",t,a,b,c\ns,Pa,Pa,V"]
)
def test_a_nameless_cell_too_many_is_left_out(read, header):
    log = read(table(header, lambda i: f"{i},1.5,2.5,3.5"))
    assert log.values[0].tolist() == [1.5, 2.5] and "left out" in log.notes


@pytest.mark.parametrize("header", ["Date,Time,a,b,c", "index,stamp,a,b,c", "Time,(UTC),a,b,c"])
def test_a_named_cell_too_many_is_refused(read, header):
    content = table(header, lambda i: f"2024-05-14 08:00:0{i},1.{i % 2},2.5,3.5")
    assert "has 5 cells, and the rows below it 4" in read.refusal(content)
    assert read(content, columns=["time", "a", "b", "c"]).values[0].tolist() == [1, 2.5]


def test_a_last_column_that_is_never_filled_is_noted(read):
    log = read(table("t,T,a,b,Time of note", lambda i: f"{i},9,1,2"))
    assert log.values[0].tolist() == [1, 2] and "matched from the left" in log.notes


@pytest.mark.parametrize("count", [30, 700, 3000])
def test_a_burst_at_the_start_is_averaged(read, count):
    t_s = np.r_[np.arange(count) / 20, count / 20 + np.arange(1000)]
    log = read(table("t,a,b", lambda i: f"{t_s[i]},{i % 3},7", len(t_s)))
    same(np.diff(log.t), 1)
    assert (log.rows, set(log.values[:, 1])) == (len(t_s), {7}) and "averaged" in log.notes


def test_dates_that_are_short_ambiguous_or_of_another_clock(read):
    assert read(table("t,a,b", "24/5/4 8:00:0{},1,2".format)).start == datetime(2024, 5, 4, 8)
    log = read(table("t,a,b", "04/05/2024 8:00:0{},1,2".format))
    assert log.start is None and "set date_order" in log.notes
    log = read(table("t,a,b", lambda i: f"{3798518400 + i / 4000},1,2"))
    assert log.start == MAY_14 and log.t[1] == pytest.approx(1 / 4000, abs=2e-6)
    files = {"1": table("t,a", "171567360{},1".format), "2": table("t,b", "181567360{},1".format)}
    with pytest.raises(InputError, match='"b" starts .* after "a" ends'):
        read.files(files)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("08:00:00.000 -> a b", "08:00:0{i}.000 -> {i}.5 7"),
        ("08:00:00.000 -> Booting\n08:00:00.000 -> a;b", "08:00:0{i}.000 -> {i},5;7"),
        ("rst:0x1 (POWERON_RESET)", "08:00:0{i}.000 -> a: {i}.5\tb: 7"),
        ("Ready", "08:00:0{i}.000 -> a = {i}.5\n08:00:0{i}.020 -> b = 7"),
        ("", "t:{i},a:{i}.5,b:7"),
        ("08:00:00.000 > a,b", "08:00:0{i}.250 > {i}.5,7"),
        ("[2024-05-14 08:00:00.000] a,b", "[2024-05-14 08:00:0{i}.250] {i}.5,7"),
        ("", "[08:00:0{i}] Loop count: {i}, a: {i}.5 Pa b (Pa): 7"),
        ("", "2024-05-14T08:00:0{i}\ta={i},5 b=7 steady"),
        ("", ">t:{i}\n>a:{i}.5\n>b:7"),
        ("", '{{"t": {i}, "a": {i}.5, "b": 7,}}'),
        ("date,time,a,b", "2024/5/4,8:0:{i},{i}.5,7"),
        ("time,a,b", "20240504 08:00:0{i},{i}.5,7"),
        ("", '{{"time": {i}, "data": {{"a": {i}.5, "b": 7}}}}'),
        ("", '{{"t": {i}, "tag": "a", "value": {i}.5}}\n{{"t": {i}, "tag": "b", "value": 7}}'),
        ("time,payload", '{i},"{{""a"": {{""value"": {i}.5}}, ""b"": {{""value"": 7}}}}"'),
        ("time;b;payload", '{i};7;{{"a": {i}.5, "rssi": -80}}'),
        ("time,payload", "{i},\"{{'a': {i}.5, 'b': 7}}\""),
    ],
)
def test_lines_that_name_their_values(read, header, row):
    log = read(table(header, lambda i: row.format(i=i), 8))
    assert log.t == list(range(8))
    same(log.values, np.column_stack([np.arange(8) + 0.5, [7] * 8]))
    assert {"a", "b"} <= {name for name, _ in drafted(read)}


def test_a_serial_line_s_units_count(read):
    log = read(table("", "t: {}, P in: 2 kPa b: 3 mbar".format), "p_in", "b")
    assert log.values[0].tolist() == [2000, 300] and "in kPa are converted" in log.notes
    assert 'gives "a" in "psi"' in read.refusal(table("", "t:{} a(psi):2 b:3".format))


def test_a_garbled_line_is_counted_and_spare_json_changes_nothing(read):
    log = read(table("", lambda i: f"t:{i},a:1,b:2" if i != 3 else "3,\x7f:1,b", 8))
    assert (log.t, log.reasons) == ([0, 1, 2, 4, 5, 6, 7], {"no readable time": [5]})
    content = table("t;a;b;more\ns;psi;Pa;", '{};1;2;{{"rssi": 3}}'.format)
    assert 'gives "a" in "psi"' in read.refusal(content)


def test_a_tdms_waveform_with_no_date(read):
    stated = {"wf_increment": 125.0, "wf_xunit_string": "ms"}
    log = read(tdms(("g", "a", A, stated), ("g", "b", B, stated)))
    assert (log.t, log.start) == (T.tolist(), None)


def test_parquet_with_json_a_struct_or_partitions(read):
    records = [{"a": a, "b": b} for a, b in zip(A, B, strict=True)]
    for payload in (records, list(map(json.dumps, records))):
        same(read(parquet(t=T, payload=payload)).values, np.column_stack([A, B]))
    tags = np.repeat(["a", "a_setpoint", "b"], 40)
    frame = pd.DataFrame({"day": np.tile(T // 3, 3), "tag": tags, "t": np.tile(T, 3)})
    folder = read.path.with_name("lake")
    frame.assign(value=np.r_[A, 0 * A, B]).to_parquet(folder, partition_cols=["day", "tag"])
    (folder / "_SUCCESS").touch()
    same(read.files([folder]).values, np.column_stack([A, B]))


def recording(hours, segments=2):
    stated = WAVEFORM | {"wf_start_time": START + np.timedelta64(hours, "h")}
    return tdms(("g", "a", A, stated), ("g", "b", B, stated), segments=segments)


def test_tdms_recordings_that_are_joined_cut_short_or_resumed(read):
    log = read(recording(0) + recording(1, 1) + recording(5))
    same(log.t, np.r_[T, T + 3600, T + 18000])
    same(log.values[:, 1], np.tile(B, 3))
    whole = recording(0)
    log = read(whole[:-80] + bytes(500))
    same(log.values[:, 1], np.r_[B[:30], [nan] * 10])
    assert "not closed properly" in log.notes
    assert "split the file there" in read.refusal(whole[:-83] + recording(1))


def test_a_workbook_whose_styles_break_the_schema(read):
    rows = [line.split(",") for line in CSV.split()]
    with zipfile.ZipFile(BytesIO(workbook(data=rows))) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    styles = parts["xl/styles.xml"].replace(b"<fill>", b'<fill><patternFill patternType="x"/>')
    styles = re.sub(rb"builtinId", b"builtInId", styles)
    same(read(zipped(parts | {"xl/styles.xml": styles})).values, np.column_stack([A, B]))


def test_a_mat_file_with_a_damaged_type_is_refused(read):
    content = mat({"t": T, "a": A, "b": B})
    numbers = struct.pack("<2I", 9, 8 * len(T))
    for form in (0, 14, 200):
        damaged = content.replace(numbers, struct.pack("<2I", form, 8 * len(T)), 1)
        assert "is not a readable MATLAB file" in read.refusal(damaged)
