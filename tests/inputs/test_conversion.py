"""Totals, heads and loop signals, from logs, frames and live sources alike."""

import numpy as np
import pandas as pd
import pytest

from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.logs.frames import Frames
from linewalker.monitor.readings import Conversions
from linewalker.site.conversion import Conversion, looks_like_total
from linewalker.site.sources import Instrument
from linewalker.sources.source import Reading
from small_logs import Reading as LogFile
from small_logs import line_site, table

FLOW = {"name": "a", "measures": "flow", "unit": "m3/h"}
LOOP = {"name": "a", "unit": "barg", "range": ["0 barg", "16 barg"], "signal": ["4 mA", "20 mA"]}
T = np.arange(600.0)


def converted(channel, unit, readings):
    readings = np.asarray(readings, float)
    return Conversion(line_site(channel), 0, unit)(readings, T[: len(readings)])


@pytest.mark.parametrize(
    ("channel", "unit", "reading", "value"),
    [
        (LOOP, "mA", 12, 8),
        (LOOP, "A", 0.02, 16),
        (LOOP, "mA", 0, np.nan),
        (LOOP | {"shunt": "250 ohm"}, "V", 3, 8),
        (LOOP | {"signal": ["0.5 V", "4.5 V"]}, "mV", 1500, 4),
        (LOOP, "m", 10, 0.980665),
        (LOOP, "psi", 14.503774, 1),
        ({"name": "a", "unit": "m H2O g"}, "ft", 100, 30.48),
        (FLOW, "kg/s", 10, 36),
    ],
)
def test_a_reading_in_another_unit(channel, unit, reading, value):
    assert converted(channel, unit, [reading])[0] == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("wrap", [1e4, 65536, 2**32])
def test_a_roll_over_costs_no_row(wrap):
    assert converted(FLOW, "L", (wrap - 3000 + 30 * T) % wrap)[2:] == pytest.approx(108)


@pytest.mark.parametrize("after", [0 * T + 30 * (T - 300), 5e6 + 30 * T, 30 * T + 9e6 * (T > 300)])
def test_a_reset_a_preset_or_a_stray_zero_is_a_gap_and_no_flow(after):
    rates = converted(FLOW, "L", np.where(T < 300, 9e6 + 30 * T, after))
    assert np.isnan(rates).sum() <= 5 and rates[np.isfinite(rates)] == pytest.approx(108)


@pytest.mark.parametrize("counts_a_second", [0.07, 0.3, 0.67, 1.4])
def test_a_coarse_counter_keeps_its_volume(counts_a_second):
    rates = converted(FLOW, "m3", np.floor(counts_a_second * T))[100:] / 3600
    assert rates.mean() == pytest.approx(counts_a_second, rel=0.01) and rates.min() > 0


def test_a_total_that_is_refreshed_slowly_stops_and_runs_back():
    assert converted(FLOW, "L", 300 * (T // 10))[20:] == pytest.approx(108)
    flow = np.select([T < 200, T < 400], [30, 0], -30)
    rates = converted(FLOW, "L", 1e6 + np.cumsum(flow))
    settled = (T % 200) > 3
    assert rates[settled] == pytest.approx(3.6 * flow[settled])


def test_a_rate_does_not_look_like_a_total():
    noise = np.random.default_rng(1).normal(0, 0.1, len(T))
    for rate in (110 + noise, T / 10 + noise, 115 - 5 * np.exp(-T / 40), np.clip(T, 100, 160)):
        assert not looks_like_total(rate)
    creeping = np.cumsum((T > 400) + abs(noise) / 100)
    for total in (T + noise, T % 200, np.cumsum(T % 300 < 60), T // 20, creeping):
        assert looks_like_total(total)


def test_a_log_is_read_as_it_or_the_site_says(tmp_path):
    read, rising = LogFile(tmp_path), lambda i: f"{i},{500 + 30 * i}"
    days = {"2": table("t,a [L]", lambda i: rising(i + 6)), "1": table("t,a [L]", rising)}
    assert read.files(days, FLOW).values[2:] == pytest.approx(30)
    assert read(table("t,a", rising), FLOW, units={"a": "kg"}).values[2:] == pytest.approx(30)
    log = read(table("t,a", rising, 50), FLOW | {"unit": "L/min"})
    assert log.values[2:] == pytest.approx(30) and "as a total does" in log.notes
    assert read(None, FLOW, units={"a": "m3/h"}).values[0] == pytest.approx(500 / 3.6)
    assert "falls" in read.refusal(table("t,a [m3]", lambda i: f"{i},{9 + i % 3}", 30), FLOW)
    head = table("t,a [m]", "{},10".format)
    assert 'set units = { "a" = "m" }' in read.refusal(head, LOOP)
    assert read(head, LOOP, units={"a": "m"}).values == pytest.approx(101325 + 98066.5)
    assert "signal and range" in read.refusal(table("t,a [mA]", "{},10".format), "a")


def test_frames_continue_a_total():
    frames, frame = Frames(line_site(FLOW)), pd.DataFrame({"t": T, "a [L]": 30 * T})
    block = Block.join(frames.blocks(frame[:10]) + frames.blocks(frame[10:]))
    assert block.values[2:] == pytest.approx(30)


def live(channel, readings, **point):
    meter = Instrument(name="m", unit=1, read=[{"channel": "a", "address": 0, **point}])
    convert = Conversions(line_site(channel), meter)
    return [convert([Reading(x)], t)[0] for t, x in zip(T, readings, strict=False)][-1]


def test_a_live_reading_is_converted_and_a_total_is_no_rate():
    assert live(FLOW, 30 * T[:5], unit="L").value == pytest.approx(108)
    assert 'as unit = "m3"' in live(FLOW, 100 + T / 30).problem
    assert live(LOOP, [12], unit="mA").value == pytest.approx(8)
    assert "the loop has failed" in live(LOOP, [2], unit="mA").problem
    with pytest.raises(InputError, match="need signal and range"):
        live(FLOW, [12], unit="mA")
