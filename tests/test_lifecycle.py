"""The rules of events, under any sequence of changes."""

from copy import deepcopy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.report.wording import Wording, verdict

TIMES, RATES = st.floats(0, 100), st.none() | st.floats(0.1, 10)
REPORTS = st.builds(
    Event, st.sampled_from(["leak", "leak", "sensor"]), TIMES, onset_s=st.none() | TIMES,
    rate_kg_s=RATES,
)  # fmt: skip
ACTIONS = st.sampled_from(["add", "revise", "grow", "merge", "end", "reopen", "withdraw", "follow"])
STEPS = st.lists(st.tuples(ACTIONS, REPORTS, st.integers(0, 9), st.integers(0, 9)), max_size=25)


def play(steps):
    """Yields the events before and after each step, and the loss that it told of, if a new one."""
    log = EventLog()
    log.add(Event("leak", 10.0, rate_kg_s=1.0))
    for action, report, i, j in steps:
        event, other = (log.events[k % len(log.events)] for k in (i, j))
        before, t_s, loss = deepcopy(log.events), report.start_s, None
        if action == "add":
            loss = log.add(report)
        elif action == "revise":
            log.revise(event, onset_s=report.onset_s, rate_kg_s=report.rate_kg_s)
        elif action == "grow" and event.kind == "leak":
            loss = log.grow(event, t_s, report.rate_kg_s)
        elif action == "merge":
            was_open = other.is_open and other.kind == "leak"
            log.merge(other, event)
            holder = event if other.withdrawn else other
            assert not was_open or (holder.is_open and holder.kind == "leak")
        elif action == "end":
            log.end(event, t_s)
        elif action == "reopen":
            log.reopen(event)
        elif action == "withdraw":
            log.withdraw(event, t_s, "a test.")
        elif action == "follow":
            report = deepcopy(other)
            if event.kind == "leak" and report.is_open and not event.withdrawn:
                EventLog().grow(report, t_s, 5.0)
                loss = event if t_s > event.start_s else None
            log.follow(event, report)
        yield before, log.events, loss, t_s


@settings(max_examples=200)
@given(STEPS)
def test_a_new_loss_is_never_absorbed_in_silence(steps):
    for before, after, loss, t_s in play(steps):
        if loss:
            assert loss in after and loss.is_open and not loss.withdrawn
            assert loss in after[len(before) :] or loss.grew_s >= t_s


@given(STEPS)
def test_an_onset_is_not_after_its_alarm_nor_an_end_before_it(steps):
    for before, after, _, _ in play(steps):
        assert [e.start_s for e in after[: len(before)]] == [e.start_s for e in before]
        for event in after:
            assert (event.onset_s or 0) <= event.start_s
            assert event.end_s is None or event.end_s >= event.start_s


@given(STEPS)
def test_a_withdrawn_event_stays_marked_and_is_in_no_headline(steps):
    for before, after, _, _ in play(steps):
        for old, new in zip(before, after, strict=False):
            assert not old.withdrawn or new.to_json() == old.to_json()
        withdrawn = [event for event in after if event.withdrawn]
        assert all(e.to_json()["withdrawn"] and not e.is_open for e in withdrawn)
        assert verdict(withdrawn, False, Wording()) == "No fault found."
        assert "withdrawn" not in verdict(after, False, Wording())


def test_of_two_events_for_one_fault_the_repeat_is_withdrawn_unless_the_first_is_over():
    log = EventLog()
    first, repeat, later = (log.add(Event("leak", t_s)) for t_s in (10, 12, 30))
    log.merge(repeat, first)
    log.end(first, 20)
    log.merge(later, first)
    assert [event.withdrawn for event in log.events] == [False, True, False]


def test_an_event_follows_its_report_through_growth_end_and_withdrawal():
    theirs, ours = EventLog(), EventLog()
    report, event = theirs.add(Event("leak", 12, rate_kg_s=1.0)), ours.add(Event("leak", 10))
    for change in (
        lambda: theirs.grow(report, 20, 2.0),
        lambda: theirs.end(report, 30),
        lambda: theirs.reopen(report),
        lambda: theirs.withdraw(report, 40, "a test."),
    ):
        change()
        ours.follow(event, report)
        assert event.to_json() == report.to_json() | {"start_s": 10}


def test_a_revision_cannot_move_the_alarm():
    with pytest.raises(TypeError, match="start_s"):
        EventLog().revise(Event("leak", 1), start_s=0)
