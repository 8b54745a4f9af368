"""`commission`, `report`, and the host's own Modbus server."""

import json
import socket
import struct
import time

import pytest
import typer
from typer.testing import CliRunner

from control_room import ControlRoom, line_table
from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.kinds.table import load_site, parse_site
from linewalker.monitor import commissioning, reports
from linewalker.monitor.alarms import Operator
from linewalker.monitor.cover_log import CoverLog
from linewalker.monitor.registers import serving_registers
from linewalker.monitor.rows import Transaction
from linewalker.monitor.store import Store
from linewalker_hil.instrument import SimulatedInstrument
from linewalker_hil.shipped import example
from linewalker_tools.commands.commission import commission
from linewalker_tools.commands.report import report
from plant_systems import FieldInstrument
from stations import NOON

MONTH = time.strftime("%Y-%m", time.localtime(NOON))


def run(command, *arguments):
    (app := typer.Typer()).command()(command)
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(done.stdout), done.stderr


def test_commissioning_through_a_gateway_shows_where_each_value_truly_is():
    with FieldInstrument() as device:
        device.set(10.0, 8.0, 440.25, 441.0, 15.0)
        table = line_table(device.address)
        read = table["monitor"]["instrument"][0]["read"]
        read[2]["address"], read[3]["order"], read[4]["address"] = 5, "CDAB", 30009
        right, _, shifted, swapped, numbered = commissioning.commission(parse_site(table), None, 0)

    def at(finding, address):
        return next(a for a in finding.alternatives if (a.table, a.address) == ("input", address))

    assert (right.value, right.problem) == (10.0, "")
    assert swapped.problem == "is implausible" and at(swapped, 6).values["ABCD"] == 441.0
    assert at(shifted, 4).values["ABCD"] == 440.25 and "ABCD" in at(shifted, 4).plausible
    assert "exception 2" in numbered.problem and at(numbered, 8).values["ABCD"] == 15.0


def test_commissioning_on_a_serial_port(tmp_path):
    meter = (
        '[[monitor.instrument]]\nname = "m"\nunit = 7\nread = [{ channel = "y1", address = 10 }]'
    )
    (path := tmp_path / "site.toml").write_text(f"{example('water-13.toml').read_text()}\n{meter}")
    with SimulatedInstrument(load_site(path).monitor.instruments[0]) as made:
        made.readings = [1.5]
        path.write_text(path.read_text().replace("address = 10", "address = 11"))
        found, text = run(commission, path, "--port", made.port)
    assert "y1: input register 11 of instrument m is refused with exception 2" in text
    assert "3FC0 0000" in text and "1.5 *" in text and found["channels"][0]["value"] is None
    assert "cannot be read" in run(commission, path, "--port", tmp_path / "absent")[1]


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A leak of 36 m3/h from 20 s to 120 s, and a monitor that is away for 100 s."""
    with ControlRoom(tmp_path_factory.mktemp("room"), advice={"leak": "Close V1."}) as room:
        station = room.start(baseline_s=1000.0)
        room.run(20)
        plot = {"title": "Fronts", "x_label": "s", "y_label": "<b>bar", "traces": []}
        station.records.take(Event("leak", 20.0, rate_kg_s=9.98, evidence={"plot": plot}))
        room.run(31)
        station.alarms.acknowledge("event:1", Operator("kim", "<i>seen</i>"))
        station.save()
        room.now += 100
        station = room.start()
        station.records.close(station.records.by_id[1], 120.0)
        room.run(10)
        yield room


def test_an_incident_s_report(room, tmp_path):
    found, text = run(report, "--db", room.db, "--event", 1, "-o", tmp_path / "incident.html")
    page = (tmp_path / "incident.html").read_text().partition("<h1>Cooling")[2]
    assert [entry["by"] for entry in found["journal"][:2]] == ["", "kim"]
    for words in ("Leak, 36 m3/h", "About 1 m3 lost.", "What to do: Close V1.", "by kim"):
        assert words in text and words in page
    assert "Fronts" in page and "q_in" in page and "<i>" not in page and "<b>" not in page
    for arguments, cause in ((("--event", 9), "has no event 9"), (("--month", "May"), "2027-03")):
        with pytest.raises(InputError, match=cause):
            run(report, "--db", room.db, *arguments)


def test_a_month_s_alarms_and_the_time_in_which_the_monitor_was_away(room):
    with Store(room.db) as store:
        month = reports.month(store, *map(int, MONTH.split("-")), NOON + room.now).figures
    (leak,) = (alarm for alarm in month["alarms"] if alarm["key"] == "event:1")
    assert (leak["raised"], leak["longest_unacknowledged_s"]) == (1, 30)
    assert month["blind_by_cause_s"]["the monitor was not running"] == pytest.approx(100, abs=2)
    assert month["blind_s"] == month["recorded_s"] == 160
    assert run(report, "--db", room.db, "--month", "2001-01")[0]["events"] == []


def test_a_month_s_blind_time_and_sensitivity(tmp_path):
    log, site = CoverLog(), parse_site(line_table("127.0.0.1:502"))
    for t in range(0, 36001, 10):
        figures = {"smallest_leak_kg_s": {"a": 0.1, "b": 2.0 if 20000 <= t < 24000 else 0.5}}
        log.add(Cover("Blind: no q. More.", 3000 <= t < 4800, figures, "no q"), NOON + t, t)
    with Store(tmp_path / "store.db", site, writer=True) as store:
        store.commit(Transaction(cover=list(log.spans.values())))
        month = reports.month(store, *map(int, MONTH.split("-")), NOON + 36000)
    assert month.figures["blind_by_cause_s"] == {"Blind: no q": 1800} and len(log.spans) < 70
    assert list(month.figures["smallest_leak_kg_s"].values()) == [0.5, 2.0, 2.0]
    assert month.banner[0].endswith("Blind for 30 min of 10 h (5 %).")
    assert month.sections[-1].figure


def test_a_transient_s_poor_limit_stands_only_for_its_own_seconds():
    log = CoverLog()
    for t in range(600):
        log.add(Cover("", figures={"smallest_leak_kg_s": 9.0 if 300 <= t < 305 else 1.0}), t, t)
    poor = [s.until - s.start for s in log.spans.values() if s.smallest_kg_s > 1]
    assert 5 <= sum(poor) <= 12


def test_the_host_s_modbus_server_refuses_every_function_but_reading_registers(room):
    requests = {
        1: "0000 0001", 5: "0000 FF00", 6: "0000 0001", 7: "", 8: "0000 1234", 11: "", 17: "",
        16: "0000 0001 02 0001", 20: "07 06 0001 0000 0001", 21: "09 06 0001 0000 0001 1234",
        22: "0000 FFFF 0000", 23: "0000 0001 0000 0001 02 0001", 24: "0000", 43: "0E 01 00",
    }  # fmt: skip
    with (
        serving_registers({0: room.station}, ("127.0.0.1", 0)) as port,
        socket.create_connection(("127.0.0.1", port), 20) as client,
    ):

        def ask(function, data):
            pdu = bytes([function]) + bytes.fromhex(data)
            client.sendall(struct.pack(">HHHB", function, 0, len(pdu) + 1, 1) + pdu)
            return client.recv(300)[7:]

        for function, data in requests.items():
            assert ask(function, data) == bytes([function | 0x80, 1])
        assert ask(4, "0000 0001") == bytes.fromhex("04 02 0001")
