"""Against asyncua's server."""

import asyncio
import re
import shutil
import subprocess
import threading
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_session import InternalSession
from cryptography import x509

from control_room import line_table
from linewalker.base.errors import InputError, RunError
from linewalker.kinds.table import parse_site
from linewalker.monitor import view
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker.sources.opcua import OpcUaSource
from linewalker_hil.shipped import example
from peers import ROOT, require
from plant_systems import WebhookReceiver, certify, free_port
from stations import get, program, until

NAMES = ("p_in", "p_out", "q_in", "q_out", "T")
VALUES = [10.0, 8.0, 440.0, 441.0, 15.0]
BLANK = datetime(1601, 1, 1, tzinfo=UTC)  # asyncua's server would fill in a time that is left out
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")


class Plc:
    def __init__(self, folder):
        self.folder, self.url = folder, f"opc.tcp://127.0.0.1:{free_port()}/plc"
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        for name in ("server", "stranger"):
            certify(folder, name)
        certify(folder, "client", "key's password")
        self.run(self._make())

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def get_user(self, iserver, username=None, password=None, certificate=None):
        known = (username, password) in ((None, None), ("kim", "kim's password"))
        return User(UserRole.User) if known else None

    async def _make(self):
        server = self.server = Server(user_manager=self)
        await server.init()
        await server.set_application_uri("urn:test:server")
        server.set_endpoint(self.url)
        await server.load_certificate(self.folder / "server.pem")
        await server.load_private_key((self.folder / "server.key").read_bytes(), format="pem")
        index = await server.register_namespace("urn:plant")
        for name in NAMES:
            await server.nodes.objects.add_variable(ua.NodeId(f"CW;{name}", index), name, 0.0)
        await server.start()

    def write(self, name, value, status="Good", age_s=0.0, confirmed_s=None):
        then, confirmed = (
            BLANK if s is None else datetime.now(UTC) - timedelta(seconds=s)
            for s in (age_s, confirmed_s)
        )
        code = ua.StatusCode(getattr(ua.StatusCodes, status))
        data = ua.DataValue(ua.Variant(value), code, then, confirmed)
        self.run(self.server.write_attribute_value(ua.NodeId(f"CW;{name}", 2), data))

    def site(self, nodes=(), **keys):
        table = line_table("")
        nodes = dict.fromkeys(NAMES) | dict(nodes)
        read = [{"channel": n, "node": node or f"ns=2;s=CW;{n}"} for n, node in nodes.items()]
        table["monitor"] = {"opcua": [{"name": "plc", "url": self.url, "read": read, **keys}]}
        return parse_site(table, self.folder / "site.toml")

    def source(self, **keys):
        site = self.site(**keys)
        return closing(OpcUaSource(site, site.monitor.opcua[0]))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    plc = Plc(tmp_path_factory.mktemp("plc"))
    yield plc
    plc.run(plc.server.stop())
    plc.loop.call_soon_threadsafe(plc.loop.stop)


@pytest.fixture
def plc(running, monkeypatch):
    monkeypatch.setenv("KEY", "key's password")
    monkeypatch.setenv("LOGIN", "kim's password")
    for name, value in zip(NAMES, VALUES, strict=True):
        running.write(name, value)
    return running


def secure(**keys):
    files = {"certificate": "client.pem", "private_key": "client.key", "timeout": "20 s"}
    files |= {"private_key_password": "${KEY}", "server_certificate": "server.pem"}
    return {"mode": "SignAndEncrypt", **files, **keys}


def outcomes(source):
    return [reading.problem or reading.value for reading in source.read()]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("mode", ["Sign", "SignAndEncrypt"])
def test_each_security_mode_with_a_login(plc, mode, policy):
    keys = secure(mode=mode, policy=policy, username="kim", password="${LOGIN}")
    with plc.source(**keys) as source:
        assert outcomes(source) == VALUES
        used = source._client.security_policy
        assert used.Mode.name == mode and used.URI.replace("_", "").endswith(policy)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (secure(server_certificate="stranger.pem", timeout="1 s"), "plc"),
        (secure(username="kim", password="${KEY}"), "BadUserAccessDenied"),
    ],
)
def test_another_server_or_a_wrong_password_gives_no_value(plc, keys, cause):
    with plc.source(**keys) as source, pytest.raises(RunError, match=cause) as failure:
        source.read()
    assert "'s password" not in str(failure.value)


