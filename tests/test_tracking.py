from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.tracking.persistence import Persistence
from linewalker.tracking.tracker import Tracker


def test_two_methods_give_one_event_that_neither_can_withdraw_alone():
    estimator, check, tracker = EventLog(), EventLog(), Tracker()
    check.add(Event("leak", 10.0, rate_kg_s=50.0, rupture=True))
    placed = estimator.add(Event("leak", 40.0, position_m=900.0, position_sd_m=50.0))
    tracker.take([estimator.events, check.events])
    (event,) = tracker.events
    assert (event.start_s, event.position_m, event.rate_kg_s, event.rupture) == (10, 900, 50, True)
    estimator.withdraw(placed, 60.0, "it was a meter.")
    tracker.take([estimator.events, check.events])
    assert (event.is_open, event.withdrawn, event.position_m) == (True, False, None)
    check.end(check.events[0], 70.0)
    tracker.take([estimator.events, check.events])
    assert (event.end_s, event.withdrawn) == (70, False)


def test_leaks_at_two_places_or_of_one_method_stay_two():
    tracker = Tracker()
    first = [Event("leak", 1.0, where="a"), Event("leak", 2.0, where="a")]
    tracker.take([first, [Event("leak", 3.0, where="b")]])
    assert [event.where for event in tracker.events] == ["a", "a", "b"]


def test_a_condition_is_confirmed_once_it_has_lasted_and_cleared_once_it_has_stayed_away():
    timer = Persistence(confirm_s=2, clear_s=1)
    states = [
        timer.take(t, holds) for t, holds in enumerate(map(bool, (1, 0, 1, 1, 1, 0, 1, 0, 0)))
    ]
    assert states == [False] * 4 + [True] * 4 + [False]
    assert timer.changed_s == 7
