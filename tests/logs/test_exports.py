"""Lists of tags, a recorder's pairs and grab samples, as they are exported."""

import numpy as np
import pytest
from numpy import nan

from linewalker.kinds.table import parse_site
from small_logs import BAR, I, at, drafted, read_log, same, table


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("entity_id,state,last_changed", "{tag},{value},{t}Z"),
        ("Series;Time;Value", "{tag};{t};{value}"),
        ("path,value,quality,timestamp", "{tag},{value},Good,{t}"),
        ("", "{t},{tag},{value}"),
        ("time,_measurement,_field,_value", "{t},{tag},value,{value}"),
        ("#group,false,true\n,table,_start,_time,_value,_field", ",0,2024-01-01,{t},{value},{tag}"),
    ],
)
def test_a_lists_tags_are_drafted_and_read(read, header, row):
    tags = ["sensor.in", "PT2"]
    content = table(header, lambda i: row.format(tag=tags[i // 6], t=at(i % 6), value=i + 0.5), 12)
    same(read(content, *tags).values, I[:, None] + [0.5, 6.5])
    assert [name for name, _ in drafted(read)] == tags


def test_a_table_with_a_state_and_a_label_is_no_list(read):
    read(table("t,a,b,state,label", lambda i: f"{i},1.5,2.5,{i % 2},normal"))
    assert [name for name, _ in drafted(read)][:2] == ["a", "b"]


def test_a_recorders_least_and_greatest_values(read):
    heading = "YREC\nCh\t0001\t0001\t0002\t0002\nTag\t\t\t\t\nUnit\tbar\tbar\tkPa\tkPa\n"
    heading += "Type\tMeas\tMeas\tMeas\tMeas\nKind\tMin\tMax\tMin\tMax\nSampling Data"
    content = table(heading, lambda i: f"{at(i)}\t6.0\t6.5\t400\t402")
    same(read(content, BAR | {"name": "0001"}).values[:, 0], [6.25e5] * 6)
    assert drafted(read) == [("0001", "bar"), ("0002", "kPa")]


def sampled(read, name, content):
    tanks = [{"name": place, "volume": "5 m3", "drain": "1 m3/h"} for place in ("10", "J2", "J3")]
    channels = [
        {"name": f"c{i}", "measures": "concentration", "at": tank["name"], "unit": "kg/m3"}
        for i, tank in enumerate(tanks)
    ]
    site = parse_site({"water": {"compartment": tanks}, "channel": channels})
    return read_log(site, read.write({name: content}))


def test_a_calibration_file(read):
    content = ";Chlorine\n;Location  Time  Value\n10  6.5  0.5 ; first\n    12:45  0.7\n"
    log = sampled(read, "x.txt", content + "\t8\t0.6\n\nc1 7 1.5\nJ9 1 1\n   2 2\n")
    assert (log.model_time_s, log.t, log.skipped_rows) == (23400, [0, 1800, 5400, 22500], 2)
    same(log.values, [[0.5, nan, nan], [nan, 1.5, nan], [0.6, nan, nan], [0.7, nan, nan]])
    assert 'no sample of "c2"' in log.notes
    assert sampled(read, "x.txt", "10 1 0.5\nJ2 2 0.6\nJ3 3:30 0.7\n").t == [0, 3600, 9000]


def test_grab_samples_are_neither_held_nor_interpolated(read):
    rows = [(f"c{i % 3}", 4800 * i, i) for i in range(12)]
    log = sampled(read, "x.csv", table("tag,time,value", lambda i: "{},{},{}".format(*rows[i]), 12))
    assert log.t == [t for _, t, _ in rows] and np.isfinite(log.values).sum() == 12
