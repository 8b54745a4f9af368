"""The page in a real browser, and the guard on its routes."""

import json
import os
import shutil
import time
from contextlib import contextmanager
from itertools import combinations
from unittest.mock import Mock, patch

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from control_room import ControlRoom
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.kinds.table import parse_site
from linewalker.monitor.listening import listen, url_of
from linewalker.monitor.web import serving_page
from manifolds import leak, lox_table, sensor
from peers import require
from stations import NOON, Bench, injection, network, until

MARKUP = '<img src=x onerror="window.ran=1"><b>s2</b>'
TOKEN = "a-token-for-this-test"


@contextmanager
def served(station, token=None, read_token=None):
    with (
        listen(("127.0.0.1", 0), token) as listener,
        serving_page(station, listener, token, read_token),
    ):
        yield url_of(listener)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = require(shutil.which("chromium"), "Chromium")
    driver = webdriver.ChromeService(require(shutil.which("chromedriver"), "ChromeDriver"))
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync no-proxy-server window-size=1400,1100"
    )
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('profile')}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, driver) as browser:
        yield browser


def text(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(node => node.textContent)"
    return " | ".join(browser.execute_script(script, selector))


def press(browser, label):
    until(lambda: browser.find_elements(By.XPATH, f"//button[.='{label}']"))[0].click()


def test_an_operator_sees_a_leak_and_deals_with_it(browser, tmp_path):
    table = lox_table() | {"name": MARKUP}
    table["feed"]["branch"][1]["name"] = MARKUP
    for channel in table["channel"]:
        channel["at"] = channel["at"].replace("s2", MARKUP)
        channel["name"] = channel["name"].replace("s2", MARKUP)
    faults = (leak(MARKUP, 0.3, 2.5), sensor("T_s1", "dropout", 4.5))
    with Bench(parse_site(table), tmp_path, *faults) as bench:
        with served(bench.start()) as url:
            bench.run(2)
            browser.get(url)
            until(lambda: text(browser, "#verdict") == "No fault found")
            assert text(browser, "#limits td").startswith("main | 0.")
            bench.run(2)
            until(lambda: text(browser, "#verdict").startswith(f"Leak in {MARKUP}, 0."))
            until(lambda: f"leak in {MARKUP}" in text(browser, "#schematic text.fault"))
            for plot in ("#trends", "#capture"):
                until(lambda plot=plot: f"p_{MARKUP}" in text(browser, f"{plot} .legendtext"))
            press(browser, "Acknowledge")
            until(lambda: bench.alarms() == {"event:1": "acknowledged"})
            until(lambda: not text(browser, "button.first"))
            press(browser, "Shelve")
            browser.switch_to.active_element.send_keys(Keys.DOWN, Keys.UP)
            assert bench.alarms() == {"event:1": "acknowledged"}, "only its button shelves it"
            press(browser, "Shelve it")
            until(lambda: text(browser, "#verdict.high").startswith("Shelved: leak in"))
            until(lambda: "shelved until" in text(browser, "#alarms"))
            press(browser, "Unshelve")
            until(lambda: text(browser, "button.first"))
            press(browser, "Repaired")
            browser.find_element(By.CSS_SELECTOR, "dialog [value=test]").click()
            browser.find_element(By.NAME, "cause").send_keys(f"{MARKUP}\n")
            until(lambda: bench.events()[0].end_s == 4)
            until(lambda: f"Closed as a test: {MARKUP}." in text(browser, "#events"))
            bench.run(1)
            until(lambda: text(browser, "#channels tr:first-child .tag.high") == "dropout")
            assert text(browser, "#schematic .sensor.high title") == "T_s1: failure"
            assert text(browser, "h1") == MARKUP
            assert not browser.execute_script("return window.ran || document.images.length")
            loaded = "return performance.getEntriesByType('resource').map(entry => entry.name)"
            assert all(name.startswith(url) for name in browser.execute_script(loaded))
            assert not browser.get_log("browser")
        until(lambda: text(browser, "#verdict").startswith("No contact with the monitor"))


@pytest.fixture(scope="module")
def contaminated(tmp_path_factory):
    with Bench(network(), tmp_path_factory.mktemp("network"), injection("x1", 12)) as bench:
        bench.start(baseline_s=10.0)
        bench.run(24, 3)
        yield bench


def test_the_page_asks_for_a_token_and_marks_a_source(browser, contaminated):
    with served(contaminated.station, TOKEN) as url:
        browser.get(url)
        until(lambda: "token" in text(browser, "#verdict"))
        assert not browser.find_element(By.ID, "alarms").is_displayed()
        browser.find_element(By.ID, "token").send_keys("wrong\n")
        until(lambda: "not accepted" in text(browser, "#verdict"))
        browser.find_element(By.ID, "token").send_keys(f"{TOKEN}\n")
        until(lambda: text(browser, "#schematic text.fault") == "likeliest source: x1")
        assert text(browser, "#schematic .area title") == "sources that fit: x1"
        press(browser, "Sign out")
        until(lambda: text(browser, "#verdict").startswith("Enter this monitor's token"))
        browser.get("about:blank")


def test_only_the_page_s_own_origin_may_write(contaminated):
    ack, key = "api/alarms/acknowledge", {"key": "event:1"}
    with served(contaminated.station) as url, httpx.Client(base_url=url, trust_env=False) as client:
        for headers, status in [
            ({"origin": "http://other.example"}, 403),
            ({"origin": "null"}, 403),
            ({"origin": "http://127.0.0.1:1"}, 403),
            ({"host": "rebound.example", "origin": "http://rebound.example"}, 403),
            ({"host": "127.0.0.1.rebound.example"}, 403),
            ({"content-type": "text/plain"}, 415),
        ]:
            assert client.post(ack, json=key, headers=headers).status_code == status, headers
        assert client.get("api/state", headers={"host": "rebound.example"}).status_code == 403
        for path, body, status in [
            (ack, {"key": "x" * 5000}, 413),
            (ack, {"key": "none"}, 404),
            (ack, {}, 422),
            ("api/alarms/shelve", {**key, "for_s": 1e9}, 409),
            ("api/events/1/close", {}, 409),
        ]:
            assert client.post(path, json=body).status_code == status, body
        for path in ("api/trend?span_s=nan", f"api/events/{10**30}/capture", "page/../web.py"):
            assert client.get(path).status_code in (404, 422)
        assert contaminated.alarms() == {"event:1": "unacknowledged"}
        assert client.post(ack, json=key, headers={"origin": url[:-1]}).json()["stored"]
        assert contaminated.alarms() == {"event:1": "acknowledged"}


def test_a_token_guards_every_route_with_data_and_is_needed_off_loopback(contaminated):
    with patch("socket.create_server"), pytest.raises(InputError, match="needs a token"):
        listen(("0.0.0.0", 0), None)
    with pytest.raises(InputError, match="at least 16"):
        listen(("127.0.0.1", 0), "short")
    station = contaminated.station
    with served(station, TOKEN) as url, httpx.Client(base_url=url, trust_env=False) as client:
        for path in ("api/state", "api/events", "api/trend", "api/schematic", "metrics"):
            assert client.get(path).status_code == 401
            assert client.get(path, headers={"authorization": "Bearer no"}).status_code == 401
            reply = client.get(path, headers={"authorization": f"Bearer {TOKEN}"})
            assert reply.status_code == 200
        assert client.post("api/alarms/acknowledge", json={"key": "event:1"}).status_code == 401
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(reply.text)
        for sample in family.samples
    }
    assert samples["linewalker_open_events", "contamination"] == 1
    assert samples["linewalker_unit_up", "n2"] == 1 and samples[("linewalker_rows_total",)] == 241


