"""The public records, as they are and with a semi-synthetic loss."""

from functools import cache

import pytest

from lines import HOUR, shipped
from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose
from linewalker.logs.reader import Log
from peers import public_data

GAS = ("gas-export", "gas-record/first-five-days.csv")
THREE_PUMPS = ("lab-line", "lab-line/three-pumps.csv")
ONE_PUMP = ("lab-line", "lab-line/one-pump.csv")


@cache
def record(site, name):
    return shipped(site), Block.join(list(Log(shipped(site), public_data(name))))


@pytest.mark.parametrize(
    ("source", "baseline_s"),
    [(GAS, 72 * HOUR), (GAS, 24 * HOUR), (GAS, None), (THREE_PUMPS, 180), (THREE_PUMPS, None),
     (THREE_PUMPS, 30), (ONE_PUMP, 180), (ONE_PUMP, 90), (ONE_PUMP, None)],
)  # fmt: skip
def test_a_healthy_record_raises_nothing(source, baseline_s):
    site, block = record(*source)
    diagnosis = diagnose(site, [block], baseline_s)
    assert diagnosis.events == []
    assert not diagnosis.cover().blind


@pytest.mark.parametrize(
    ("source", "baseline_s", "share", "onset_s", "within_s"),
    [
        (GAS, 72 * HOUR, -0.02, 76 * HOUR, 12 * HOUR),
        (GAS, 72 * HOUR, 0.02, 86 * HOUR, 12 * HOUR),
        (GAS, 72 * HOUR, -0.02, 96 * HOUR, 12 * HOUR),
        (THREE_PUMPS, 180, -0.03, 200, 120),
        (THREE_PUMPS, 180, -0.03, 360, 120),
        (THREE_PUMPS, 180, 0.03, 400, 120),
        (ONE_PUMP, 180, -0.03, 190, 120),
        (ONE_PUMP, 180, -0.03, 300, 120),
    ],
)
def test_a_loss_is_one_leak_that_may_be_a_meter(source, baseline_s, share, onset_s, within_s):
    site, block = record(*source)
    values = block.values.copy()
    values[block.t_s >= onset_s, 2 if share > 0 else 3] *= 1 + share
    (event,) = diagnose(site, [Block.of(block.t_s, values)], baseline_s).events
    assert (event.kind, event.position_m, event.end_s) == ("leak", None, None)
    assert onset_s < event.start_s < onset_s + within_s
    assert event.rate_kg_s == pytest.approx(abs(share) * values[-1, 2], rel=0.25)
    assert "meter error" in event.note


def test_the_cover_owns_up_to_the_gas_records_largest_transient():
    site, block = record(*GAS)
    cover = diagnose(site, [block.split(104 * HOUR)[0]], 72 * HOUR).cover()
    assert cover.figures["smallest_leak_kg_s"] > 0.02 * block.values[-1, 3]
