"""Grab samples, and falls, on records from wntr's own run of EPANET."""

from functools import cache

import numpy as np
import pytest

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose
from linewalker.kinds.water.inp import package_folder
from peers import linewalker_json
from waters import events_of, injection, network_site, simulated

PLACES = {"Net2": ["6", "14", "22", "31", "33"], "Net3": ["15", "35", "141", "167", "219", "253"]}


@pytest.fixture(autouse=True)
def _wntr_writes_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def record(name, before, after, decay_a_day=0.0):
    """The supply's mg/L steps at 8 h. With decay, the first four days are left out."""
    import wntr

    model = wntr.network.WaterNetworkModel(
        str(package_folder("wntr") / f"library/networks/{name}.inp")
    )
    for source in model.source_name_list:
        model.remove_source(source)
    skipped_s = 96 * HOUR_S * bool(decay_a_day)
    times = model.options.time
    times.duration, times.report_timestep, times.pattern_start = skipped_s + 54 * HOUR_S, 300, 0
    model.options.quality.parameter = "CHEMICAL"
    model.options.reaction.bulk_coeff, model.options.reaction.wall_coeff = -decay_a_day / 86400, 0
    for _, node in model.nodes():
        node.initial_quality = before / 1000
    model.add_pattern("dose", [before] * 8 + [after] * 200)
    for node in model.reservoir_name_list or ["1"]:
        model.add_source(f"dose{node}", node, "CONCEN", 1e-3, "dose")
    truth = wntr.sim.EpanetSimulator(model).run_sim().node["quality"][PLACES[name]]
    truth = truth.loc[skipped_s:]
    return truth.index.to_numpy(float) - skipped_s, truth.to_numpy(float)


def grabbed(t_s, truth, seed, hours=3.0):
    """Each place has its own uneven times. Values are good to 0.03 mg/L, and have two decimals."""
    rng, values = np.random.default_rng(seed), np.full(truth.shape, np.nan)
    for column in range(truth.shape[1]):
        taken_s = (hours * HOUR_S * rng.uniform(0.5, 1.5, 60)).cumsum() - hours * HOUR_S / 2
        rows = t_s.searchsorted(taken_s[taken_s < t_s[-1]])
        values[rows, column] = truth[rows, column] + rng.normal(0, 3e-5, len(rows))
    kept = np.isfinite(values).any(axis=1)
    return Block.of(t_s[kept], values[kept].round(5).clip(0))


@pytest.mark.parametrize(("seed", "hours"), [(0, 3), (1, 2), (2, 6)])
@pytest.mark.parametrize(("before", "after"), [(1.0, 0.15), (0.1, 1.0)])
def test_a_tracer_that_falls_or_rises_is_found_and_its_ties_are_stated(before, after, seed, hours):
    site = network_site("wntr:Net2", PLACES["Net2"], None)
    (event,) = diagnose(site, [grabbed(*record("Net2", before, after), seed, hours)]).events
    assert event.evidence["fell" if after < before else "rose"]
    assert "1" in event.candidates[:5]
    fits = event.evidence["sources_that_fit"]
    assert "1" in event.evidence["fitting_sources"] == event.candidates[:fits]
    assert ("injection_kg_s" in event.evidence) == (after > before)


@pytest.mark.parametrize("name", PLACES)
def test_grab_samples_of_ordinary_chlorine_raise_nothing(name):
    site = network_site(f"wntr:{name}", PLACES[name], None)
    for seed in range(10):
        block = grabbed(*record(name, 1.2, 1.2, 1.0), seed, 1 + seed % 5)
        assert diagnose(site, [block], [None, 6 * HOUR_S][seed % 2]).events == [], seed


def test_a_calibration_file_is_traced(tmp_path):
    block, places = grabbed(*record("Net2", 1.0, 0.15), seed=3), PLACES["Net2"]
    lines = [";Location  Time  Value"]
    for place, values in zip(places, block.values.T, strict=True):
        for i, row in enumerate(np.flatnonzero(np.isfinite(values))):
            lines.append(
                f"{place * (i == 0):8} {block.t_s[row] / 3600:.2f} {values[row] * 1e3:.2f}"
            )
    (tmp_path / "fluoride.dat").write_text("\n".join(lines))
    channel = '[[channel]]\nname = "{0}"\nat = "{0}"\nmeasures = "concentration"\nunit = "mg/L"\n'
    site = '[water]\nnetwork = "wntr:Net2"\n' + "".join(map(channel.format, places))
    (tmp_path / "site.toml").write_text(site)
    result = linewalker_json("analyze", tmp_path / "site.toml", tmp_path / "fluoride.dat")
    (event,) = result["events"]
    assert [one["missing"] for one in result["quality"]["channels"].values()] == [0] * len(places)
    assert "1" in event["evidence"]["fitting_sources"]


def test_chlorine_that_is_used_up_is_traced():
    site = network_site("wntr:Net1", ["12", "22", "23", "32"], None)
    field = {"chlorine": "1 mg/L", "half_life": "6 day", "wander": "2 %", "analysers": True}
    fault = injection("21", "77 h", "81 h", "0.1 g/s")
    block = simulated(site, fault, duration="4 day", period="10 min", disturbances=field)
    (event,) = events_of(site, block, 72 * HOUR_S)
    assert event.evidence["fell"] and not event.evidence["rose"]
    assert event.candidates[0] == "21"
