"""Every channel frozen, or zero: blind at once, no event, and seeing again afterwards."""

import numpy as np
import pytest

from lines import GAS, OIL, channel, leak, line, samples, shipped
from linewalker.base.samples import Block, Quality
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.table import diagnose, parse_site, start_diagnosis
from linewalker.screening.screen import Screen


@pytest.mark.parametrize(("table", "period_s"), [(OIL, 5), (GAS, 60)])
@pytest.mark.parametrize("fault", ["stopped changing", "exactly zero"])
def test_it_is_blind_while_no_channel_is_live_and_then_finds_a_leak(table, period_s, fault):
    site = line(table, stated={"noise": None})
    opened = leak("10 km", 12, f"{500 * period_s} s")
    log = samples(site, f"{600 * period_s} s", opened, period=f"{period_s} s")
    log.values[200:300] = log.values[200] * (fault == "stopped changing")
    diagnosis = start_diagnosis(site, 150 * period_s)
    diagnosis.feed(log[:200])
    assert not diagnosis.cover().blind
    diagnosis.feed(log[200:215])
    assert diagnosis.cover().blind and fault in diagnosis.cover().reason
    diagnosis.feed(log[215:480])
    assert not diagnosis.cover().blind and not diagnosis.events
    diagnosis.feed(log[480:])
    assert [event.kind for event in diagnosis.events] == ["leak"]


def test_a_gas_line_whose_sensors_are_validated_recovers_from_nine_rows_of_zeros():
    site = shipped("gas-150km")
    log = samples(site, "100 min", errors={}, period="60 s")
    log.values[60:69] = site.to_si(np.zeros(len(site.channels)))
    diagnosis = diagnose(site, [log])
    assert not diagnosis.cover().blind and not diagnosis.events


def marked(values, rows):
    screen, log = Screen(line(OIL)), Block.of(np.arange(len(values)) * 1.0, values)
    blocks = [screen.mark(log[start : start + rows]) for start in range(0, len(log), rows)]
    return np.flatnonzero((Block.join(blocks).quality == Quality.STALE).all(axis=1)).tolist()


@pytest.mark.parametrize("rows", [1, 7, 1000])
def test_a_source_that_is_polled_too_often_is_frozen_only_after_ten_of_its_waits(rows):
    noise = np.random.default_rng(0).normal(0, 0.001, (100, 4))
    values = np.repeat([50e5, 30e5, 80, 80] * (1 + noise), 5, axis=0)
    assert not marked(values, rows)
    values[300:400] = values[300]
    assert marked(values, rows) == list(range(340, 400))


@pytest.mark.parametrize("names", [[], ["p_in"], ["q_in"], ["T_in"]])
def test_a_line_with_too_few_channels_is_blind(names):
    site = parse_site({"line": OIL, "channel": [channel(name, "0 m") for name in names]})
    checks = PlainChecks(site, None)
    checks.feed(Block.of(np.arange(50.0), np.full((50, len(names)), 300.0)))
    assert checks.cover().blind and not checks.capability().rows