def test_the_manuals_certificate_is_no_authority_and_is_accepted(plc):
    require(shutil.which("openssl"), "openssl")
    command = re.search(r"(?s)\$ (openssl req.*?)```", (ROOT / "docs/sources.md").read_text())[1]
    subprocess.run(command, shell=True, cwd=plc.folder, check=True, capture_output=True)
    made = x509.load_pem_x509_certificate((plc.folder / "linewalker.pem").read_bytes())
    assert not made.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    assert made.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)
    keys = secure(certificate="linewalker.pem", private_key="linewalker.key")
    with plc.source(**keys | {"private_key_password": None}) as source:
        assert outcomes(source) == VALUES


def test_status_codes_and_source_times(plc):
    plc.write("p_out", 8.0, "BadSensorFailure")
    plc.write("q_in", 440.0, "UncertainLastUsableValue")
    plc.write("q_out", 441.0, age_s=7200.3, confirmed_s=7200)
    with plc.source(nodes={"p_in": "nsu=urn:plant;s=CW;p_in", "T": "ns=2;i=77"}) as source:
        first, bad, uncertain, stale, unknown = outcomes(source)
        assert (first, bad) == (10.0, "has the status BadSensorFailure")
        assert "UncertainLastUsableValue" in uncertain and "BadNodeIdUnknown" in unknown
        assert re.match(r"is stale: the server last confirmed it (120 min|2(\.00\d)? h)", stale)
        plc.write("q_out", 0.0, age_s=7200)
        assert outcomes(source)[3] == 0.0, "a meter at rest"
    with plc.source(stale_after="3 h") as source:
        plc.write("q_out", 441.0, age_s=7200)
        assert outcomes(source)[3] == 441.0


def test_a_steady_value_is_fresh_and_a_forced_one_is_no_measurement(plc):
    for name, value in zip(NAMES, VALUES, strict=True):
        plc.write(name, value, age_s=3 * 86400, confirmed_s=0)
    with plc.source() as source:
        assert outcomes(source) == VALUES
        plc.write("p_in", 10.0, "GoodLocalOverride")
        assert outcomes(source)[0].startswith("is set by hand")


@pytest.mark.parametrize("confirmed_s", [None, 0, 3 * 86400])
def test_zeros_that_were_never_refreshed_are_stale(plc, confirmed_s):
    for name in NAMES:
        plc.write(name, 0.0, age_s=3 * 86400, confirmed_s=confirmed_s)
    with plc.source() as source:
        assert all("is stale" in problem for problem in outcomes(source))


def test_a_time_in_the_future_is_not_fresh_for_ever(plc):
    plc.write("p_in", 10.0, age_s=-3600)
    with plc.source(stale_after="1 s") as source:
        assert outcomes(source)[0] == 10.0
        assert "is stale" in until(lambda: outcomes(source)[0] != 10.0 and outcomes(source)[0])


def reads_answered_by(monkeypatch, answer):
    """`answer` gets the request and each of the plant's variables, and may replace its value."""

    async def read(session, request, usual=InternalSession.read):
        values = await usual(session, request)
        for i, item in enumerate(request.NodesToRead):
            if item.NodeId.NamespaceIndex == 2:
                values[i] = await answer(request, item.NodeId.Identifier) or values[i]
        return values

    monkeypatch.setattr(InternalSession, "read", read)


def test_a_cache_that_only_a_subscription_gets_past(plc, monkeypatch):
    async def answer(request, name):
        return ua.DataValue(ua.Variant(0.0), SourceTimestamp=datetime(2020, 1, 1, tzinfo=UTC))

    reads_answered_by(monkeypatch, answer)
    with plc.source() as source:
        until(lambda: outcomes(source) == VALUES)


@pytest.mark.parametrize("subscribed", [True, False])
def test_a_dead_plc_that_keeps_reads_waiting_costs_only_its_own_tags(plc, monkeypatch, subscribed):
    async def answer(request, name):
        if name.endswith("_out"):
            await asyncio.sleep(0.7)
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNoCommunication))
        return ua.DataValue(ua.Variant(VALUES[NAMES.index(name[3:])]))

    def the_rest_are_read():
        with suppress(RunError):
            found = outcomes(source)
            return found[::2] == VALUES[::2] and all("BadNoComm" in text for text in found[1::2])

    for name in ("p_out", "q_out"):
        plc.write(name, 0.0, "BadNoCommunication")
    reads_answered_by(monkeypatch, answer)
    nodes = {} if subscribed else {name: f"ns=2;s=XX;{name}" for name in NAMES}
    with plc.source(nodes=nodes, timeout="1 s") as source:
        until(the_rest_are_read)


