"""Someone is called, until they answer, whatever restarts or fails meanwhile."""

import json
import sqlite3
import threading
from base64 import b64encode

import pytest

from control_room import ControlRoom, line_table
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.kinds.table import parse_site
from linewalker.monitor import messages, notifier, registers, view
from linewalker.monitor.alarms import AlarmList, Condition, Operator
from linewalker.monitor.outbox import Outbox, Route
from linewalker.report.wording import Wording
from plant_systems import MailServer, WebhookReceiver
from stations import until

SECRET = "s3cret-of-this-test"


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(notifier, "_FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(notifier, "_LONGEST_RETRY_S", 0.1)
    monkeypatch.setattr(notifier, "_IDLE_S", 0.02)
    with WebhookReceiver() as receiver:
        yield receiver


def report(room, event):
    """As a diagnosis would."""
    with room.station.lock:
        room.station.records.take(event)
    room.run(1)
    return event


def leak(room):
    return report(room, Event("leak", room.now, position_m=900.0, rate_kg_s=9.98))


def sent(room):
    until(lambda: not any(room.station.outbox.queues.values()))


def acknowledge(room, key, *operator):
    with room.station.lock:
        room.station.alarms.acknowledge(key, Operator(*operator))


def test_each_change_is_posted_and_repeated_until_it_is_acknowledged(hook, tmp_path):
    with ControlRoom(tmp_path, notify=[{"webhook": hook.url, "repeat": "10 s"}]) as room:
        room.start(baseline_s=1000.0)
        with room.notifying():
            event, log = leak(room), EventLog()
            for _ in range(2):
                sent(room)
                room.run(10)
            acknowledge(room, "event:1", "kim", "on my way")
            room.run(20)
            report(room, log.grow(event, room.now, 12.0))
            log.withdraw(event, room.now, "a meter had moved.")
            report(room, event)
            sent(room)
        state = view.state(room.station)
        assert state["events"][0]["withdrawn"] and not state["alarms"]
        assert "eak at" not in state["banner"]["text"]
        assert registers.summary(room.station, state)[3:8] == [0] * 5
    assert hook.heard("event:1") == [
        ("raised", "unacknowledged"),
        *[("reminder", "unacknowledged")] * 2,
        ("acknowledged", "acknowledged"),
        ("worsened", "unacknowledged"),
        ("withdrawn", "withdrawn"),
    ]
    first, _, _, answered, *_ = hook.bodies
    assert (first["priority"], first["text"]) == ("high", "leak at 900 m, 36 m3/h")
    assert (answered["by"], answered["comment"]) == ("kim", "on my way")
    assert [body["id"] for body in hook.bodies] == [1, 2, 3, 4, 5, 6]


def test_a_receiver_hears_only_its_priorities_and_blindness_once(hook, tmp_path):
    with ControlRoom(tmp_path, notify=[{"webhook": hook.url, "priority": "high"}]) as room:
        room.start(baseline_s=1000.0)
        with room.notifying():
            report(room, Event("sensor", room.now, channel="p_in", fault="bias"))
            room.instrument.refused = {0, 2, 4, 6, 8}
            room.run(20)
            sent(room)
    assert [(body["key"], body["action"]) for body in hook.bodies] == [("blind", "raised")]


def test_nothing_is_lost_to_a_failing_receiver_and_a_kill_and_no_secret_shows(
    hook, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    url = f"http://kim:${{HOOK_SECRET}}@{hook.address}/${{HOOK_SECRET}}/in-the-file"
    entry = {"webhook": url, "headers": {"X-Key": "${HOOK_SECRET}"}, "repeat": "10 s"}
    hook.status = lambda body: 307
    with ControlRoom(tmp_path, notify=[entry]) as room:
        room.start(baseline_s=1000.0)
        with room.notifying():
            leak(room)
            until(lambda: len(hook.requests) > 2)
            shown = json.dumps(room.run(62))
            acknowledge(room, "event:1")
            room.run(1)
        assert "webhook 1 cannot be reached: it answers with status 307" in shown
        room.start()
        hook.status = lambda body: 200
        with room.notifying():
            sent(room)
        room.station.save()
        assert not room.station.store.outbox()
        stored = b"".join(path.read_bytes() for path in tmp_path.iterdir()).decode("latin-1")
    assert [action for action, _ in hook.heard("event:1")] == ["raised", "acknowledged"]
    assert SECRET not in shown + stored and "in-the-file" not in shown + stored
    assert {path for path, _ in hook.requests} == {f"/{SECRET}/in-the-file"}
    login = b64encode(f"kim:{SECRET}".encode()).decode()
    assert hook.requests[0][1].items() >= {("X-Key", SECRET), ("Authorization", f"Basic {login}")}


def test_a_hung_receiver_a_rejected_message_and_a_full_disk_hold_nothing_up(
    hook, tmp_path, monkeypatch
):
    def full(_):
        raise sqlite3.OperationalError("database or disk is full")

    released = threading.Event()
    hook.status = lambda body: 400 if body["key"] == "event:1" else 200
    with (
        WebhookReceiver() as hung,
        ControlRoom(tmp_path, notify=[{"webhook": r.url} for r in (hung, hook)]) as room,
    ):
        hung.status = lambda body: released.wait(60) and 200
        monkeypatch.setattr(room.start(baseline_s=1000.0).store, "commit", full)
        with room.notifying():
            leak(room)
            until(lambda: hung.requests)
            assert room.run(5)["rows"] == 6
            until(lambda: hook.heard("store"))
            assert not hung.bodies and not hook.heard("event:1")
            hook.status = lambda body: 200
            released.set()
            sent(room)
    assert hook.heard("event:1") and hung.heard("event:1")


def test_an_e_mail_says_it_plainly_and_keeps_users_text_as_text(hook, tmp_path, monkeypatch):
    advice = {"leak": "Close <b>V1</b> & call @everyone."}
    with MailServer() as server:
        url = f"mailto://{server.address}?from=monitor@plant.example&to=shift@plant.example"
        monkeypatch.setenv("MAIL", url)
        with ControlRoom(tmp_path, notify=[{"apprise": "${MAIL}"}], advice=advice) as room:
            room.table["name"] = "Kühlwasser <i>"
            room.start(baseline_s=1000.0)
            with room.notifying():
                leak(room)
                sent(room)
    (mail,) = server.mails
    assert mail["To"] == "shift@plant.example"
    assert "high alarm: leak at 900 m, 36 m3/h" in mail["Subject"]
    assert mail["Subject"].startswith("Kühlwasser <i>")
    assert "What to do: Close <b>V1</b> & call @\u200bever" in mail.get_body("plain").get_content()
    assert "<b>" not in (mail.get_body("html").get_content() if mail.get_body("html") else "")


def test_a_refused_addressee_neither_blocks_nor_floods_the_others(hook, tmp_path):
    with MailServer() as server:
        url = (
            f"mailto://{server.address}?from=lw@plant.example&to=left@plant.example,a@plant.example"
        )
        with ControlRoom(tmp_path, notify=[{"name": "mail", "apprise": url}]) as room:
            outbox = room.start(baseline_s=1000.0).outbox
            report(room, Event("sensor", room.now, channel="p_in", fault="bias"))
            leak(room)
            with room.notifying():
                until(lambda: not outbox.queues["mail, addressee 2"] and outbox.failures)
    assert list(outbox.failures) == ["mail, addressee 1"]
    assert [mail["Subject"].split()[2] for mail in server.mails] == ["high", "medium"]


def test_a_receiver_that_never_finishes_its_answer_fails_at_the_deadline(
    hook, tmp_path, monkeypatch
):
    monkeypatch.setattr(notifier, "_DEADLINE_S", 0.1)
    released = threading.Event()
    hook.status = lambda body: released.wait(60) and 200
    with ControlRoom(tmp_path, notify=[{"webhook": hook.url}]) as room:
        outbox = room.start(baseline_s=1000.0).outbox
        leak(room)
        with room.notifying():
            assert "within 0.1 s" in until(lambda: outbox.failures.get("webhook 1"))[1]
            released.set()
            sent(room)


def test_chatter_is_merged_and_a_full_queue_keeps_its_high_alarm():
    outbox, heard, now = Outbox({"a": Route("a", "low", None)}, [], 0), [], 0

    def tell(change):
        body = {"time": now, **messages.about_alarm(change, None, Wording(), now)}
        outbox.put(outbox.wanting(change.alarm, change.action, now), body)

    alarms = AlarmList([], tell)
    for now in range(1600):
        is_lost = now < 1200 and now % 20 < 7
        alarms.update({"sensor:p": Condition("medium", "lost")} if is_lost else {}, now, now)
        if message := outbox.next_for("a", now):
            heard.append(message.body["action"])
            outbox.taken(message)
    assert heard == ["raised", "returned", "recurred", "returned"]
    alarms.update({"event:1": Condition("high", "leak")}, now, now)
    alarms.update({f"sensor:{i}": Condition("medium", "lost") for i in range(1100)}, now, now)
    assert (len(outbox.queues["a"]), outbox.dropped["a"]) == (1000, 101)
    assert outbox.next_for("a", now).body["key"] == "event:1"


def test_the_heartbeat_stops_when_the_monitor_hangs(hook, tmp_path):
    with ControlRoom(tmp_path, heartbeat={"url": hook.url, "every": "1 s"}) as room:
        room.start(baseline_s=1000.0)
        room.run(1)
        with room.notifying():
            until(lambda: len(hook.bodies) > 1)
        assert hook.bodies[0].items() >= {("site", "Cooling water"), ("active_alarms", 0)}
        beats, room.now = len(hook.bodies), room.now + 60
        with room.notifying():
            threading.Event().wait(0.5)
        assert len(hook.bodies) == beats


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({}, "either webhook or apprise"),
        ({"webhook": f"ftp://{SECRET}"}, "should be an http"),
        ({"webhook": "${BAD}"}, "should be an http"),
        ({"webhook": "${UNSET_IN_THIS_TEST}"}, "UNSET_IN_THIS_TEST is not set"),
        ({"apprise": "${BAD}"}, "not a URL that Apprise can use"),
        ({"webhook": "http://127.0.0.1/", "headers": {"X": "${BAD}"}}, "one line of ASCII"),
        ({"webhook": "http://127.0.0.1/", "priority": "hgh"}, 'did you mean "high"'),
    ],
)
def test_a_receiver_that_cannot_work_is_refused_without_its_secret(
    entry, cause, monkeypatch, capfd
):
    monkeypatch.setenv("BAD", f"nothing://{SECRET}\nX: y")
    with pytest.raises(InputError, match=cause) as refusal:
        notifier.Notifier(parse_site(line_table("127.0.0.1:502", notify=[entry])))
    assert SECRET not in f"{refusal.value} {capfd.readouterr()}"
