import sqlite3
from contextlib import closing

import numpy as np
import pytest

from control_room import ControlRoom
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.table import load_site
from linewalker.monitor import schema
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.records import Record
from linewalker.monitor.rows import Transaction
from linewalker.monitor.store import Store
from linewalker_hil.shipped import example
from stations import network


@pytest.fixture
def db(tmp_path, lox):
    with Store(tmp_path / "a ?#%.db", lox, writer=True) as store:
        store.commit(Transaction(records=[Record(1, Event("leak", 5.0, where="s2"))]))
    return store.path


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def foreign(path):
    path.unlink()
    execute(path, "PRAGMA journal_mode = WAL; CREATE TABLE events (x)")


@pytest.mark.parametrize("writer", [False, True])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_text("t,p\n0,1\n"), "not a Linewalker store"),
        (foreign, "not a Linewalker store"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "has format 99"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "malformed"),
        (lambda path: execute(path, "UPDATE facts SET json = '{'"), "damaged"),
    ],
)
def test_what_is_not_a_readable_store_is_refused_untouched(db, lox, spoil, cause, writer):
    spoil(db)
    before = db.read_bytes(), sorted(db.parent.iterdir())
    with pytest.raises(InputError, match=cause):
        Store(db, lox, writer=writer)
    assert (db.read_bytes(), sorted(db.parent.iterdir())) == before


def test_another_site_is_refused_but_an_edited_one_is_not(db, lox):
    before = db.read_bytes()
    with pytest.raises(InputError, match='belongs to the site "LOX stand"'):
        Store(db, network(), writer=True)
    assert db.read_bytes() == before
    feed = lox.feed.model_copy(update={"supply_pressure": 7e5})
    with Store(db, lox.model_copy(update={"feed": feed}), writer=True) as store:
        assert len(store.records()) == 1


def test_a_second_writer_is_refused_by_any_name_and_a_reader_is_not(db, lox):
    (alias := db.with_name("alias")).symlink_to(db)
    with Store(db, lox, writer=True):
        with pytest.raises(InputError, match="in use by another monitor"):
            Store(alias, lox, writer=True)
        with Store(db) as reader:
            assert reader.records()[0].event.where == "s2"


def test_a_later_format_migrates_wholly_or_not_at_all(db, lox, monkeypatch):
    first, step = schema.MIGRATIONS, "ALTER TABLE journal ADD COLUMN shift TEXT"
    before = db.read_bytes()
    monkeypatch.setattr(schema, "MIGRATIONS", [*first, step, "not SQL"])
    with pytest.raises(InputError):
        Store(db, lox, writer=True)
    assert db.read_bytes() == before
    monkeypatch.setattr(schema, "MIGRATIONS", [*first, step])
    with Store(db, lox, writer=True) as store:
        assert store.records()[0].event.start_s == 5
    assert db.read_bytes()[60:64] == (len(first) + 1).to_bytes(4)


def test_a_reader_does_not_keep_a_monitor_from_starting(db, lox):
    with Store(db) as reader:
        assert reader.records()
        with Store(db, lox, writer=True) as store:
            store.commit(Transaction({"rows": 1}))
        assert reader.fact("rows") == 1


def test_a_store_that_is_deleted_in_use_is_an_alarm_and_is_written_again(tmp_path):
    with ControlRoom(tmp_path) as room:
        room.start(baseline_s=1000.0)
        room.run(3)
        for path in tmp_path.glob("store.db*"):
            path.unlink()
        room.run(3)
        assert room.alarms() == {"store": "high"}
    with Store(room.db) as store:
        assert sum(map(len, store.samples())) == 6


def test_samples_go_on_expiring_past_a_damaged_page(db, lox):
    rows = Block.of(np.arange(4000.0), np.random.default_rng(0).normal(size=(4000, 8)))
    with Store(db, lox, writer=True) as store:
        store.commit(Transaction(blocks=[rows]))
    data = bytearray(db.read_bytes())
    page = data.index(rows.values[500].tobytes()) // 4096 * 4096
    data[page : page + 4096] = bytes(4096)
    db.write_bytes(data)
    with Store(db, lox, writer=True) as store:
        for before_s in (1000, 2000, 3000):
            store.prune(before_s, [])
        assert "malformed" in store.damage
        assert next(store.samples(1001)).t_s[0] == 3000


METER = '[[monitor.instrument]]\nname = "m"\nunit = 1\nread = [{ channel = "y1", address = 0 }]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[monitor.bus]]\nname = "b"', "either a port or a gateway"),
        ('[[monitor.bus]]\nname = "b"\ngateway = "plc"', "is not HOST:PORT"),
        ('[[monitor.bus]]\nname = "b"\nport = "p"\nnodes = ["nod"]', 'did you mean "node"'),
        ('[[monitor.bus]]\nname = "b"\nport = "p"\nnodes = ["node"]\nbaud = 9600', "baud"),
        (METER.replace("y1", "y9"), '"y9" is not in this site'),
        (METER.replace("0 }", "0, scale = 0 }"), "scale"),
        (METER + 'bus = "b"', '"b" is not in this site'),
        (METER, '"node" and "m" are both unit 1'),
        ("", "on no bus; give --port"),
    ],
)
def test_bad_monitor_settings_are_explained(tmp_path, text, message):
    path = tmp_path / "site.toml"
    path.write_text(f"{example('water-13.toml').read_text()}\n{text}")
    with pytest.raises(InputError, match=message):
        Gatherer(load_site(path), str(tmp_path / "port") if "instrument" in text else None)
