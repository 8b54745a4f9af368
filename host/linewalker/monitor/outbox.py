"""The notifications that addressees are yet to take. It sends nothing itself.

A message is stored with the change that it tells of, and deleted once it has been taken. So each
arrives at least once. The queues are in memory too, since a full disk must be told.
"""

from collections import Counter, deque
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from linewalker.monitor.alarms import Alarm, is_above
from linewalker.monitor.rows import Message
from linewalker.site.monitor import PRIORITIES

_LONGEST_QUEUE = 1000
_SETTLED_S = 300.0  # that an alarm which has come back must stay away, to be told as returned


class Route(NamedTuple):
    """What one addressee of this receiver wants."""

    receiver: str
    priority: str
    repeat_s: float | None
    events: bool = False


class Outbox:
    """`queued` and `delivered` are for the store. `failures` says since when, and why."""

    def __init__(self, routes: dict[str, Route], stored: Iterable[Message], last_id: int) -> None:
        self.last_id = last_id
        self.queues: dict[str, deque[Message]] = {name: deque() for name in routes}
        self.queued: list[Message] = []
        self.delivered: list[int] = []
        self.failures: dict[str, tuple[float, str]] = {}
        self.dropped: Counter[str] = Counter()  # from a queue that was full
        self.orphans = 0  # messages whose receiver the site no longer has
        self._routes = routes
        self._called: dict[tuple[str, str], float] = {}  # by addressee and alarm
        self._sending: dict[str, int] = {}
        for message in stored:
            if message.receiver in routes:
                self.queues[message.receiver].append(message)
                continue
            # Its receiver may now have several addressees, or just one.
            was = message.receiver.removesuffix(", addressee 1")
            self.put(heirs := [n for n, r in routes.items() if r.receiver == was], message.body)
            self.delivered.append(message.id)
            self.orphans += not heirs

    def wanting(self, alarm: Alarm, action: str, now: float) -> list[str]:
        """The addressees of this change. Whoever heard of an alarm also hears how it ends."""
        names = [name for name, route in self._routes.items() if _wants(route, alarm)]
        if action in ("raised", "worsened", "unshelved"):
            self._called |= {(name, alarm.key): now for name in names}
        if action == "recurred":
            return [name for name in names if not self._take_back_return(name, alarm.key)]
        return names

    def _take_back_return(self, name: str, key: str) -> bool:
        """To one who has not yet heard that an alarm went, its coming back is no news."""
        last = next((m for m in reversed(self.queues[name]) if m.body.get("key") == key), None)
        if not last or last.body["action"] != "returned" or last.id == self._sending.get(name):
            return False
        self.taken(last)
        return True

    def wanting_events(self) -> list[str]:
        return [name for name, route in self._routes.items() if route.events]

    def reminders(
        self, alarms: Iterable[Alarm], now: float, wall: float
    ) -> list[tuple[str, Alarm]]:
        """Who is due to hear again of what. One who is behind needs no more of the same."""
        due, called = [], {}
        for alarm in alarms:
            unseen = alarm.state == "returned" and alarm.priority == "high"
            if alarm.part_of or not (alarm.state == "unacknowledged" or unseen):
                continue
            for name, route in self._routes.items():
                if route.repeat_s and _wants(route, alarm):
                    # After a restart it keeps to the times that it had.
                    last = now - (wall - alarm.raised) % route.repeat_s
                    last = self._called.get((name, alarm.key), last)
                    waiting = (m for m in self.queues[name] if m.body.get("key") == alarm.key)
                    if now >= last + route.repeat_s and not any(waiting):
                        last = now
                        due.append((name, alarm))
                    called[name, alarm.key] = last
        self._called = called
        return due

    def put(self, addressees: Iterable[str], body: dict[str, Any]) -> None:
        for name in addressees:
            self.last_id += 1
            message = Message(self.last_id, name, {**body, "id": self.last_id})
            (queue := self.queues[name]).append(message)
            self.queued.append(message)
            if len(queue) > _LONGEST_QUEUE:
                self.taken(min(queue, key=_worth))
                self.dropped[name] += 1

    def next_for(self, name: str, wall: float, refused: Container[Any] = ()) -> Message | None:
        """The oldest message of the most urgent alarm, unless that alarm is among the `refused`."""
        if not self.queues[name] and not self._routes[name].events:
            self.failures.pop(name, None)  # nothing is owed any more
        by_alarm: dict[Any, list[Message]] = {}
        for message in self.queues[name]:
            by_alarm.setdefault(message.body.get("key"), []).append(message)
        ready = [
            own
            for key, own in by_alarm.items()
            if key not in refused and (len(own) > 1 or not _may_come_back(own[0].body, wall))
        ]
        if not ready:
            return None
        message = min(ready, key=lambda own: min(map(_rank, own)))[0]
        self._sending[name] = message.id
        return message

    def taken(self, message: Message) -> None:
        if message in (queue := self.queues[message.receiver]):
            queue.remove(message)
            self.delivered.append(message.id)

    def tried(self, name: str, since: float, failure: str) -> None:
        self._sending.pop(name, None)
        since, _ = self.failures.pop(name, (since, ""))
        if failure:
            self.failures[name] = since, failure


def _wants(route: Route, alarm: Alarm) -> bool:
    return alarm.announced is not None and not is_above(route.priority, alarm.announced)


def _rank(message: Message) -> int:
    return PRIORITIES.index(message.body.get("priority", "medium"))


def _worth(message: Message) -> tuple[int, bool, int]:
    return -_rank(message), message.body.get("action") in ("raised", "worsened"), message.id


def _may_come_back(body: dict[str, Any], wall: float) -> bool:
    is_chattering = body.get("action") == "returned" and body.get("count", 1) > 1
    return is_chattering and 0 <= wall - body["time"] < _SETTLED_S
