"""Plumbing as it is described, and its equations against closed forms and the network plant."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.table import parse_site
from linewalker.network.transient import Pipes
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


def settled(links, inlet_pa, flow):
    """Pipes that carry this flow from the first link's start, and their point once it is steady."""
    nodes = list(dict.fromkeys(j for link in links for j in (link.start, link.end)))
    ends = np.array([[nodes.index(link.start), nodes.index(link.end)] for link in links])
    pipes = Pipes(links, ends, inlet_pa, flow, 280.0)
    point = np.zeros(len(pipes.scales))
    point[pipes.p], point[pipes.q] = inlet_pa, flow
    point[pipes.supply][[0, -1]] = flow, -flow
    for _ in range(60):
        point[pipes.p] += inlet_pa - point[0]
        advance(pipes, point, 3600.0)
    return pipes, point


def advance(pipes, point, dt_s, theta=1.0):
    point[pipes.count : 2 * pipes.count] = point[: pipes.count]
    return pipes.step(point, dt_s, theta)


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
    pipes, point = settled(network.links, 40e5, 100)
    speed = 100 / 1000 / (math.pi * 0.15**2)
    drop = 0.02 * 20e3 / 0.3 * 500 * speed**2 + 1000 * 9.80665 * 50
    assert 40e5 - point[pipes.p][-1] == pytest.approx(drop, rel=1e-3)


def test_a_gas_loses_the_difference_of_squares():
    links, flux = one_pipe(GAS).divided(250).links, 10 / (math.pi * 0.15**2)
    pipes, point = settled(links, 50e5, 10)
    squares = 50e5**2 - point[pipes.p][-1] ** 2
    assert squares == pytest.approx(0.02 * 20e3 / 0.3 * (350 * flux) ** 2, rel=3e-4)


def test_a_step_keeps_mass_and_its_slopes_predict_the_next():
    pipes, point = settled(one_pipe(GAS).divided(4e3).links, 50e5, 10)
    undo, rest = advance(pipes, point, 30.0, 0.6)
    nudge = np.zeros(len(point))
    nudge[pipes.count + 3], nudge[pipes.supply][0] = 500.0, -0.1
    pipes.step(moved := point + nudge, 30.0, 0.6)
    change = (moved - point)[pipes.p]
    assert change == pytest.approx(-(undo @ rest @ nudge[pipes.count :])[pipes.p], 0.02, 0.5)
    kg_pa = math.pi * 0.15**2 * 4e3 / 350**2
    assert (500 - np.trapezoid(change)) * kg_pa == pytest.approx(3.0, rel=1e-6)


def test_a_flow_that_is_stopped_raises_joukowskys_surge():
    pipes, point = settled(one_pipe(WATER, friction=1e-4).divided(250).links, 30e5, 50)
    point[pipes.supply][-1] = 0
    surges = []
    for _ in range(40):
        advance(pipes, point, 0.25, 0.6)
        surges.append(point[pipes.p][-1] - 30e5)
    assert np.mean(surges[20:]) == pytest.approx(1000 * 50 / (math.pi * 0.15**2), rel=0.01)


def test_the_products_line_agrees_with_the_plant_that_was_written_apart():
    site = parse_site(tables("products-line"))
    quiet = {"channel": {channel.name: {"noise": f"0 {channel.unit}"} for channel in site.channels}}
    scenario = Scenario.model_validate({"duration": "60 s", "disturbances": quiet})
    read = Block.join(list(Simulation(site, scenario))).values[-1]
    links = tuple(replace(link, roughness_m=2e-5) for link in site.network.links)
    network = replace(site.network, links=links).divided()
    at = [network.junction_at(place) for place in network.places]
    for first in (0, 1, 3, 4):
        links = [next(k for k in network.links if k.start == at[first])]
        while links[-1].end != at[first + 1]:
            links.append(next(k for k in network.links if k.start == links[-1].end))
        pipes, point = settled(links, read[first], read[6])
        assert point[pipes.p][-1] == pytest.approx(read[first + 1], abs=0.2e5)


def test_the_plant_gives_joukowskys_surge_when_a_valve_slams():
    site = tables("ethanol-stand")
    site["channel"] = [site["channel"][0] | {"at": "valve inlet", "noise": "1 Pa"}]
    slam = {"at": "run valve", "to": "0 %", "start": "10 ms"}
    scenario = {"duration": "12 ms", "period": "0.2 ms", "move": [slam]}
    scenario["disturbances"] = {"damping": "0 Hz"}
    p = Block.join(list(Simulation(parse_site(site), Scenario.model_validate(scenario)))).values
    assert p[53, 0] - p[45, 0] == pytest.approx(1100 * 0.5 / (math.pi * 0.006**2), rel=0.02)
