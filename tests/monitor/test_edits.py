"""The store follows the site file through its edits, and from the first release."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from control_room import FLOW_M3_H, ControlRoom, line_table
from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.table import load_site, parse_site
from linewalker.monitor.edits import edits, settings_of
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store

FIRST = Path(__file__).parents[1] / "released/1"


@pytest.fixture
def room(tmp_path):
    """With an open leak, which has been acknowledged."""
    with ControlRoom(tmp_path) as room:
        room.start(baseline_s=100.0)
        room.run(160)
        room.leak_m3_h = 36.0
        room.run(80)
        room.station.alarms.acknowledge("event:1")
        room.station.save()
        yield room


def history(room, name):
    site = room.station.site
    rows = Block.join(list(room.station.store.samples()))
    return site.from_si(rows.trusted())[:, [channel.name for channel in site.channels].index(name)]


def test_history_baseline_and_an_open_leak_outlive_edits_of_names_and_channels(room):
    table, read = room.table, room.table["monitor"]["instrument"][0]["read"]
    baseline, flows, thermometer = room.station.diagnosis.baseline, history(room, "q_out"), {}
    table["name"], table["monitor"]["renamed"] = "CW-2", {"q_out": "FT-202"}
    table["channel"][3]["name"] = read[3]["channel"] = "FT-202"
    thermometer.update(table["channel"].pop())
    table["channel"].insert(0, {**thermometer, "name": "T2", "at": "2 km"})
    read[4]["channel"] = "T2"
    for _ in range(2):
        station = room.start()
        state = room.run(30)
        assert station.diagnosis.baseline == baseline and not state["cover"]["blind"]
        assert [(alarm["key"], alarm["state"]) for alarm in state["alarms"]] == [
            ("event:1", "acknowledged")
        ]
        assert not state["events"][0]["closable"], "the diagnosis has taken it up again"
    assert np.array_equal(history(room, "FT-202")[:240], flows)
    assert np.isnan(history(room, "T2")[:240]).all() and history(room, "T2")[-1] > 14
    assert set(room.journal("site")) >= {
        'edited: channel "q_out" is renamed "FT-202"',
        'edited: name is changed from "Cooling water" to "CW-2"',
        'edited: channel "T" is removed',
        'edited: channel "T2" is added',
    }
    assert len(room.journal("site")) == 6, "each once, with the two in the instrument's list"
    table["channel"][0], read[4]["channel"] = thermometer, "T"
    room.start()
    assert history(room, "T")[:240] == pytest.approx(15, abs=0.3)


def test_a_rename_that_is_stated_late_still_brings_its_history_back(room):
    flows, read = history(room, "q_out"), room.table["monitor"]["instrument"][0]["read"]
    room.table["channel"][3]["name"] = read[3]["channel"] = "FT-202"
    room.start()
    room.run(5)
    assert 'if it is "q_out" by another name' in room.journal("site")[-1]
    room.table["monitor"]["renamed"] = {"q_out": "FT-202"}
    room.start()
    state = room.run(5)
    assert np.array_equal(history(room, "FT-202")[:240], flows)
    assert not state["cover"]["blind"] and not state["events"][0]["closable"]


def test_a_new_model_recalibrates_but_never_takes_an_open_leak_for_normal(room):
    room.table["line"]["friction"] = 0.021
    assert room.start().diagnosis.baseline.start_s < 2
    assert [event["end_s"] for event in room.run(30)["events"]] == [None]
    assert "would learn the open leak as normal" in room.journal("site")[-1]


def test_a_new_unit_s_baseline_waits_for_the_open_leak_which_is_still_followed(room):
    for channel, point in zip(
        room.table["channel"], room.table["monitor"]["instrument"][0]["read"], strict=True
    ):
        if channel["measures"] == "flow":
            channel["unit"], point["scale"] = "L/s", 1 / 3.6
    station = room.start()
    room.run(110)
    assert station.diagnosis.baseline.start_s < 2
    assert history(room, "q_in")[:100] == pytest.approx(FLOW_M3_H / 3.6, rel=0.01)
    room.leak_m3_h = 90.0
    assert "L/s" in room.run(80)["banner"]["text"]
    assert [alarm for alarm in station.alarms.listed() if alarm.state == "unacknowledged"]


@pytest.mark.parametrize(
    ("path", "value", "effect"),
    [
        (("line", "length"), "2000 m", None),
        (("line", "diameter"), "0.31 m", True),
        (("channel", 1, "at"), "1.9 km", True),
        (("channel", 1, "noise"), "0.01 bar", False),
        (("channel", 1, "unit"), "barg", True),
        (("monitor", "instrument", 0, "read", 2, "order"), "CDAB", True),
        (("monitor", "instrument", 0, "read", 2, "no_value"), [0], False),
        (("monitor", "instrument", 0, "every"), "2 s", False),
        (("monitor", "retention"), "30 d", False),
        (("monitor", "advice"), {"at": {"channel": "Call."}}, False),
        (("monitor", "notify"), [{"webhook": "http://127.0.0.1/"}], False),
    ],
)
def test_what_each_edit_does_to_the_baseline(path, value, effect):
    inner = table = line_table("127.0.0.1:502")
    before = settings_of(parse_site(table))
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    assert [edit.outdates_baseline for edit in edits(before, parse_site(table))] == [effect][
        : effect is not None
    ]


@pytest.mark.parametrize(
    ("renamed", "cause"), [({"old": "q_oot"}, 'did you mean "q_out"'), ({"T": "q_in"}, "still has")]
)
def test_a_rename_that_cannot_be_is_refused(renamed, cause):
    with pytest.raises(InputError, match=cause):
        parse_site(line_table("127.0.0.1:502", renamed=renamed))


def test_the_first_release_s_store_is_migrated_whole_even_with_a_rename(tmp_path):
    def tables(columns=None):
        with closing(sqlite3.connect(db)) as old:
            names = ("events", "boots", "samples", "captures", "journal")
            rows = {name: old.execute(f"SELECT * FROM {name}").fetchall() for name in names}
        return {n: [row[: columns and len(columns[n][0])] for row in r] for n, r in rows.items()}

    db, path = tmp_path / "store.db", tmp_path / "site.toml"
    db.write_bytes(first := gzip.decompress((FIRST / "store.db.gz").read_bytes()))
    before = tables()
    with Store(db) as store:
        samples, capture = Block.join(list(store.samples())), store.capture(1)
        alarms, entries = store.alarms(), store.journal()
    assert db.read_bytes() == first and alarms and entries, "a reader changes nothing"
    text = (FIRST / "site.toml").read_text().replace('"p_s2"', '"PT-2"')
    path.write_text(f'{text}\n[monitor.renamed]\np_s2 = "PT-2"\n')
    with Store(db, site := load_site(path), writer=True) as store:
        assert np.array_equal(Block.join(list(store.samples())).values, samples.values)
        assert np.array_equal(store.capture(1).values, capture.values)
        assert (store.alarms(), store.journal()) == (alarms, entries)
        station = Station(site, store, str(tmp_path / "port"))
        assert [e.text for e in station.backlog.entries] == ['channel "p_s2" is renamed "PT-2"']
    assert tables(before) == before and db.read_bytes()[60:64] == (3).to_bytes(4)