@pytest.fixture
def room(tmp_path):
    """With a leak, and twenty more thermometers than can be told apart in one plot."""
    with ControlRoom(tmp_path, advice={"leak": MARKUP}) as room:
        for i in range(20):
            room.table["channel"].append(room.table["channel"][4] | {"name": f"T{i}"})
            room.table["monitor"]["instrument"][0]["read"].append(
                {"channel": f"T{i}", "address": 8}
            )
        room.start(baseline_s=1000.0)
        room.run(5)
        trace = {"name": MARKUP, "x": [0, 1], "y": [0, 1]}
        plot = {"title": "Fronts", "x_label": "s", "y_label": "bar", "traces": [trace]}
        evidence = {"hgo": {"fired": ["r9", "r10"]}, "plot": plot}
        room.station.records.take(Event("leak", 5.0, rate_kg_s=9.98, evidence=evidence))
        room.run(2)
        yield room


def test_a_sound_a_signed_acknowledgement_trends_and_history(browser, room):
    def type_in(name, keys):
        browser.find_element(By.ID, name).send_keys(keys)

    def click(selector):
        browser.find_element(By.CSS_SELECTOR, selector).click()

    with served(room.station) as url:
        browser.get(url)
        until(lambda: text(browser, "#verdict") == "Leak, 36 m3/h")
        browser.execute_script(
            "OscillatorNode.prototype.stop = () => (window.tones ??= []).push(1)"
        )
        click("#alarms summary")
        until(lambda: browser.execute_script("return window.tones?.length >= 3"))
        assert text(browser, "#sound") == "Sound is on"
        before = text(browser, "#alarms .why")
        room.run(2)
        until(lambda: text(browser, "#alarms .why") != before)
        assert text(browser, "#alarms details[open] span") == "hgo: fired r9 r10"
        assert text(browser, "#alarms .advice") == f"What to do: {MARKUP}"
        type_in("by", "kim")
        type_in("comment", MARKUP)
        press(browser, "Acknowledge")
        until(lambda: f"acknowledged by kim: “{MARKUP}”" in text(browser, "#alarms .state"))
        until(lambda: text(browser, "#capture .legendtext") == MARKUP)

        thermometers = "#trends figure:last-child .legendtext"
        until(lambda: text(browser, thermometers) == "T | T4 | T9 | T14 | T19")
        click("[data-key=T1] input")
        until(lambda: "T1 |" in text(browser, thermometers))
        click("[data-key=T1] button")
        press(browser, "Take it out")
        until(lambda: text(browser, "[data-key=T1] .tag") == "out of service")
        click("[data-key=q_in] button:last-child")
        click("dialog [value=factor]")
        browser.find_element(By.NAME, "value").send_keys("10\n")
        until(lambda: "from 0.5 to 2" in text(browser, "dialog .problem"))
        browser.find_element(By.NAME, "value").send_keys(Keys.BACKSPACE, ".01\n")
        until(lambda: text(browser, "[data-key=q_in] small") == "factor 1.01")

        trip = room.station.gatherer.trip_nodes["n"] = Mock()
        trip.tripped.text = "p_in was above 30 bar"
        room.run(1)
        press(browser, "Reset trip")
        assert not trip.reset.called, "it asks first"
        press(browser, "Reset it")
        until(lambda: trip.reset.called)

        earlier = time.strftime("%Y-%m-%dT%H:%M", time.localtime(NOON - 3600))
        browser.execute_script("document.getElementById('until').value = arguments[0]", earlier)
        until(lambda: text(browser, ".window").startswith("2027-") and not text(browser, "#events"))
        press(browser, "Back to now")
        until(lambda: "36 m3/h" in text(browser, "#events"))
        assert not browser.execute_script("return window.ran || document.images.length")
        browser.get("about:blank")


