import pytest

from linewalker.monitor.alarms import AlarmList, Condition

TRUE = {"a": Condition("high", "leak")}


class Panel:
    def __init__(self):
        self.heard, self.now = [], 0.0
        self.alarms = AlarmList([], lambda change: self.heard.append(change.action))

    def hold(self, conditions, seconds):
        for _ in range(seconds):
            self.now += 1
            self.alarms.update(conditions, self.now, self.now)
        return next((alarm.state for alarm in self.alarms.listed()), "normal")


def test_acknowledged_then_returned():
    panel = Panel()
    assert panel.hold(TRUE, 1) == "unacknowledged"
    panel.alarms.acknowledge("a")
    assert panel.hold(TRUE, 100) == "acknowledged"
    assert panel.hold({}, 6) == "normal"
    assert panel.hold(TRUE, 1) == "unacknowledged"
    assert panel.heard == ["raised", "acknowledged", "returned", "raised"]


def test_one_that_returns_unseen_stays_listed_until_acknowledged():
    panel = Panel()
    panel.hold(TRUE, 1)
    assert panel.hold({}, 1000) == "returned"
    assert panel.hold(TRUE, 1) == "unacknowledged"
    assert panel.alarms.listed()[0].count == 2 and panel.heard.count("raised") == 1
    panel.hold({}, 6)
    panel.alarms.acknowledge("a")
    assert not panel.alarms.listed()


def test_a_flickering_condition_is_one_alarm():
    panel = Panel()
    panel.hold(TRUE, 1)
    panel.alarms.acknowledge("a")
    for _ in range(50):
        assert panel.hold({}, 3) == panel.hold(TRUE, 1) == "acknowledged"
    assert panel.heard == ["raised", "acknowledged"]


def test_a_leak_that_doubles_after_its_acknowledgement_calls_again():
    panel = Panel()
    panel.hold({"a": Condition("high", "leak", 1, 0.3)}, 1)
    panel.alarms.acknowledge("a")
    states = [panel.hold({"a": Condition("high", "leak", 1, rate)}, 1) for rate in (0.4, 0.5, 0.7)]
    assert states == ["acknowledged", "acknowledged", "unacknowledged"]


@pytest.mark.parametrize(("at_expiry", "state"), [(TRUE, "unacknowledged"), ({}, "normal")])
def test_a_shelf_hides_recurrences_and_expires(at_expiry, state):
    panel = Panel()
    panel.hold(TRUE, 1)
    panel.alarms.acknowledge("a")
    panel.alarms.shelve("a", 60, panel.now)
    assert panel.hold({}, 20) == panel.hold(TRUE, 20) == panel.hold(at_expiry, 19) == "shelved"
    assert panel.hold(at_expiry, 1) == state


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), float("inf"), 8 * 86400])
def test_a_shelf_must_end_within_a_week(seconds):
    panel = Panel()
    panel.hold(TRUE, 1)
    with pytest.raises(ValueError, match="up to 7 d"):
        panel.alarms.shelve("a", seconds, panel.now)
