"""Several sites in one monitor, and an analysed log on the monitor's page."""

import time
from pathlib import Path

import httpx
import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.kinds.table import load_site
from linewalker.monitor import analysed, sites, web
from linewalker.monitor.listening import listen, url_of
from linewalker.monitor.store import Store
from linewalker_tools.commands.analyze import analyze
from plant_systems import FieldInstrument, WebhookReceiver
from stations import get, program, until

SITE = (Path(__file__).parents[1] / "released/2/monitored.toml").read_text()


def site_file(folder, name, address="127.0.0.1:502", more=""):
    text = SITE.partition("[[monitor.notify]]")[0].replace("127.0.0.1:5020", address)
    (path := folder / f"{name[0]}.toml").write_text(text.replace("Cooling water", name) + more)
    return path


def test_sites_share_a_gateway_and_a_receiver_and_outlive_one_whose_store_is_spoilt(tmp_path):
    with FieldInstrument() as meter, WebhookReceiver() as hook:
        meter.set(10.0, 8.0, 440.0, 440.0, 15.0)
        desk = f'[[monitor.notify]]\nname = "desk"\nwebhook = "{hook.url}"\nall_sites = true\n'
        names = {"North line": "", "South": desk, "West": ""}
        paths = [site_file(tmp_path, name, meter.address, more) for name, more in names.items()]
        (stores := tmp_path / "stores").mkdir()
        (stores / "West.db").write_text("spoilt")
        with program("monitor", *paths, "--db", stores, "--http", "0") as (process, started):
            url = started["url"]
            for name in ("North line", "North-line", "N", "South"):
                until(lambda name=name: get(url, f"sites/{name}/api/state")["rows"])
            until(lambda: hook.heard("site:West"))
            overview = get(url)
            assert "West" in overview["banner"]["text"] and len(overview["sites"]) == 3
            alarm = next(alarm for alarm in overview["alarms"] if alarm["key"] == "site:West")
            with httpx.Client(base_url=url, trust_env=False, timeout=30) as client:
                path = f"{alarm['url']}api/alarms/acknowledge"
                assert client.post(path, json={"key": "site:West"}).json()["stored"]
                assert "page.js" in client.get("sites/South", follow_redirects=True).text
                assert 'linewalker_blind{site="South"}' in client.get("metrics").text
            process.terminate()
            assert process.wait() == 0
    assert hook.bodies[0]["site"] == "North line"
    for name, file in (("North line", "North-line.db"), ("South", "South.db")):
        with Store(stores / file) as store:
            assert store.fact("site")["name"] == name and store.fact("rows")


def test_two_sites_of_one_name_are_refused(tmp_path):
    twins = [load_site(site_file(tmp_path, name)) for name in ("north", "North")]
    with pytest.raises(InputError, match="give each site its own"):
        sites.store_paths(twins, tmp_path)


def test_an_analysed_log_is_a_store_for_the_page_and_never_replaces_a_monitor_s(tmp_path):
    path, log, db = site_file(tmp_path, "North"), tmp_path / "log.csv", tmp_path / "week.db"
    rows = np.random.default_rng(1).normal(
        [10, 8, 440, 440, 15], [0.01, 0.01, 0.5, 0.5, 0.05], (280, 5)
    )
    rows[180:, 2:4] += 18, -18
    lines = [
        f"2026-05-04 08:{t // 60:02}:{t % 60:02},{','.join(map(str, r))}"
        for t, r in enumerate(rows)
    ]
    log.write_text("\n".join(["time,p_in,p_out,q_in,q_out,T", *lines]))
    analyze(path, [log], "100s", db=db)
    with (
        Store(db, site := load_site(path), writer=True) as store,
        listen(("127.0.0.1", 0), None) as listener,
        web.serving_page(analysed.AnalysedLog(site, store), listener, None),
        httpx.Client(base_url=url_of(listener), trust_env=False, timeout=30) as client,
    ):
        tables = client.get("/api/balances").json()["sections"]
        assert tables[0]["rows"][1][0].startswith("2026-05-04 08:00")
        state, trend = (client.get(f"/api/{route}").json() for route in ("state", "trend"))
        assert state["banner"]["text"].startswith("In this log: leak") and not state["live"]
        assert "began at about 2026-05-04 08:0" in state["events"][0]["words"]["began"]
        assert time.localtime(state["time"])[3:6] == (8, 4, 39) and len(trend["t_s"]) == 280
        assert client.post("/api/events/1/close", json={"closed_as": "test"}).json()["stored"]
        assert store.record(1).closed_as == "test"
    Store(live := tmp_path / "live.db", site, writer=True).close()
    with pytest.raises(InputError, match="is a monitor's store"):
        analyze(path, [log], "100s", db=live)
