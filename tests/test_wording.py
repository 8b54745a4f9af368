"""Events in an operator's words."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from control_room import line_table
from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.section import Section
from linewalker.kinds.table import parse_site
from linewalker.report.analysis import Analysis
from linewalker.report.plots import Curve, Panel, time_plot
from linewalker.report.wording import Wording, time_of_day
from linewalker_tools.output import Output

LEAK = {"position_m": 900.0, "rate_kg_s": 9.98, "onset_s": 400.0}  # 10 L/s


def site(**monitor):
    return parse_site(line_table("127.0.0.1:502", **monitor))


@pytest.mark.parametrize(
    ("unit", "rate", "lost"),
    [
        (None, "36 m3/h", "36 m3"),
        ("L/min", "600 L/min", "36000 L"),
        ("t/h", "35.9 t/h", "36 t"),
        ("bbl/d", "5430 bbl/d", "230 bbl"),
        ("gpm", "159 gpm", "9500 gal"),
    ],
)
def test_a_rate_and_an_hour_s_loss_are_in_the_site_s_unit(unit, rate, lost):
    wording, event = Wording.of(site(flow_unit=unit)), Event("leak", 500.0, **LEAK)
    assert wording.headline(event) == f"leak at 900 m, {rate}"
    assert wording.lost(event, 4000.0) == f"About {lost} lost so far."
    assert event.headline() == "leak at 900 m, 9.98 kg/s"


def test_no_more_is_said_of_the_loss_than_is_known():
    lost = Wording.of(site()).lost
    assert lost(Event("leak", 500.0, 1400.0, **LEAK), 4000.0) == "About 10 m3 lost."
    grown = Event("leak", 500.0, grew_s=3000.0, **LEAK)
    assert lost(grown, 4000.0) == "Between 10 and 36 m3 lost so far."
    assert not lost(Event("leak", 500.0, 600.0, withdrawn=True, **LEAK), 4000.0)
    assert not lost(Event("leak", 500.0), 4000.0) and not lost(grown, None)


@pytest.mark.parametrize(
    ("event", "text"),
    [
        ({"position_m": 4245.2, "position_sd_m": 7.0}, "leak at 4.245 km ± 14 m"),
        ({"position_m": 40312.0, "position_sd_m": 400.0}, "leak at 40.3 km ± 800 m"),
        ({"position_m": 1.234, "position_sd_m": 0.05}, "leak at 1.23 m ± 0.10 m"),
        ({"rate_share": 2.8}, "leak"),
        ({"kind": "contamination", "candidates": list("abc"), "evidence": {"sources_that_fit": 2}},
         "contamination from a (or b)"),
        ({"rupture": True, **LEAK, "rate_share": 0.3},
         "rupture at 900 m, 36 m3/h (30 % of the flow)"),
        ({"kind": "blockage", "where": "F1", "rate_share": 0.2},
         "blockage in F1, which passes 20 % less"),
    ],
)  # fmt: skip
def test_a_headline_is_as_precise_as_what_is_known(event, text):
    assert Wording.of(site()).headline(Event(**{"kind": "leak", "start_s": 0.0} | event)) == text


def test_limits_by_place_are_a_table_and_a_smaller_leak_does_not_contradict_them():
    figures = {"smallest_leak_kg_s": {"a": 0.998, "b": 20.0}, "smallest_leak_share": {"a": 0.01}}
    found = [Event("leak", 500.0, where="b", **LEAK)]
    limit = Analysis(site(), "", 1, 0, found, Cover("", figures=figures)).summary()[-1]
    assert limit.rows[1:] == [["a", "3.6 m3/h, or 1 % of the flow"], ["b", "72 m3/h"]]
    assert (limit.title, limit.text[:14]) == ("Detection limit", "A leak below t")
    found[0].evidence["found_by"] = "pressure waves"
    assert not Analysis(site(), "", 1, 0, found, Cover("", figures=figures)).summary()[-1].text


def test_the_sensors_of_an_alarm_are_those_that_it_names_or_else_those_around_it():
    sensors = Wording.of(site()).sensors
    assert sensors(Event("leak", 500.0, **LEAK)) == ["p_in", "p_out", "q_in", "q_out"]
    assert sensors(Event("leak", 500.0, evidence={"sensors": ["q_in"], "near": "T"})) == ["q_in"]


def test_a_plot_leaves_a_gap_where_there_were_no_data():
    t_s = np.r_[0:20, 100:120].astype(float)
    band, line = time_plot([Panel("p", [Curve("p", t_s, t_s, band=(t_s - 1, t_s + 1))])]).data
    assert np.flatnonzero(np.isnan(line.y)).tolist() == [20] and np.isnan(band.y).sum() == 2


def test_a_diagnosis_s_own_rates_are_converted():
    said = Wording.of(site()).in_own_unit("From 1e+02 kg/s, -0.5 kg/s; 3 kg/s2, x2 kg/s.")
    assert said == "From 360 m3/h, -1.8 m3/h; 3 kg/s2, x2 kg/s."


def test_an_event_s_details_are_in_the_site_s_units_too():
    event = Event("leak", 5.0, evidence={"threshold_kg_s": 9.98, "chi_square": 28000.4})
    assert Wording.of(site()).details(event) == "threshold 36 m3/h, chi square 28000"


def test_contamination_is_not_said_to_have_begun_when_a_sensor_first_saw_it():
    began = Wording.of(site()).words(Event("contamination", 90.0, onset_s=60.0), None)["began"]
    assert began.startswith("The contamination reached a sensor at about 60 s")


def test_the_time_of_day_follows_a_change_of_the_clocks():
    started = datetime(2026, 3, 29, 1, 30, tzinfo=ZoneInfo("Europe/Berlin"))
    assert time_of_day(started, 3600) == "2026-03-29 03:30:00 CEST"
    assert time_of_day(started.replace(tzinfo=None), 3600) == "2026-03-29 02:30:00"
    assert time_of_day(None, 3600) == "60 min"
    assert time_of_day(started, 5.0196, milliseconds=True) == "2026-03-29 01:30:05.020 CET"


def test_terminal_and_report_say_the_same_and_the_report_calls_no_outside_service(tmp_path, capsys):
    advice = {"leak": "Close <b>V1</b> [red]now[/red]."}
    event = Event(
        "leak", 500.0, evidence={"why": "More went in.", "hgo": {"fired": ["r9"]}}, **LEAK
    )
    analysis = Analysis(
        site(advice=advice), "", 1, 0, [event], Cover(""), started=datetime(2026, 1, 5), end_s=4000
    )
    figure = time_plot([Panel("p", [Curve("p", *[np.arange(3.0)] * 2)])])
    Output(False).report(
        analysis.report([Section("Plot", figure=figure)]), tmp_path / "report.html"
    )
    terminal = capsys.readouterr().out
    report = (tmp_path / "report.html").read_text().partition("<h1>Cooling")[2]
    said = "More went in. The leak began at about 2026-01-05 00:06:40. About 36 m3 lost so far."
    for words in ("2026-01-05 00:08:20", "36 m3/h", said):
        assert words in terminal and words in report
    assert advice["leak"] in terminal and "Close &lt;b&gt;V1" in report
    assert "r9" not in terminal and "<summary>Details</summary>hgo: fired r9" in report
    assert '"showSendToCloud": false' in report


def test_a_capability_s_table_is_in_the_site_s_unit():
    rows = [["Pipe", "Flow, kg/s", "Limit", "Share"], ["s1", "122.3 or more", "0.5 kg/s", "0.4 %"]]
    section = Wording.of(site()).converted(Section("Leaks", "At 122.3 kg/s.", rows))
    assert section.text == "At 441.2 m3/h." and section.rows[0][1] == "Flow, m3/h"
    assert section.rows[1] == ["s1", "441.2 or more", "1.8 m3/h", "0.4 %"]


@pytest.mark.parametrize(
    ("unit", "said"),
    [("psig", "2.9 psi"), ("bar(a)", "0.2 bar"), ("kPa", "20 kPa"), ("mH2O", "2 mH2O")],
)
def test_a_difference_of_pressure_is_in_the_unit_of_the_site_s_gauges(unit, said):
    table = line_table("127.0.0.1:502")
    for channel in table["channel"]:
        channel |= {"unit": unit} if channel["measures"] == "pressure" else {}
    text = Wording.of(parse_site(table)).in_own_unit("It fell by 2e+04 Pa, or 20000 Pa/h; 3 Paris.")
    assert text == f"It fell by {said}, or {said}/h; 3 Paris."


def test_a_plot_of_rates_is_in_the_site_s_unit():
    curves = [Curve("loss", np.arange(2.0), np.array([0.0, 9.98]))]
    figure = time_plot([Panel("p, K", curves), Panel("loss, kg/s", curves, limits=(0, 9.98))])
    figure = Wording.of(site()).converted(Section("Loss", figure=figure)).figure
    assert [trace.y[-1] for trace in figure.data] == pytest.approx([9.98, 36])
    axis = figure.layout.yaxis2
    assert (axis.title.text, axis.range[1]) == ("loss, m3/h", pytest.approx(36))


def test_a_sensor_that_is_out_of_range_is_named_with_its_reading_and_its_range():
    table = line_table("127.0.0.1:502")
    table["channel"][2]["range"] = ["0 m3/h", "450 m3/h"]
    words = Wording.of(parse_site(table)).words

    def said(channel):
        seen = {"reading": 464.0, "unit": "m3/h"}
        event = Event("sensor", 5.0, channel=channel, fault="range", onset_s=5.0, evidence=seen)
        return words(event, None)["why"] + words(event, None)["began"]

    assert said("q_in") == "q_in read 464 m3/h, which is outside its range of 0 m3/h to 450 m3/h."
    assert said("q_out") == "q_out read 464 m3/h, which is not a possible value."
    for why, named in (("It is low.", "q_in is low."), ("Its zero moved.", "q_in's zero moved.")):
        assert words(Event("sensor", 5.0, channel="q_in", evidence={"why": why}), 0)["why"] == named
        assert (
            words(Event("sensor", 5.0, channel="q_in", fault="bias", note=why), 0)["why"] == named
        )
