import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.link import NodeLink
from linewalker_hil.demo import run_demo
from linewalker_hil.kinds.table import SUBJECTS
from linewalker_hil.playback import play
from linewalker_hil.process import micropython_command
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from peers import linewalker, linewalker_json, require

SITE, LEAK = example("lox-stand.toml"), example("lox-leak.scenario.toml")


def test_demo_names_the_leak_on_micropython(tmp_path):
    require(micropython_command(), "MicroPython")
    result = linewalker_json("demo", cwd=tmp_path)
    (event,), (truth,) = result["events"], result["injected"]
    assert (result["runtime"], event["where"]) == ("micropython", truth["where"])
    assert event["rate_kg_s"] == pytest.approx(truth["rate_kg_s"], rel=0.2)
    assert 0 < event["evidence"]["node"]["raised_s"] - truth["start_s"] < 1
    assert 0 < event["start_s"] - truth["start_s"] < 1
    phases = [phase["name"] for phase in result["cover"]["phases"]]
    assert phases == ["shut", "starting", "running", "stopping", "shut"]
    assert "Resistances" in Path(result["report"]).read_text()


def test_a_node_hears_a_sudden_leak_through_field_noise_and_the_host_places_it():
    require(micropython_command(), "MicroPython")
    site = load_site(example("lox-orifices.toml"))
    scenario = load_scenario(example("lox-field.scenario.toml"))
    healthy = Simulation(site, scenario).take(5000)
    played = play(site, scenario, designs=design_nodes(site, [healthy]))
    (event,), (truth,) = played.events, played.injected
    assert (played.runtime, event.where, len(played.captures)) == ("micropython", "s2", 1)
    assert event.position_m == pytest.approx(truth.position_m, abs=0.3)
    assert event.rate_kg_s == pytest.approx(truth.rate_kg_s, rel=0.2)
    assert 0 < event.start_s - truth.start_s < 0.05


def test_without_micropython_the_demo_says_so(monkeypatch):
    monkeypatch.setattr("linewalker_hil.process.micropython_command", lambda: None)
    report = run_demo(SUBJECTS["feed"].demo, seed=1)
    assert report.figures["runtime"] == "cpython" and "under CPython" in report.source
    assert report.banner[0].startswith("leak at manifold")


def test_a_simulated_log_is_repeatable_and_analyze_reads_it(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(SITE.read_text().replace('"s2"', '"<script>[red]s2"'))
    scenario = tmp_path / "leak.toml"
    scenario.write_text(LEAK.read_text().replace('"s2"', '"<script>[red]s2"'))
    logs = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for log, fresh in zip(logs, (True, False), strict=True):  # so that their hash seeds differ
        linewalker_json(
            "simulate", site, "--scenario", scenario, "--seed=5", "-o", log, fresh=fresh
        )
    assert logs[0].read_bytes() == logs[1].read_bytes()
    assert logs[0].read_text().startswith("t,p_main,p_s1,p_s2,p_s3,T_main,T_s1,T_s2,T_s3\n0,5.")
    done = linewalker("analyze", site, logs[0], "--baseline", "3s", "--report", tmp_path / "r.html")
    assert "10000 rows read, 0 skipped" in done.stdout and "leak in <script>[red]s2" in done.stdout
    assert "<script>[red]" not in (tmp_path / "r.html").read_text()


def test_check_says_how_small_a_leak_is_found():
    result = linewalker_json("check", example("lox-orifices.toml"))
    assert 0.5 < result["smallest_leak_kg_s"]["s1"] < 0.94 and not result["model_checked"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "absent.toml"], "absent.toml: cannot be read"),
        (["analyze", SITE, "absent.csv"], "absent.csv: cannot be read"),
        (["analyze", SITE, LEAK, "--baseline", "6"], "--baseline"),
        (["simulate", SITE, "-o", "no/folder/log.csv"], "log.csv: cannot be written"),
        (["simulate", SITE, "-o", SITE], "is also an input"),
        (["analyze", SITE, "absent.csv", "--baseline", LEAK, "--report", LEAK], "is also an input"),
        (["study", "line", "--report", "no/folder/study.html"], "its folder does not exist"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, arguments, message):
    done = linewalker(*arguments, "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


def test_help_imports_no_heavy_library():
    heavy = "{'numpy', 'scipy', 'pandas', 'pydantic', 'plotly', 'pymodbus'}"
    probe = f"import sys, linewalker_tools.cli; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == ""


def test_virtual_runs_in_real_time_past_its_scenario_and_cleans_up(tmp_path, lox):
    scenario, port = tmp_path / "leak.toml", tmp_path / "port"
    scenario.write_text(LEAK.read_text().replace("10 s", "1 s").replace("6 s", "1.5 s"))
    command = [sys.executable, "-m", "linewalker_tools", "virtual", SITE, "--link", port]
    with subprocess.Popen([*command, "--scenario", scenario], stdout=subprocess.PIPE) as process:
        try:
            assert b"Unit 1" in process.stdout.readline()
            start = time.monotonic()
            with NodeLink(str(port), lox.nodes[0]) as link:
                while not (status := link.status()).last_event and time.monotonic() < start + 30:
                    time.sleep(0.05)
            assert status.last_event == 1
            assert status.samples / 1000 == pytest.approx(time.monotonic() - start, abs=0.7)
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0 and not port.is_symlink()
