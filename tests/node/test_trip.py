"""The trip, from a site's redlines to the pin, the host and the plant's valve."""

import tomllib
from array import array
from unittest.mock import Mock

import numpy as np
import pytest

from linewalker.base.errors import InputError, RunError
from linewalker.base.events import Event
from linewalker.kinds.table import design_nodes, parse_site
from linewalker.monitor.history import Histories
from linewalker.monitor.pollers import NodePoller
from linewalker.monitor.trips import TripWatch
from linewalker.nodes.sheet import wiring_sections
from linewalker.nodes.trip import TripSizes, is_trip_record, read_trip
from linewalker_core import registers as reg
from linewalker_hil.playback import monitored
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.suite.cases import load_suite, run_case
from linewalker_hil.virtual import VirtualSite
from linewalker_node.pipeline import Pipeline
from wired_sites import line_site

IDLE, FIRING = [40, 0, 0, 0], [40, 35, 20, 100]  # tank, manifold and chamber in barg; valve in %
RUN = example("ethanol-run.scenario.toml").read_text()


def stand(**trip):
    data = tomllib.loads(example("ethanol-node.toml").read_text())
    data["node"][0]["trip"] |= trip
    return parse_site(data)


class Node:
    """The pipeline and its trip, reset and polled; `levels` are all that the pin has been given."""

    def __init__(self, site, readings=IDLE):
        self.site, (self.design,) = site, design_nodes(site)
        self.status = array("H", [0] * reg.STATUS_WORDS)
        self.pipeline, self.levels = Pipeline(self.design.plan, self.status), []
        self.trip = self.pipeline.trip
        self.trip.output = self.levels.append
        assert self.tripped.cause == "start" and not self.trip.reset()
        self.play(readings, 1)
        self.trip.is_sampling = True
        assert self.trip.reset() and self.levels == [1]

    def play(self, readings, samples, polled=True):
        frame = self.design.converter.codes(self.site.to_si(np.array(readings, float)))
        for done in range(0, samples, 50):
            for _ in range(min(50, samples - done)):
                self.pipeline.ring.put(array("H", frame.tolist()))
            self.trip.watch()
            self.pipeline.drain(64)
            if polled:
                self.trip.refresh()

    @property
    def tripped(self):
        return read_trip(self.design.plan, self.trip.words)


def test_a_redline_trips_at_the_sample_that_completes_its_persistence_and_latches():
    node = Node(stand())
    for _ in range(3):
        node.play([51, 0, 0, 0], 2), node.play(IDLE, 1)
    assert node.levels == [1]
    node.play([51, 0, 0, 0], 30)
    assert (node.levels, node.tripped.sample) == ([1, 0], 13)
    assert node.tripped.text == "p_tank was above 50 barg for 3 ms; it read 51 barg"
    assert not node.trip.reset()
    node.play(IDLE, 500)
    assert node.levels == [1, 0] and node.trip.reset() and node.levels == [1, 0, 1]
    records = np.reshape(node.pipeline.events.words, (-1, reg.EVENT_WORDS)).tolist()
    findings = [r[reg.EVENT_FINDING] for r in records if is_trip_record(r)]
    assert findings == [0x0901, 0x8901, 0x0902, 0x8902]


def test_a_redline_is_armed_only_in_its_phases():
    node = Node(stand())
    node.play(IDLE, 999), node.play([40, 35, 5, 100], 519)
    assert not node.tripped
    node.play([40, 35, 5, 100], 1)
    assert (node.tripped.channel, node.tripped.sample) == ("p_chamber", 1520)


@pytest.mark.parametrize("channel", range(4))
def test_a_channel_that_the_trip_rests_on_may_not_fail(channel):
    node = Node(stand())
    node.play(np.where(np.arange(4) == channel, np.nan, IDLE), 100)
    assert node.tripped.text.endswith("was outside its range; its wire is open")


def test_a_host_that_stops_polling_trips_it_only_if_the_site_says_so():
    for timeout, cause in (("3 s", "no host"), (None, None)):
        node = Node(stand(host_timeout=timeout))
        node.play(IDLE, 4000), node.play(IDLE, 2950, polled=False)
        assert not node.tripped
        node.play(IDLE, 50, polled=False)
        assert (node.tripped and node.tripped.cause) == cause


