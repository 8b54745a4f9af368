"""A diagnosis's state is stored as data, and carries on from there as if it had not stopped."""

import json
import zlib
from collections import deque

import numpy as np
import pytest

from control_room import line_table
from linewalker.base.events import Event, plain
from linewalker.base.lifecycle import EventLog
from linewalker.kinds.table import load_site, parse_site, start_diagnosis
from linewalker.monitor import state
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation


@pytest.mark.parametrize(
    "name", ["ethanol-stand", "products-line", "gas-150km", "water-13", "water-main", "water-net3"]
)
def test_every_kind_goes_on_alike_from_its_state(name):
    site = load_site(example(f"{name}.toml"))
    rows, outcomes = Simulation(site, Scenario(), 1).take(150), []
    cuts = [0, *sorted(np.random.default_rng(2).choice(range(1, 150), 3, replace=False)), 150]
    for stops in (False, True):
        diagnosis = start_diagnosis(site)
        for first, end in zip(cuts, cuts[1:], strict=False):
            diagnosis.feed(rows[first:end])
            diagnosis = state.decode(state.encode(diagnosis), site) if stops else diagnosis
        events = [event.to_json() for event in diagnosis.events]
        outcomes.append(plain([events, vars(diagnosis.cover())]))
    assert outcomes[0] == outcomes[1]


def test_sharing_views_cycles_and_a_generator_s_place_are_kept(lox):
    table, event, random = np.zeros((3, 4), order="F"), Event("leak", 1.0), np.random.default_rng(3)
    event.evidence["self"] = event
    copy = state.decode(state.encode([table, table[1], deque([event], 5), event, random]), lox)
    copy[1][2] = 7.0
    assert copy[0][1, 2] == 7.0 and np.isfortran(copy[0]) and copy[2].maxlen == 5
    assert copy[2][0] is copy[3] is copy[3].evidence["self"]
    assert copy[4].random() == random.random()


@pytest.mark.parametrize(
    "item",
    [
        ["object", "collections:UserList", None],
        ["name", "linewalker.base.files:Path"],
        ["name", "linewalker.monitor.store:Store"],
        ["array", "|O", ["tuple", "tuple", 1], True, "C"],
        ["=", 5],
    ],
)
def test_only_our_own_classes_and_plain_values_are_read(item, lox):
    with pytest.raises(state.Unstorable):
        state.decode(zlib.compress(json.dumps(item).encode() + bytes(9)), lox)


def test_a_state_holds_no_code_and_no_secret_and_belongs_to_one_model():
    with pytest.raises(state.Unstorable, match="lambda"):
        state.encode([lambda: None])
    table = line_table("127.0.0.1:502", notify=[{"webhook": "http://127.0.0.1/s3cret"}])
    site = parse_site(table)
    assert b"s3cret" not in zlib.decompress(state.encode(site))
    table["line"]["friction"] = 0.03
    assert state.version_for(site) != state.version_for(parse_site(table))


def test_a_log_forgets_only_its_older_ended_events():
    log = EventLog()
    for t_s in range(1000):
        log.add(Event("sensor", t_s, t_s + 1 if t_s else None))
    state.encode(log)
    assert [event.start_s for event in log.events] == [0, *range(970, 1000)]
