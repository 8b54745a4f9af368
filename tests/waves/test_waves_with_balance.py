"""One leak is one event, whichever of the two methods finds it, and in whichever order."""

import numpy as np
import pytest

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.kinds.line.checked import CheckedLine
from linewalker.kinds.table import diagnose, parse_site
from linewalker.monitor.records import Record, Records
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation
from wave_lines import ImageLine, assert_located

METERS = [
    {"name": f"q{at}", "measures": "flow", "at": f"{at} m", "unit": "kg/s"} for at in (100, 11900)
]


class ScriptedBalance:
    """`later` is a time, and what is then done to its log and its leak."""

    def __init__(self, leak=None, smallest=0.2, blind=False, later=None):
        self._log, self._leak, self._later = EventLog(), leak, later
        self.events = self._log.events
        self._cover = Cover("", blind, {"smallest_leak_kg_s": smallest, "window_s": 10.0})

    def feed(self, block):
        if self._leak and not self.events and block.t_s[-1] >= self._leak.start_s:
            self._log.add(self._leak)
        if self._later and block.t_s[-1] >= self._later[0]:
            self._later[1](self._log, self._leak)
            self._later = None

    def finish(self):
        pass

    def cover(self):
        return self._cover


def shown(balance, closing_s=None):
    """Every event that a caller saw at any time, on a line with a leak at 4 km from 25 s."""
    line = ImageLine(hz=50).leak(4000, 25, 1.8)
    if closing_s:
        line.leak(4000, closing_s, -1.8)
    rows, seen = line.rows(100), []
    rows = Block.of(rows.t_s, np.column_stack([rows.values, np.full((len(rows), 2), 90.0)]))
    diagnosis = CheckedLine(line.site(channel=METERS), balance, 20.0)
    for row in range(0, len(rows), 100):
        diagnosis.feed(rows[row : row + 100])
        seen += [event for event in diagnosis.events if event not in seen]
    assert seen == diagnosis.events
    return seen


@pytest.mark.parametrize("found_s", [30.0, 50.0])
def test_the_wave_places_it_and_the_balance_sizes_it(found_s):
    rough = Event("leak", found_s, onset_s=27.0, position_m=5000, position_sd_m=900, rate_kg_s=2.0)
    (leak,) = shown(ScriptedBalance(rough))
    assert_located(leak, 4000)
    assert (leak.rate_kg_s, leak.start_s, leak.withdrawn) == (2.0, min(found_s, 36), False)


def test_a_later_loss_keeps_its_own_event():
    later = Event("leak", 95.0, onset_s=90.0, rate_kg_s=9.0)
    wave, loss = shown(ScriptedBalance(later, smallest=3.0))
    assert wave.rate_kg_s < 2.5 and (loss.rate_kg_s, loss.position_m) == (9.0, None)


def test_an_event_that_proves_to_be_the_waves_leak_is_withdrawn_and_does_not_vanish():
    leak = Event("leak", 70.0, onset_s=69.0, rate_kg_s=9.0)
    refit = 80.0, lambda log, leak: log.revise(leak, onset_s=26.0, rate_kg_s=2.0)
    first, repeat = shown(ScriptedBalance(leak, smallest=3.0, later=refit))
    assert_located(first, 4000)
    assert first.is_open and first.rate_kg_s == 2.0
    assert repeat.withdrawn and "same fault" in repeat.note


def test_a_loss_that_grows_after_the_wave_showed_it_closed_is_a_new_event():
    leak = Event("leak", 40.0, onset_s=27.0, rate_kg_s=2.0)
    growth = 90.0, lambda log, leak: log.grow(leak, 90.0, 5.0)
    closed, new = shown(ScriptedBalance(leak, later=growth), closing_s=55)
    assert closed.end_s == pytest.approx(55, abs=1) and closed.grew_s is None
    assert (new.start_s, new.rate_kg_s, new.is_open) == (90.0, 5.0, True)


@pytest.mark.parametrize("place", [{}, {"position_m": 5000, "position_sd_m": 900}])
def test_after_a_restart_the_balance_sizes_a_waves_leak_and_leaves_its_place(place):
    (wave,) = shown(ScriptedBalance(smallest=3.0))
    records, onset_s = Records([record := Record(1, wave)]), wave.onset_s
    replayed = Event("leak", 50.0, onset_s=20.0, rate_kg_s=2.0, note="It is vague.", **place)
    records.take_replayed(replayed, 0.0, 100.0)
    EventLog().revise(replayed, rate_kg_s=2.1)
    assert records.take(replayed) is record and not record.closable
    assert_located(leak := record.event, 4000)
    assert (leak.rate_kg_s, leak.onset_s) == (2.1, onset_s)
    assert "vague" not in leak.note and leak.evidence["plot"]


def test_a_wave_that_the_meters_would_have_seen_is_withdrawn():
    (leak,) = shown(ScriptedBalance())
    assert leak.withdrawn and "flow meters" in leak.note


@pytest.mark.parametrize("keys", [{"smallest": 1.0}, {"blind": True}])
def test_a_balance_that_could_not_see_it_disproves_nothing(keys):
    (leak,) = shown(ScriptedBalance(**keys))
    assert leak.is_open


def test_the_real_balance_confirms_a_wave():
    table = ImageLine().site(channel=METERS).model_dump(include={"channels"}, exclude_defaults=True)
    line = {
        "length": "12 km",
        "diameter": "0.3 m",
        "friction": 0.017,
        "fluid": {"phase": "liquid", "density": "1000 kg/m3", "sound_speed": "1200 m/s"},
        "nominal": {"inlet_pressure": "14 bar", "flow": "90 kg/s"},
    }
    site = parse_site({"line": line, "channel": table["channels"]})
    fault = {"kind": "leak", "at": "4 km", "rate": "3 kg/s", "start": "320 s", "ramp": "0.2 s"}
    scenario = Scenario.model_validate({"duration": "600 s", "period": "20 ms", "fault": [fault]})
    diagnosis = diagnose(site, Simulation(site, scenario), 300.0)
    (leak,) = diagnosis.events
    assert_located(leak, 4000)
    assert leak.evidence["confirmed_s"] > 320 and leak.rate_kg_s == pytest.approx(3, rel=0.1)
    figures = diagnosis.cover().figures
    assert figures["smallest_leak_kg_s"] and figures["waves"]["smallest_leak_kg_s"]
