import contextlib

import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.kinds.table import load_site
from linewalker.kinds.water.inp import MAX_NODES, package_folder
from linewalker.kinds.water.network import WaterNetwork, model_of
from linewalker.kinds.water.schematic import schematic
from linewalker_hil.shipped import example
from peers import linewalker, linewalker_json
from waters import compartment_site, network_site

NET1 = (package_folder("wntr") / "library/networks/Net1.inp").read_text()
SMALL = """[JUNCTIONS]
A 0 1
Bé 0 1 ; a comment
[RESERVOIRS]
R 50
[PIPES]
p R A 100 100 100
q A Bé 100 100 100
[OPTIONS]
Units LPS
"""


def load(folder, text, encoding="utf-8", sensors=()):
    (folder / "net.inp").write_bytes(text.encode(encoding))
    return WaterNetwork(network_site(folder / "net.inp", sensors))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_inp_is_read_as_it_was_saved(tmp_path, encoding):
    network = load(tmp_path, SMALL.replace("\n", "\r\n"), encoding, ["Bé"])
    assert network.flows(0, 300).passed_m3[0] == pytest.approx([0.6, 0.3], rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("q A Bé 100", "q A Bé long", "line 8: illegal numeric value long"),
        ("q A Bé", "q A Z", "line 8: undefined node Z"),
        ("Bé 0 1", "A 0 1", "line 3: duplicate ID label A"),
        ("[PIPES]", "[PIPE]", r'line 6: \[PIPE\] is not a section; did you mean "PIPES"'),
        ("q A Bé 100 100 100", "q A Bé", "line 8"),
        ("q A Bé 100 100 100", "", "unconnected node.*Bé"),
        ("R 50", "R " + "5" * 5000, "line 5: .* too long"),
        (SMALL, "t,y\n0,1\n", "is not an EPANET network"),
        ("A 0 1", "\n".join(f"n{i} 0" for i in range(MAX_NODES)), "the limit is 2,000"),
    ],
    ids=range(9),
)
def test_a_malformed_inp_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"net.inp: .*{message}"):
        load(tmp_path, SMALL.replace(old, new))


LOOP = """[JUNCTIONS]
A 10 0
B 10 5
C 10 5
[RESERVOIRS]
R 60
[PIPES]
P1 R A 500 200 120
P2 A B 500 150 120
P3 A C 900 100 120
P4 B C 300 150 120
[OPTIONS]
UNITS LPS
"""
VALVED = LOOP.replace("P4 B C 300 150 120", "[VALVES]\nV B C 150 PRV {}") + "PRESSURE {}\n"
RULE = "[RULES]\nRULE 1\nIF SYSTEM TIME >= 3\nTHEN PIPE P4 STATUS IS CLOSED\n"


def litres_a_second(folder, text):
    """At the start, and after five hours."""
    return load(folder, text).flows(0, 5 * 3600).passed_m3[[0, -1]] / 0.3


@pytest.mark.parametrize(
    "switch",
    [
        "[CONTROLS]\nLINK P4 CLOSED AT TIME 3 HOURS ",
        "[CONTROLS]\nLINK P4 CLOSED IF NODE B ABOVE 10 ",
        RULE,
    ],
)
def test_a_disabled_control_or_rule_does_not_act(tmp_path, switch):
    assert litres_a_second(tmp_path, LOOP + switch)[-1] == pytest.approx([10, 5, 5, 0], abs=0.01)
    flows = litres_a_second(tmp_path, LOOP + switch + "Disabled")
    assert flows == pytest.approx(np.tile([10, 7.92, 2.08, 2.92], (2, 1)), abs=0.01)


@pytest.mark.parametrize(("unit", "metres"), [("PSI", 0.7034), ("KPA", 0.102), ("BAR", 10.2)])
def test_a_setting_is_in_the_files_unit_of_pressure(tmp_path, unit, metres):
    for head_m, through in ((42.2, 0), (60, 3)):
        flows = litres_a_second(tmp_path, VALVED.format(head_m / metres, unit))
        assert flows[0, 3] == pytest.approx(through, abs=0.01)


