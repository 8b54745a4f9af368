from itertools import pairwise

import numpy as np
import pytest

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.samples import Block, Quality
from linewalker.logs.reader import Log
from linewalker.screening.diagnosis import Screened
from linewalker.screening.screen import Screen
from peers import public_data
from small_logs import line_site

FLOW = {"measures": "flow", "unit": "kg/s"}
HEAT = {"measures": "temperature", "unit": "degC"}
SITE = line_site("p1", {"name": "p2", "range": ["0 bar", "60 bar"]}, FLOW | {"name": "q"})
T_S = 5.0 * np.arange(5000)


def healthy(seed=0):
    return np.random.default_rng(seed).normal([5e6, 4e6, 100], [2e3, 2e3, 0.2], (len(T_S), 3))


def screen(site, block, cuts=()):
    screen = Screen(site)
    edges = [0, *cuts, len(block)]
    marked = Block.join([screen.mark(block[a:b]) for a, b in pairwise(edges)])
    screen.finish()
    return [(e.channel, e.fault, e.start_s, e.end_s) for e in screen.events], marked.quality


def events(values):
    return screen(SITE, Block.of(T_S, values))[0]


@pytest.mark.parametrize(
    ("column", "value", "fault", "delay"),
    [
        (0, -1e42, "range", 2),
        (0, -9999, "range", 2),
        (1, 65e5, "range", 2),
        (2, 1e5, "range", 2),
        (0, 5.0001234e6, "frozen", 30),
        (2, 100.0, "frozen", 30),
        (1, np.nan, "dropout", 29),
    ],
)
def test_a_fault_is_one_event_that_ends(column, value, fault, delay):
    values = healthy()
    values[1000:2000, column] = value
    found, quality = screen(SITE, Block.of(T_S, values))
    assert found == [(SITE.channels[column].name, fault, T_S[1000 + delay], T_S[2000])]
    assert quality[1000 + delay : 2000, column].all()
    assert not quality[:1000].any() and not quality[2000:].any()


def test_one_absurd_value_is_only_marked_and_a_flicker_is_one_event():
    values = healthy()
    values[500, 0] = values[1000:3000:40, 0] = 1e30
    found, quality = screen(SITE, Block.of(T_S, values))
    assert found == [("p1", "range", T_S[1080], T_S[2961])]
    assert quality[500, 0] == Quality.OUT_OF_RANGE


def test_a_noisy_channel_is_set_aside_before_it_is_called_frozen():
    values = healthy()
    values[1000:1020, 0] = values[1000, 0]
    found, quality = screen(SITE, Block.of(T_S, values))
    assert found == [] and list(np.flatnonzero(quality[:, 0])) == list(range(1010, 1020))


def test_a_second_freeze_is_found_as_quickly():
    values = healthy()
    values[1000:2000, 0] = values[3000:, 0] = 5.0001234e6
    assert [event[2:] for event in events(values)] == [(T_S[1030], T_S[2000]), (T_S[3030], None)]


@pytest.mark.parametrize(("stuck_after", "starts"), [("20 s", [5020]), ("2 h", [])])
def test_the_site_can_say_how_long_a_value_may_hold(stuck_after, starts):
    site, values = line_site({"name": "p1", "stuck_after": stuck_after}, "p2", "p3"), healthy()
    values[1000:2000, 0] = values[1000, 0]
    assert [event[2] for event in screen(site, Block.of(T_S, values), [1002])[0]] == starts


def test_a_channel_with_no_value_at_all_is_reported():
    values = healthy()[:100]
    values[:, 0] = np.nan
    assert screen(SITE, Block.of(T_S[:100], values))[0] == [("p1", "dropout", T_S[99], None)]


def test_a_nodes_own_mark_raises_the_event():
    block = Block.of(T_S, healthy())
    block.quality[100:200, 2] = Quality.STUCK
    assert screen(SITE, block)[0] == [("q", "frozen", T_S[100], T_S[200])]


def test_what_is_natural_is_no_fault():
    shut_in, slow, gap, set_point, rounded = (healthy(seed) for seed in range(5))
    shut_in[1000:, 1:] = 4.5e6, 0
    slow[np.arange(len(T_S)) % 700 != 699, 0] = np.nan
    gap[1000:3000] = np.nan
    set_point[:, 0] = 5e6
    rounded[:, 0] = np.round(rounded[:, 0], -4)
    steady = np.tile(healthy()[0], (len(T_S), 1))
    for values in (shut_in, slow, gap, set_point, rounded, steady):
        assert events(values) == []


def test_a_noisy_channel_behind_a_dead_band_is_frozen_sooner_once_it_is_well_known():
    values = healthy()
    for row in range(1, len(values)):
        is_held = abs(values[row, 0] - values[row - 1, 0]) < 2e3 or row > 3000
        values[row, 0] = values[row - int(is_held), 0]
    for t_s, last_row in ((T_S, 3601), (10 * T_S, 3400)):
        ((channel, fault, start_s, _),) = screen(SITE, Block.of(t_s, values))[0]
        assert (channel, fault) == ("p1", "frozen") and t_s[3000] < start_s < t_s[last_row]