@pytest.mark.parametrize(("width", "media"), [(390, ""), (768, ""), (1280, ""), (700, "print")])
def test_nothing_is_squeezed_or_covered(browser, room, width, media):
    def boxes(selector):
        nodes = "[...document.querySelectorAll(arguments[0])]"
        return browser.execute_script(
            f"return {nodes}.map(n => n.getBoundingClientRect())", selector
        )

    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    with served(room.station) as url:
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
        try:
            browser.get(url)
            until(lambda: boxes("#trends .main-svg"))
            assert browser.execute_script("return document.documentElement.scrollWidth") <= width
            assert boxes("#alarms .what")[0]["width"] > 280
            drawn = boxes("#schematic > text, #schematic .sensor circle")
            for a, b in combinations(drawn, 2):
                apart = a["right"] <= b["left"] or b["right"] <= a["left"]
                assert apart or a["bottom"] <= b["top"] + 2 or b["bottom"] <= a["top"] + 2
            (sensors,) = boxes("#channels")
            for plot in boxes("#trends .main-svg"):
                assert plot["right"] <= sensors["left"] or plot["bottom"] <= sensors["top"]
        finally:
            browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
            browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
            browser.get("about:blank")


def test_a_read_only_token_reads_everything_and_changes_nothing(room):
    reader, signed = (
        f"{TOKEN}-reads",
        {"key": "event:1", "by": "kim\x1b[2J\n", "comment": "\ud800a"},
    )
    with pytest.raises(InputError, match="different LINEWALKER_TOKEN"):
        listen(("127.0.0.1", 0), None, reader)
    with (
        served(room.station, TOKEN, reader) as url,
        httpx.Client(base_url=url, trust_env=False) as client,
    ):
        client.headers["authorization"] = f"Bearer {reader}"
        assert client.get("api/state").json()["read_only"]
        for path in ("api/history", "api/trend?until=1e9", "api/events/1/plot", "metrics"):
            assert client.get(path).status_code == 200
        for path in (
            "alarms/acknowledge",
            "alarms/shelve",
            "events/1/close",
            "channels/in-service",
        ):
            assert client.post(f"api/{path}", json={"key": "event:1"}).status_code == 403
        assert room.station.alarms.get("event:1").state == "unacknowledged"
        client.headers.update(
            {"authorization": f"Bearer {TOKEN}", "content-type": "application/json"}
        )
        assert client.post("api/alarms/shelve", content=json.dumps(signed)).status_code == 422
        assert client.post("api/alarms/shelve", json=signed | {"comment": "a"}).json()["stored"]
        assert client.post("api/channels/in-service", json={"channel": "x"}).status_code == 404
        (alarm,) = client.get("api/state").json()["alarms"]
    assert (alarm["state"], alarm["by"], alarm["comment"]) == ("shelved", "kim [2J", "a")
