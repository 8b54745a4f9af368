"""Particle backtracking against EPANET, the likelihood, and which changes are one event."""

import numpy as np
import pytest

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Block
from linewalker.kinds.water.likelihood import Likelihood, ModelError
from linewalker.kinds.water.network import WaterNetwork
from linewalker.kinds.water.rows import Departures, Rows
from linewalker.kinds.water.transport import Transport
from linewalker_hil.kinds.water.quality import Dose, Operation, QualityRun
from waters import events_of, network_site


@pytest.mark.parametrize(
    ("source", "most"), [("River", 0.08), ("119", 0.08), ("208", 0.08), ("40", 0.2)]
)
def test_particles_keep_epanets_fronts_through_tanks_reversals_and_dead_ends(source, most):
    """Node 40 is at a tank's mouth, where the flow that dilutes an injection passes zero."""
    network = WaterNetwork(network_site(sensors=["15", "35", "219", "253", "1"], faults=[source]))
    node, t_s = network.names.index(source), np.arange(1, 433) * 300.0
    dose = Dose.steady(node, 2 * HOUR_S, 24 * HOUR_S, 1e-3)
    exact = Operation(np.ones(len(network.names)))
    truth = QualityRun(network, [dose], network.places, exact).read(t_s)
    noise = np.full(5, truth.max() / 100)
    room = np.full(truth.shape, np.inf)
    rows = Rows(Departures(t_s, truth, room, truth > 0, network.places, noise, noise, True), 600.0)
    transport = Transport(network, network.flows(0, t_s[-1]))
    places = network.places[rows.reading_sensors]
    responses = transport.responses(places, rows.readings_s, rows.starts)[transport.rows_of(node)]
    errors = 1e-3 * responses[24:288].sum(axis=0) - rows.values
    assert np.abs(errors).sum() < most * rows.values.sum()


def test_a_sharp_plume_within_the_wander_is_evidence_and_one_at_another_time_is_not():
    t_s, one = 600.0 * np.arange(144), np.ones(1)
    plume = 1.0 * ((t_s > 10 * HOUR_S) & (t_s < 13 * HOUR_S))
    values = (np.sin(2 * np.pi * t_s / DAY_S) + plume)[:, None]
    room, raised = np.full(values.shape, np.inf), np.zeros(values.shape, bool)
    # In slots this short, each reading is a row.
    rows = Rows(Departures(t_s, values, room, raised, np.zeros(1, int), one, one / 20, True), 50.0)
    judge = Likelihood(rows, ModelError(0.01, 0.1, 60)).judge
    timely, none, late = (judge(one[None])[0] for one in (plume, 0 * plume, np.roll(plume, 30)))
    assert np.exp((none - timely) / 2) > 4.3 and np.exp((late - none) / 2) > 4.3


def wandering(days, places):
    """Chlorine with a daily cycle, every 10 minutes."""
    rng, t_s = np.random.default_rng(0), np.arange(0, days * DAY_S, 600.0)
    cycle = 0.05 * np.sin(2 * np.pi * t_s / DAY_S)[:, None]
    return t_s, 1e-3 * (1 + cycle + rng.normal(0, 0.01, (len(t_s), places)))


@pytest.mark.parametrize("second", [-0.7e-3, 0.7e-3])
def test_a_marginal_event_does_not_hide_another(second):
    site, (t_s, values) = network_site("wntr:Net1", ["13", "31"], None), wandering(6, 2)
    hours = t_s / HOUR_S
    values[(hours >= 120) & (hours < 122), 0] -= 0.125e-3
    values[(hours >= 132) & (hours < 134), 1] += second
    events = events_of(site, Block.of(t_s, values))
    assert [event.evidence["sensors"] for event in events] == [["y0"], ["y1"]]
    assert events[1].start_s <= 132.5 * HOUR_S
