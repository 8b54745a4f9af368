import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from linewalker_hil.kinds.feed.scores import percent
from peers import linewalker, linewalker_json


@pytest.fixture
def scheduler(tmp_path):
    """A Dask scheduler and two workers on loopback, each a process of its own."""
    pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", *common, "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
    with ExitStack() as stack:
        for arguments in (["scheduler", *common, "--port", "0"], worker, worker):
            command = [sys.executable, "-m", "dask", *arguments]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]


def test_a_cluster_gives_the_numbers_that_local_processes_do(tmp_path, scheduler):
    from distributed import Client

    arguments = "study", "stands", "--runs", 1, "--seed", 7
    local = linewalker_json(*arguments, cwd=tmp_path)
    with Client(scheduler, timeout=60) as client:
        client.wait_for_workers(2, timeout=120)
        assert linewalker_json(*arguments, "--scheduler", scheduler, cwd=tmp_path) == local
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_the_study_sets_its_figures_beside_the_papers(tmp_path):
    local = linewalker_json("study", "feed", "--runs", 2, "--seed", 7, cwd=tmp_path)
    assert local["distributed"]["orifice"]["right_pipe_percent"]["value"] == 100
    assert local["paper"]["default"]["runs"] == 8
    assert local["paper"]["default"]["located_percent"]["value"] > 80
    assert local["table_3"]["main: luenberger"]["paper"]["detected_percent"] == 61
    assert "leak in a branch" in Path(local["report"]).read_text()


def test_a_healthy_stand_that_throttles_raises_nothing(tmp_path):
    result = linewalker_json("study", "feed", "--healthy", "2min", cwd=tmp_path)
    for plant in (result, result["lumped"]):
        assert (plant["healthy_s"], plant["false_alarms"], plant["dismissed_alarms"]) == (120, 0, 0)
        assert plant["moves"] >= 2 and 0 < plant["reduced_cover_s"] < 100


@pytest.mark.parametrize(
    "arguments", [["feed", "--scheduler", "no such place"], ["gas", "--healthy", "1h"]]
)
def test_a_bad_option_is_one_line_and_status_2(tmp_path, arguments):
    done = linewalker("study", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and arguments[1] in done.stderr


def test_the_interval_is_wilsons():
    # (p + z²/2n ± z √(pq/n + z²/4n²)) / (1 + z²/n), for 81 of 263.
    estimate = percent([True] * 81 + [False] * 182)
    assert (estimate.low, estimate.high) == pytest.approx((25.53, 36.62), abs=0.01)