def test_a_rupture_s_redline_needs_the_other_channel_to_have_fallen():
    falling = {"channel": "p1", "by": "1 bar"}
    redline = {"channel": "p0", "above": "8 bar", "persistence": "2 s", "falling": falling}
    node = Node(
        line_site([{}, {}], rate="10 Hz", pins={"trip": 3}, trip={"redline": [redline]}), [5, 5]
    )
    for level in np.linspace(5, 3, 100):  # over ten minutes
        node.play([9, level], 60)
    node.play([5, 1.5], 30)
    assert not node.tripped
    node.play([9, 1.5], 20)
    assert "with p1 down by 1 bar" in node.tripped.text


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Event("leak", 0, rate_share=0.11), "leak"),
        (Event("leak", 0, rate_share=0.09), None),
        (Event("leak", 0), "leak"),
        (Event("leak", 0, rate_share=0.5, withdrawn=True), None),
        (Event("leak", 0, 1, rate_share=0.5), None),
        (Event("leak", 0, rate_share=0.01, rate_kg_s=0.2, rupture=True), "rupture"),
        (Event("blockage", 0, rate_share=0.3), "blockage"),
        (Event("blockage", 0, rate_share=0.2), None),
        (Event("sensor", 0, channel="p_tank", fault="bias"), None),
    ],
)
def test_the_host_trips_on_an_open_fault_above_its_size(event, cause):
    site = stand(rupture="0.1 kg/s")
    assert TripSizes(site, site.nodes[0]).cause(event) == cause


@pytest.mark.parametrize(
    ("trip", "words"),
    [
        ({"redline": [{"channel": "p_tank"}]}, "needs above, below or both"),
        ({"redline": [{"channel": "p", "above": "1 bar"}]}, 'does not measure "p"'),
        ({"redline": [{"channel": "p_tank", "above": "70 barg"}]}, "outside what p_tank can read"),
        ({"redline": [{"channel": "p_tank", "above": "7 kg"}]}, "cannot be converted"),
        ({"redline": [{"channel": "p_tank", "above": "7 bar", "below": "8 bar"}]}, "always trip"),
        ({"running": None}, "needs trip.running"),
        ({"leak": "3 bar"}, "trip.leak"),
        ({"host_timeout": "0.1 s"}, "at least 0.6 s"),
    ],
)
def test_a_trip_that_could_not_work_is_refused(trip, words):
    with pytest.raises(InputError, match=words):
        design_nodes(stand(**trip))


def test_check_lists_what_trips():
    section = wiring_sections(stand(), design_nodes)[-1]
    assert ["p_chamber is below 10 barg for 20 ms while running"] in section.rows
    assert "not a certified safety function" in section.text


def test_a_trip_needs_its_pin():
    with pytest.raises(InputError, match="give pins.trip"):
        line_site([{}], trip={"leak": "1 kg/s"})


def test_a_leak_trips_the_node_which_shuts_the_plant_s_valve(tmp_path):
    expected = """
[[expect]]
kind = "leak"
[[expect]]
kind = "trip"
cause = "leak"
by = "5.8 s"
"""
    (tmp_path / "leak.toml").write_text(RUN.replace('"9 s"', '"6.5 s"') + expected)
    site = stand()
    result = run_case(site, load_suite(site, [tmp_path])[0])
    assert result.failures == []
    assert result.playback.cover.is_at_rest  # though the scenario shuts the valve only at 7.5 s


def test_a_reset_is_not_sent_to_a_node_that_comes_back_later():
    (design,) = design_nodes(site := stand())
    link, watch = Mock(), TripWatch(site, design, list)
    link.trip.return_value = [reg.TRIP_START] + [0] * 6
    link.status.side_effect = RunError("no answer")
    watch.visit(link)
    watch.reset()
    assert NodePoller("node", link, str, {}, Histories([]), watch).visit(float).failure
    watch.visit(link)
    assert not link.command.called


def test_the_monitor_sees_a_trip_and_resets_it_once_all_is_well(tmp_path):
    fault = {"kind": "sensor", "channel": "p_tank", "fault": "dropout", "start": "0.2 s"}
    table = tomllib.loads(RUN) | {"fault": [fault | {"end": "0.6 s"}]}
    with (
        VirtualSite(stand(), Scenario.model_validate(table), tmp_path / "port") as plant,
        monitored(plant, None) as station,
    ):

        def trips_after(seconds):
            plant.step(seconds, station.gatherer)
            station.step()
            return list(station.gatherer.trips().values())

        assert trips_after(0.1) == []
        assert trips_after(0.3) == ["p_tank was outside its range; its wire is open"]
        station.gatherer.reset_trip("node")
        assert trips_after(0.1) and trips_after(0.3)  # refused, and not tried again
        station.gatherer.reset_trip("node")
        assert trips_after(0.1) == []
