"""Plumbing as it is described, and its equations against closed forms and the network plant."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.table import parse_site
from linewalker.network import transient
from linewalker.network.hydraulics import Hydraulics
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation

WATER = {"phase": "liquid", "density": "1000 kg/m3", "sound_speed": "1000 m/s"}
GAS = {"phase": "gas", "sound_speed": "350 m/s"}


def tables(name):
    return tomllib.loads(example(f"{name}.toml").read_text())


def one_pipe(fluid, **more):
    pipe = {"name": "a", "from": "in", "to": "out", "length": "20 km", "diameter": "0.3 m"}
    return parse_site(
        {"line": {"fluid": fluid, "pipe": [pipe | {"friction": 0.02} | more]}}
    ).network


def driven(model, inlet_pa, flow):
    inputs = model.inputs(np.full(len(model.network.links), flow))
    inputs.held_pa[0], inputs.draws_kg_s[1] = inlet_pa, flow
    return inputs


def test_taps_become_junctions_and_pieces_keep_their_pipes_names_and_heights():
    network = parse_site(tables("products-line")).network.divided()
    assert None not in map(network.junction_at, network.places)
    pieces = [(k.offset_m, k.length_m, k.rise_m) for k in network.links if k.name == "upstream"]
    assert pieces == [(0, 15e3, 120), (15e3, 14.5e3, -68.75), (29.5e3, 500, -1.25)]


def test_a_links_fluid_holds_from_there_on_and_converts_its_volume_flows():
    site = tables("biprop-rocket")
    site["channel"] = [{"name": "q", "measures": "flow", "at": "oxidiser injector", "unit": "L/s"}]
    assert parse_site(site).scales[0].gain == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s["channel"][0].update(at="valve inlt"), 'did you mean "valve inlet"'),
        (lambda s: s["channel"][0].update(at="outlet", along="9 m"), "only 0.5 m long"),
        (lambda s: s["channel"][0].update(measures="opening", unit="%"), "is no valve"),
        (lambda s: s["feed"]["restriction"][0].update(to="tank"), "ring"),
        (lambda s: s["feed"]["valve"][0].update(name="outlet"), "used twice"),
        (lambda s: s["feed"]["junction"][0].update(name="chambre"), 'did you mean "chamber"'),
        (lambda s: s["feed"]["restriction"][0].update(flow="2 bar"), "flow"),
    ],
)
def test_plumbing_that_cannot_be_is_refused(change, message):
    change(site := tables("small-stand"))
    with pytest.raises(InputError, match=message):
        parse_site(site)


def test_a_liquid_loses_darcys_drop_and_its_climb():
    network = one_pipe(WATER, elevation=[["0 km", "0 m"], ["20 km", "50 m"]]).divided(5e3)
    model = Hydraulics(network, 30e5)
    speed = 100 / 1000 / (math.pi * 0.15**2)
    drop = 0.02 * 20e3 / 0.3 * 500 * speed**2 + 1000 * 9.80665 * 50
    assert 40e5 - model.steady(driven(model, 40e5, 100), 100)[1] == pytest.approx(drop, rel=1e-3)


def test_a_gas_loses_the_difference_of_squares_and_cools_to_the_ground():
    network, flux = one_pipe(GAS).divided(500), 10 / (math.pi * 0.15**2)
    model = Hydraulics(network, 50e5)
    outlet = model.steady(driven(model, 50e5, 10), 10)[1]
    assert 50e5**2 - outlet**2 == pytest.approx(0.02 * 20e3 / 0.3 * (350 * flux) ** 2, rel=1e-4)
    model = Hydraulics(network, 50e5, 280.0, heat_transfer=1.0)
    inputs = replace(driven(model, 50e5, 10), entering_k=np.full(41, 310.0))
    x = model.steady(inputs, 10)
    spans = math.pi * 0.3 * 20e3 / (10 * 2600)
    cooled = 4.5e-6 * (50e5 - x[1]) * -math.expm1(-spans) / spans
    assert x[model.t][1] == pytest.approx(280 + 30 * math.exp(-spans) - cooled, abs=0.2)


def test_a_step_keeps_mass_and_its_jacobians_predict_the_next():
    model = Hydraulics(one_pipe(GAS).divided(4e3), 50e5, heat_transfer=3.0)
    inputs = driven(model, 50e5, 10)
    x, nudge = model.steady(inputs, 10), np.zeros(model.t.stop)
    after, by_x, by_u = model.step(x, inputs, 30.0)
    nudge[3], more = 500.0, driven(model, 50e5, 10)
    more.draws_kg_s[3] = 0.05
    moved = model.step(x + nudge, more, 30.0)[0] - after
    predicted = by_x @ nudge + by_u @ (more.packed() - inputs.packed())
    assert moved[model.p] == pytest.approx(predicted[model.p], rel=0.02, abs=0.5)
    inputs.held_pa[0], inputs.draws_kg_s[0] = np.nan, -9.0
    lost = model.pack_kg(x).sum() - model.pack_kg(model.step(x, inputs, 30.0)[0]).sum()
    assert lost == pytest.approx(30.0, rel=1e-6)


def test_the_compiled_step_agrees_with_the_plain_one():
    network = one_pipe(GAS).divided(5e3)
    model, links = Hydraulics(network, 50e5), network.links
    inputs = driven(model, 50e5, 10)
    x, ones = model.steady(inputs, 10), np.ones(len(links))
    inputs.held_pa[0], inputs.draws_kg_s[[0, 3]] = np.nan, (-12.0, 1.0)
    pipes = transient.Pipes(
        *np.array([(k.start, k.end) for k in links]).T.copy(), ones * 5e3 / links[0].area_m2,
        inputs.resistances, 10 * ones, ones * links[0].volume_m3, 0 * ones,
        np.outer(ones, [0, 350.0**-2, 0]), np.full(5, 50e5), np.repeat([50e5, 10.0], [5, 4]),
    )  # fmt: skip
    drivers = np.concatenate([np.zeros(16), -inputs.draws_kg_s, np.zeros(5)])[:, None]
    moved = transient.step(pipes, x[:, None], drivers, 900.0)[:, 0] - x
    assert moved == pytest.approx(model.step(x, inputs, 900.0)[0] - x, rel=0.02, abs=0.01)


def test_the_products_line_agrees_with_the_plant_that_was_written_apart():
    site = parse_site(tables("products-line"))
    quiet = {"channel": {channel.name: {"noise": f"0 {channel.unit}"} for channel in site.channels}}
    scenario = Scenario.model_validate({"duration": "60 s", "disturbances": quiet})
    read = Block.join(list(Simulation(site, scenario))).values[-1]
    links = tuple(replace(link, roughness_m=2e-5) for link in site.network.links)
    network = replace(site.network, links=links).divided()
    model, at = Hydraulics(network, 20e5), [network.junction_at(p) for p in network.places]
    inputs = model.inputs(np.full(len(network.links), read[6]))
    inputs.held_pa[[at[0], at[3]]], inputs.draws_kg_s[at[5]] = read[[0, 3]], read[6]
    booster = [link.name for link in network.links].index("booster")
    inputs.boosts_pa[booster] = read[3] - read[2] + 0.3e5
    inputs.held_pa[at[3]] = np.nan
    p = model.steady(inputs, read[6])[at[:6]]
    assert np.diff(p)[[0, 1, 3, 4]] == pytest.approx(np.diff(read[:6])[[0, 1, 3, 4]], abs=0.2e5)


def test_the_plant_gives_joukowskys_surge_when_a_valve_slams():
    site = tables("ethanol-stand")
    site["channel"] = [site["channel"][0] | {"at": "valve inlet", "noise": "1 Pa"}]
    slam = {"at": "run valve", "to": "0 %", "start": "10 ms"}
    scenario = {"duration": "12 ms", "period": "0.2 ms", "move": [slam]}
    scenario["disturbances"] = {"damping": "0 Hz"}
    p = Block.join(list(Simulation(parse_site(site), Scenario.model_validate(scenario)))).values
    assert p[53, 0] - p[45, 0] == pytest.approx(1100 * 0.5 / (math.pi * 0.006**2), rel=0.02)