def test_the_rest_of_epanet_2_3_is_read(tmp_path):
    plain = litres_a_second(tmp_path, LOOP)
    in_cms = LOOP.replace("LPS", "CMS").replace("10 5\n", "10 0.005\n")
    for text in (in_cms, LOOP + "BACKFLOW ALLOWED YES\n[COORDINATES]\nA 0 0\nDELETED 1 1\n"):
        assert litres_a_second(tmp_path, text) == pytest.approx(plain, rel=1e-3)
    # An orifice of 150 mm² under about 48 m of head.
    leaked = litres_a_second(tmp_path, LOOP + "[LEAKAGE]\nP4 50 0\n")[0, 0] - 10
    assert leaked == pytest.approx(0.6 * 0.15 * (2 * 9.81 * 48) ** 0.5, rel=0.03)
    assert litres_a_second(tmp_path, LOOP + "[VALVES]\nV B C 100 PCV 40 0\n")[0, 4] > 2.9


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Узел3", "cp1251"),
        ("Węzeł", "cp1250"),
        ("配水表", "cp932"),
        ("Hydrant\xa0(7)", "cp1252"),
        ("Dérivation_réservoir_général_2", "cp1252"),
        ("Водонапорная_башня_северная", "utf-8"),
    ],
)
def test_ids_in_any_code_page_are_found_by_the_sites_names(tmp_path, name, encoding):
    typed = name.replace("\xa0", " ")
    network = load(tmp_path, SMALL.replace("Bé", name), encoding, [typed])
    assert network.names[network.sensors[0]] == typed


def test_damaged_files_load_or_are_refused(tmp_path):
    rng, lines = np.random.default_rng(0), [line.split() for line in NET1.splitlines()]
    words = ["", "0", "-1", "1e99", "nan", "x", "9", "12", "*", "[PUMPS]", "1:99", "é" * 20, "%s%n"]
    filled = [i for i, line in enumerate(lines) if line and not line[0].startswith(";")]
    for _ in range(300):
        damaged = [list(line) for line in lines]
        for row in rng.choice(filled, 2):
            damaged[row][rng.integers(len(damaged[row]))] = str(rng.choice(words))
        with contextlib.suppress(InputError):
            network = load(tmp_path, "\n".join(" ".join(line) for line in damaged))
            assert np.isfinite(network.flows(0, 3600).passed_m3).all()
            assert np.isfinite(network.volumes_m3).all()


def test_an_inp_cannot_have_epanet_write_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load(tmp_path, SMALL + "Hydraulics SAVE flows.bin\n[REPORT]\nFile report.txt\n")
    assert [path.name for path in tmp_path.iterdir()] == ["net.inp"]


@pytest.mark.parametrize(
    ("flows", "faults", "message"),
    [
        ({"a": {"b": 1}}, ["a"], 'no compartment "b"'),
        ({"a": {"b": 1}, "b": {}}, ["a"], "never leaves"),
        ({"a": {"drain": 1}}, ["z"], 'no compartment "z"'),
        ({"a": {"drain": 1}}, ["a", "a"], "listed twice"),
    ],
)
def test_bad_compartments_are_refused(flows, faults, message):
    with pytest.raises(InputError, match=message):
        compartment_site(flows, faults, [])


def test_every_site_has_a_schematic(tmp_path):
    (tmp_path / "net.inp").write_text(SMALL, encoding="utf-8")
    for site in (load_site(example("water-13.toml")), network_site(tmp_path / "net.inp", [])):
        positions, links = schematic(model_of(site))
        assert len(set(map(tuple, positions.values()))) == len(positions)
        assert {name for link in links for name in link} == set(positions)


def test_commands_find_the_inp_beside_the_site_and_name_an_unknown_node(tmp_path):
    (tmp_path / "net.inp").write_text(NET1)
    site = '[water]\nnetwork = "net.inp"\n'
    site += '[[channel]]\nname = "c"\nmeasures = "concentration"\nunit = "mg/L"\nat = '
    (tmp_path / "site.toml").write_text(site + '"23"')
    found = linewalker_json("water", "check", tmp_path / "site.toml")
    assert (found["disjoint_paths"], found["rank"], found["isolable"]) == (1, 1, False)
    (tmp_path / "site.toml").write_text(site + '"233"')
    done = linewalker("water", "place", tmp_path / "site.toml", "--sensors", 2)
    assert done.returncode == 2
    assert 'channel "c".at: net.inp has no node "233"; did you mean "23"?' in done.stderr


def test_the_demo_shortlists_its_source(tmp_path):
    result = linewalker_json("demo", "water", cwd=tmp_path)
    (event,), (truth,) = result["events"], result["injected"]
    assert truth["candidates"][0] in event["candidates"][:3]
    assert truth["candidates"][0] in event["evidence"]["fitting_sources"]
    assert "fits well" not in event["note"]
    assert [path.name for path in tmp_path.iterdir()] == ["linewalker-water.html"]
