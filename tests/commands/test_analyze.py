import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from linewalker.base.errors import InputError
from linewalker.kinds.table import load_site
from linewalker.logs.reader import Log
from linewalker_tools.commands.analyze import analyze
from linewalker_tools.commands.simulate import simulate
from linewalker_tools.drafting import site_text

BIAS = """
duration = "1 h"
[[fault]]
kind = "sensor"
channel = "p_mid"
fault = "bias"
size = "1 bar"
start = "30 min"
"""


@pytest.fixture
def water(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"{10 * i},{rng.normal(0, 0.01)},{rng.normal(0, 0.01)}" for i in range(400)]
    rows[100:150] = ["oops,1,2", "1500,Bad,0"]
    rows[200:210] = [f"{row.rpartition(',')[0]},-9999" for row in rows[200:210]]
    (tmp_path / "site.toml").write_text(site_text("water"))
    (tmp_path / "log.csv").write_text("t,c_east,c_centre\n" + "\n".join(rows) + "\n")
    return tmp_path / "site.toml", [tmp_path / "log.csv"]


def test_the_datas_quality_is_in_the_output_the_json_and_the_report(water, tmp_path, capsys):
    analyze(*water, report=tmp_path / "report.html", as_json=True)
    out, err = capsys.readouterr()
    document = json.loads(out)
    quality = document["quality"]
    assert [(e["channel"], e["fault"]) for e in document["events"]] == [("c_centre", "range")]
    assert (document["rows"], document["skipped_rows"]) == (350, 2)
    assert {"reason": "no readable time", "rows": 1, "first_lines": [102]} in quality["skipped"]
    assert (quality["gaps"], quality["longest_gap_s"]) == (1, 510)
    assert quality["channels"] == {
        "c_east": {"missing": 1, "out_of_range": 0, "frozen": 0},
        "c_centre": {"missing": 0, "out_of_range": 10, "frozen": 0},
    }
    for text in (err, (tmp_path / "report.html").read_text()):
        assert "Skipped 1 row with no readable time (line 102)" in text
    assert "Reading" not in err


def test_a_terminal_gets_a_progress_bar(water):
    terminal, stderr = os.openpty()
    command = [sys.executable, "-m", "linewalker_tools", "analyze", water[0], *water[1]]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, env=environment) as run:
        os.close(stderr)
        shown = b""
        with open(terminal, "rb", buffering=0) as screen, pytest.raises((OSError, EOFError)):
            while True:
                shown += (data := screen.read(4096))
                if not data:
                    raise EOFError
        assert b"Data quality" in run.stdout.read()
    assert b"Reading" in shown and b"Diagnosing" in shown


def test_a_baseline_longer_than_the_log_is_refused(water):
    with pytest.raises(InputError, match=r"log.csv: --baseline: 2 h is longer than the log"):
        analyze(*water, baseline="2h")


def test_a_refusal_leaves_the_corrected_file_as_it_was(water, tmp_path):
    (out := tmp_path / "out.csv").write_text("kept")
    with pytest.raises(InputError, match=r"are for a \[line\]"):
        analyze(*water, corrected=out)
    with pytest.raises(InputError, match="also an input"):
        analyze(*water, corrected=water[1][0])
    assert out.read_text() == "kept" and len(list(tmp_path.iterdir())) == 3


def test_corrected_values_replace_a_bias_and_read_back(tmp_path):
    site_path, log, out = (tmp_path / name for name in ("site.toml", "log.csv", "out.csv"))
    site_path.write_text(site_text("gas"))
    (tmp_path / "bias.toml").write_text(BIAS)
    simulate(site_path, log, tmp_path / "bias.toml")
    analyze(site_path, [log], baseline="15min", corrected=out)
    raw, best = pd.read_csv(log), pd.read_csv(out)
    late = best.t > 2400
    assert (raw.p_mid - best.p_mid)[late].mean() == pytest.approx(1, abs=0.1)
    assert best["p_mid replaced"][late].all() and not best["p_mid replaced"][best.t < 1800].any()
    assert not best["p_in replaced"].any()
    assert Log(load_site(site_path), out).rows == len(raw)
