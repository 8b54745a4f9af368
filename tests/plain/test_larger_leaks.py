"""A larger leak is never harder to find, with instruments that saturate."""

from types import SimpleNamespace

import numpy as np
import pytest

from lines import HOUR, OIL, leak, line, samples
from linewalker.base.diagnosis import Cover
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Block
from linewalker.kinds.line.checked import CheckedLine
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.table import diagnose, parse_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.scorecard.cases import case
from linewalker_hil.simulation import Simulation

# A plant, its condition, its smallest leak and that one's unit, and for how long it is followed.
PLANTS = {
    "liquid": ("short", "clean", 2.0, "m3/h", 100),
    "long liquid, in a transient": ("line", "pumps+damping", 8.0, "m3/h", 400),
    "one meter": ("short", "one_meter", 5.0, "m3/h", 100),
    "shut in": ("short", "shut_in", 0.5, "m3/h", 100),
    "gas": ("gas", "swings+slow", 2.5, "kg/s", 20000),
}


def saturating(made, log, onset_s, rng):
    """Each instrument's range ends a little above what it has read. The site states some."""
    site = parse_site(made.site)
    readings, channels = site.from_si(log.values), []
    tops = readings[log.t_s < onset_s].max(axis=0) * rng.uniform(1.1, 1.4, len(site.channels))
    for channel, top in zip(made.site["channel"], tops, strict=True):
        stated = {"range": [f"{end} {channel['unit']}" for end in (0, top)]}
        channels.append(channel | (stated if rng.random() < 0.5 else {}))
    pegged = site.to_si(readings.clip(-0.02 * tops, 1.03 * tops))
    return parse_site(made.site | {"channel": channels}), Block.of(log.t_s, pegged)


def found(plant, times, seed):
    name, condition, rate, unit, followed_s = PLANTS[plant]
    made = case(name, condition, np.random.default_rng(seed))
    onset_s, baseline_s = float(made.leak["start"].split()[0]), made.baseline_s
    if name == "gas":  # its days are cut to hours, and it would empty if followed for long
        onset_s, baseline_s, followed_s = onset_s / 8, baseline_s / 8, followed_s / times**0.5
    fault = made.leak | {"rate": f"{rate * times} {unit}", "start": f"{onset_s} s"}
    scenario = made.scenario | {"fault": [fault], "duration": f"{onset_s + followed_s} s"}
    run = Simulation(parse_site(made.built), Scenario.model_validate(scenario), seed)
    site, log = saturating(made, Block.join(list(run)), onset_s, np.random.default_rng(seed))
    events = [e for e in diagnose(site, [log], baseline_s).events if not e.withdrawn]
    return events, onset_s


@pytest.mark.parametrize(("seed", "plant"), list(enumerate(PLANTS)))
def test_a_leak_that_is_found_is_found_no_later_at_3_10_and_100_times_its_size(seed, plant):
    smallest_s = None
    for times in (1, 3, 10, 100):
        events, onset_s = found(plant, times, seed)
        assert [event.kind for event in events] == ["leak"], (times, events)
        smallest_s = smallest_s or events[0].start_s
        assert onset_s < events[0].start_s <= smallest_s, times


def test_a_leak_that_grows_for_hours_in_a_young_log_stands_at_its_end():
    site = line(OIL)
    log = samples(site, "15 h", leak("15 km", 1.6, "5 h", ramp="6 h"), period="30 s")
    (event,) = standing(diagnose(site, [log], HOUR).events)
    assert event.is_open and event.rate_kg_s == pytest.approx(1.6, rel=0.2)


@pytest.mark.parametrize("condition", ["hammer+one_meter", "pump_trip+no_meter", "field+restart"])
def test_a_surge_is_no_rupture_with_two_meters_one_or_none(condition):
    made = case("line", condition, np.random.default_rng(0))
    scenario = Scenario.model_validate(made.scenario | {"duration": "130 min"})
    checks = PlainChecks(parse_site(made.site), made.baseline_s)
    for block in Simulation(parse_site(made.built), scenario, 0):
        checks.feed(block)
    assert checks.methods and not any(checks.methods)


def test_a_gas_that_cools_after_it_is_packed_is_no_leak():
    made = case("gas", "swings+compressor+slow", np.random.default_rng(20))
    scenario = Scenario.model_validate(made.scenario | {"duration": "78 h"})
    checks = PlainChecks(parse_site(made.site), made.baseline_s)
    checks.feed(Block.join(list(Simulation(parse_site(made.built), scenario, 20))))
    assert checks.balances and not any(checks.methods)


@pytest.mark.parametrize("gain", [0.0, 0.1])
def test_a_small_sudden_loss_is_raised_at_once_unless_it_only_ends_a_gain(gain):
    t_s, noise = np.arange(0, HOUR, 2.0), np.random.default_rng(0).normal(0, 1e-4, (1800, 4))
    values = [50e5, 30e5, 80, 80] * (1 + noise)
    values[t_s > 1500, 2] *= 1 - gain  # a lighter batch enters
    values[t_s > 3000] -= [3e4, 3e4, 0, 6]
    checks = PlainChecks(line(OIL), HOUR / 4)
    checks.feed(Block.of(t_s, values))
    found = [(event.evidence["found_by"], event.rupture) for own in checks.methods for event in own]
    assert found == [("the rupture check", False)] * (not gain)


@pytest.mark.parametrize("is_blind", [False, True])
def test_what_may_be_a_denser_batch_is_raised_only_if_the_estimator_is_blind(is_blind):
    t_s, noise = np.arange(0, HOUR, 2.0), np.random.default_rng(0).normal(0, 5e-4, (1800, 4))
    values = [50e5, 30e5, 80, 80] * (1 + noise)
    values[t_s > HOUR / 2, 2] *= 1.12
    estimator = SimpleNamespace(events=[], feed=lambda _: None, cover=lambda: Cover("", is_blind))
    diagnosis = CheckedLine(line(OIL), estimator, HOUR / 4)
    diagnosis.feed(Block.of(t_s, values))
    assert ["batch" in event.could_also_be[-1] for event in diagnosis.events] == [True] * is_blind