def test_requests_are_split_to_the_servers_limit(plc, monkeypatch):
    async def answer(request, name):
        if len(request.NodesToRead) > 2:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)

    reads_answered_by(monkeypatch, answer)
    with plc.source() as source:
        assert outcomes(source) == VALUES


def test_the_elements_of_an_array(plc):
    for name, value in (("AI", [8.0, 5.5, 3.0]), ("AI[2]", 110.0), ("AO", [1.0, 2.0])):
        plc.run(plc.server.nodes.objects.add_variable(ua.NodeId(name, 2), name, value))
    names = ("AI", "AI[1]", "AI[2]", "AI[7]", "AO")
    with plc.source(nodes={c: f"ns=2;s={n}" for c, n in zip(NAMES, names, strict=True)}) as source:
        *values, whole = outcomes(source)
    assert values == [8.0, 5.5, 110.0, "has no value"] and whole.startswith("is a list of 2")


def test_a_server_whose_values_all_stand_still_has_lost_its_source(plc):
    with plc.source() as source:
        for age_s in (46, 45):
            for name in NAMES:
                plc.write(name, 5.0, age_s=age_s)
            found = outcomes(source)
        assert all("is stale" in problem for problem in found)


def test_the_monitor_carries_on_through_a_restart_of_the_server(plc, tmp_path):
    now = [0.0]

    def step():
        now[0] += 1
        station.step()
        return view.state(station)

    with Store(tmp_path / "store.db", site := plc.site(), writer=True) as store:
        station = Station(site, store, clock=lambda: now[0])
        with closing(station.gatherer):
            until(lambda: [c["value"] for c in step()["channels"]] == pytest.approx(VALUES))
            plc.run(plc.server.stop())
            try:
                text = until(lambda: step()["alarms"])[0]["text"]
            finally:
                with suppress(Exception):
                    plc.run(plc._make())
            assert text.startswith("blind to new leaks: OPC UA server plc is silent")
            plc.write("p_in", 11.0)
            until(lambda: step()["channels"][0]["value"] == pytest.approx(11.0))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"url": "http://127.0.0.1:4840"}, "opc.tcp://HOST:PORT"),
        ({"url": "opc.tcp://kim:word@127.0.0.1:4840"}, "not in the URL"),
        ({"username": "kim", "password": "word"}, "name an environment variable"),
        ({"nodes": {"T": "PT101"}}, "is not a node id"),
        ({"nodes": {"T": "ns=2;g=nonsense"}}, "is not a node id"),
        ({"mode": "Sign"}, "certificate: this key is required"),
        ({"policy": POLICIES[1]}, "has no effect without mode"),
        (secure(certificate="absent.pem"), "there is no file"),
        (secure(server_certificate="server.key"), "cannot be read as a certificate"),
        (secure(private_key_password="${LOGIN}"), "cannot be read as a private key"),
    ],
)
def test_bad_settings_are_explained(plc, keys, cause):
    with pytest.raises(InputError, match=cause):
        plc.source(**keys)


def test_the_program_reads_a_server_and_calls_a_webhook_when_a_value_goes_bad(plc, tmp_path):
    read = ", ".join(f'{{ channel = "y{i + 1}", node = "ns=2;s=CW;{NAMES[i]}" }}' for i in range(3))
    with WebhookReceiver() as hook:
        (path := tmp_path / "site.toml").write_text(
            f"{example('water-13.toml').read_text()}\n"
            f'[[monitor.notify]]\nwebhook = "{hook.url}"\n'
            f'[[monitor.opcua]]\nname = "plc"\nurl = "{plc.url}"\nread = [{read}]\n'
        )
        with program("monitor", path, "--db", tmp_path / "db", "--http", "0") as (process, started):
            until(lambda: get(started["url"])["channels"][1]["value"] == pytest.approx(8.0))
            for name in NAMES:
                plc.write(name, 0.0, "BadNoCommunication")
            until(lambda: hook.heard("blind"))
            process.terminate()
            assert process.wait(30) == 0
    (alarm,) = (body for body in hook.bodies if body["key"] == "blind")
    assert (alarm["priority"], alarm["state"]) == ("high", "unacknowledged")
    assert "ns=2;s=CW;p_in of OPC UA server plc (y1) has the status BadNoComm" in alarm["text"]