@pytest.mark.parametrize(("still", "frozen"), [([0], ["p1"]), ([0, 1], []), ([0, 1, 2], [])])
def test_pressures_that_have_never_moved_are_frozen_only_if_most_others_have(still, frozen):
    site, values = line_site("p1", "p2", "p3", FLOW | {"name": "q"}), healthy()[:, [0, 0, 1, 2]]
    values[:, still] = values[0, still]
    for cuts in ((), (1, 2500)):
        assert [event[0] for event in screen(site, Block.of(T_S, values), cuts)[0]] == frozen


def test_a_rounded_value_that_flickers_and_then_settles_is_not_frozen():
    values = healthy()
    values[:, 0] = np.round(values[:, 0] + np.where(T_S < 10_000, 5e4, 0), -5)
    assert len(set(values[:2000, 0])) == 2
    assert events(values) == []


def test_a_rounded_value_whose_noise_spans_its_steps_cannot_settle():
    values = np.round(healthy(), -3)
    values[:, 2], values[2000:, 0] = healthy()[:, 2], 5e6
    assert [event[:2] for event in events(values)] == [("p1", "frozen")]


def test_a_concentration_of_zero_is_no_fault():
    channels = [{"measures": "concentration", "unit": "mg/L", "name": name} for name in "ab"]
    site = line_site("a", "b")
    channels = [site.channels[0].model_copy(update=keys) for keys in channels]
    site = site.model_copy(update={"channels": channels})
    values = healthy()[:, :2] / 1e10
    values[1000:, 0] = 0
    assert screen(site, Block.of(T_S, values))[0] == []


@pytest.mark.parametrize("seed", range(10))
def test_marks_depend_neither_on_cuts_nor_on_later_rows(seed):
    rng, values = np.random.default_rng(seed), healthy(seed)
    for _ in range(25):
        start, column = rng.integers(len(T_S)), rng.integers(3)
        spoiled = rng.choice([np.nan, 1e20, 0, values[start, column], values[start, column]])
        values[start : start + int(rng.choice([1, 3, 40, 400])), column] = spoiled
    block = Block.of(T_S, values)
    found, quality = screen(SITE, block)
    cut = screen(SITE, block, np.unique(rng.integers(1, len(T_S), 300)))
    assert len(found) > 2 and cut[0] == found and (cut[1] == quality).all()
    assert (screen(SITE, block[:2345])[1] == quality[:2345]).all()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("frozen.csv", {"P-PDG": "frozen", "T-JUS-CKP": "frozen"}),
        # P-TPT holds all seven digits through this record, as T-JUS-CKP does through the other.
        ("absurd.csv", {"P-PDG": "range", "P-TPT": "frozen"}),
    ],
)
def test_the_faulty_well_sensors_are_flagged(name, expected):
    heats = [HEAT | {"name": name} for name in ("T-TPT", "T-JUS-CKP")]
    site = line_site("P-PDG", "P-TPT", "P-MON-CKP", "P-JUS-CKGL", *heats)
    found, _ = screen(site, Block.join(list(Log(site, public_data(f"well-sensors/{name}")))))
    assert [event[:2] for event in found] == list(expected.items())


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("name", "plain", "flows"),
    [
        ("gas-record/first-five-days.csv", ["p_in", "p_out", "T_in", "T_out"], ["q_in", "q_out"]),
        ("lab-line/one-pump.csv", ["pre1", "pre2"], ["flow1", "flow2"]),
        ("lab-line/three-pumps.csv", ["pre1", "pre2"], ["flow1", "flow2"]),
    ],
)
def test_dead_bands_and_rounding_are_no_fault_wherever_the_record_starts(
    name, plain, flows, backwards
):
    site = line_site(*plain, *(FLOW | {"name": flow} for flow in flows))
    block = Block.join(list(Log(site, public_data(name))))
    values = block.values[::-1] if backwards else block.values
    for start in range(0, len(block), len(block) // 100):
        assert not screen(site, Block.of(block.t_s, values)[start:])[1].any()


class Suspicious:
    """It blames p1 at a set time."""

    def __init__(self, start_s):
        self.events, self._start_s = [], start_s

    def feed(self, block):
        if block.t_s[-1] >= self._start_s and not self.events:
            self.events.append(Event("sensor", self._start_s, channel="p1", fault="bias"))

    def finish(self):
        pass

    def cover(self):
        return Cover("All is seen.")


@pytest.mark.parametrize(("blamed_s", "start_s"), [(5050, 5050), (9000, T_S[1030])])
def test_a_fault_that_the_diagnosis_also_finds_is_one_event(blamed_s, start_s):
    values = healthy()
    values[1000:, 0] = values[1000, 0]
    diagnosis, seen = Screened(SITE, Suspicious(blamed_s)), set()
    for start in range(0, len(T_S), 20):
        diagnosis.feed(Block.of(T_S, values)[start : start + 20])
        seen.update(diagnosis.events)
    diagnosis.finish()
    assert [(e.fault, e.start_s, e.end_s) for e in seen] == [("frozen", start_s, None)]
    assert diagnosis.cover().summary == "All is seen. Sensors left out as faulty: p1."
