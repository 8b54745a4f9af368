import json
import tomllib

import pytest

from linewalker.kinds.table import assess, load_site
from linewalker.logs.contents import read_contents
from linewalker.logs.reader import Log
from linewalker_tools.commands.check import check
from linewalker_tools.commands.init import Template, init
from linewalker_tools.drafting import site_text
from peers import linewalker, public_data


def drafted(folder, kind, log):
    if isinstance(log, str):
        (folder / "log.csv").write_text(log)
        log = folder / "log.csv"
    (folder / "site.toml").write_text(text := site_text(kind, read_contents(log)))
    site = load_site(folder / "site.toml")
    assert Log(site, log).rows
    return {c.name: (c.measures, c.at, c.unit) for c in site.channels}, text


@pytest.mark.parametrize("kind", ["feed", "line", "gas", "water"])
def test_every_template_passes_check(tmp_path, kind):
    (tmp_path / "site.toml").write_text(site_text(kind))
    capability = assess(load_site(tmp_path / "site.toml"))
    assert capability.sections and not capability.figures.get("blind")


def test_init_never_overwrites(tmp_path):
    assert linewalker("init", "line", cwd=tmp_path).returncode == 0
    done = linewalker("init", "gas", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (
        2,
        "error: site.toml: already exists; name another file\n",
    )
    assert tomllib.loads((tmp_path / "site.toml").read_text())["name"] == "My line"


def test_units_that_the_log_gives_are_not_marked_as_guesses(tmp_path):
    header = 'Run 4\nTime;"Out ""A"" \\";FT-1 [m3/h];In;rpm\ns;barg;;barg;\n'
    log = header + "0;4,5;90;6,5;1\n1;4,5;91;6,5;2\n"
    channels, text = drafted(tmp_path, "line", log)
    assert channels == {
        'Out "A" \\': ("pressure", "50 km", "barg"),
        "FT-1": ("flow", "0 km", "m3/h"),
        "In": ("pressure", "0 km", "barg"),
    }
    assert 'unit = "barg"\n' in text and 'at = "0 km"  # a guess' in text and '#   "rpm"' in text


def test_a_list_of_tags_is_drafted(tmp_path):
    rows = "".join(f"{tag},{t},0.2,mg/L\n" for tag in ("AT1", "AT2") for t in range(600))
    channels, _ = drafted(tmp_path, "water", f"tag,time,value,unit\n{rows}")
    assert [(name, unit) for name, (_, _, unit) in channels.items()] == [
        ("AT1", "mg/L"),
        ("AT2", "mg/L"),
    ]


def test_the_public_records_are_drafted(tmp_path):
    gas, text = drafted(tmp_path, "gas", public_data("gas-record/first-five-days.csv"))
    assert gas["p_out"] == ("pressure", "100 km", "Pa") and gas["T_in"][1:] == ("0 km", "K")
    assert 'unit = "Pa"  # a guess' in text
    lab, _ = drafted(tmp_path, "line", public_data("lab-line/one-pump.csv"))
    assert list(lab) == ["pre1", "pre2", "flow2", "flow1"] and lab["flow2"][1] == "50 km"
    _, text = drafted(tmp_path, "line", public_data("historian/temperature.csv"))
    assert 'columns = ["time", "column2"]' in text


def test_real_burns_are_drafted_as_a_tank_a_valve_and_an_injector_in_one_unit(tmp_path):
    hybrid, _ = drafted(tmp_path, "feed", public_data("stands/hybrid-unstable.csv"))
    assert list(hybrid.values()) == [
        ("pressure", at, "psig") for at in ("tank", "manifold", "chamber")
    ]
    rocket, _ = drafted(tmp_path, "feed", public_data("stands/biprop-flight.csv"))
    assert rocket["ox_tank_pressure"] == ("pressure", "oxidiser tank", "barg")
    assert rocket["chamber_pressure"] == ("pressure", "chamber", "barg")
    assert rocket["fuel_servo"] == ("opening", "fuel valve", "%")


@pytest.mark.parametrize(
    ("header", "places"),
    [
        ("PT2,PT1", ["manifold", "tank"]),
        ("PT1,PT2,PT3,PT4,mass flow", ["tank", "tap 1", "manifold", "chamber", "injector"]),
    ],
)
def test_a_stands_numbered_pressures_follow_the_flow(tmp_path, header, places):
    rows = "".join(f"{t}{f',{20 + t}' * len(places)}\n" for t in range(3))
    channels, _ = drafted(tmp_path, "feed", f"t,{header}\n{rows}")
    assert [at for _, at, _ in channels.values()] == places


def test_a_log_of_a_file_a_tag_with_no_times_is_drafted(tmp_path, capsys):
    logs = [tmp_path / f"{name}.csv" for name in ("PT2", "PT1", "FT1")]
    for log, unit in zip(logs, ("psig", "psig", "bbls/h"), strict=True):
        log.write_text(f"Value [{unit}]\n6.0\n6.1\n6.2\n")
    init(Template.LINE, tmp_path / "site.toml", logs[1:], logs[:1])
    assert "set sample_period" in capsys.readouterr().out
    channels = load_site(tmp_path / "site.toml").channels
    assert [(c.name, c.at, c.unit) for c in channels] == [
        ("PT2", "50 km", "psig"),
        ("PT1", "0 km", "psig"),
        ("FT1", "0 km", "bbls/h"),
    ]


def test_check_says_how_it_read_each_unit(tmp_path, capsys):
    text = site_text("line").replace('unit = "m3/h"', 'unit = "BBLS/HR"')
    (tmp_path / "site.toml").write_text(text.replace('"50 bar"', '"700 psi-g"'))
    check(tmp_path / "site.toml", as_json=True)
    out, err = capsys.readouterr()
    assert json.loads(out)["units"]["BBLS/HR"]["gain"] == pytest.approx(0.158987 / 3600, rel=1e-5)
    rows = [" ".join(line.split()) for line in err.splitlines()]
    assert "BBLS/HR oil barrel per hour 4.416314e-05 m3/s" in rows
    assert "psi-g psi, gauge 6894.757 Pa, from 101325 Pa" in rows
