"""Alarms as ISA-18.2 has them: raised, acknowledged, returned to normal, shelved."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from linewalker.base.durations import DAY_S
from linewalker.base.events import span
from linewalker.site.monitor import PRIORITIES

Priority = Literal["high", "medium", "low"]
STATES = ("unacknowledged", "acknowledged", "returned", "shelved")
BLIND = "blind"  # the key of the alarm that no new fault could be found

OFF_DELAY_S = 5.0  # a condition must stay away this long, so one that comes and goes is one alarm
LONGEST_SHELF_S = 7 * DAY_S
REALARM_RATIO = 2  # a fault that grows by this factor after it was acknowledged calls again


class Operator(NamedTuple):
    """Who acted, by their own word, and why."""

    by: str = ""
    comment: str = ""


NOBODY = Operator()


@dataclass(frozen=True)
class Condition:
    priority: Priority
    text: str
    event: int | None = None
    size: float = 0.0
    grew_s: float | None = None
    part_of: str | None = None
    tentative: bool = False
    gravity: int = 0  # among the faults of the plant, the greatest is listed first
    aftermath: bool = False  # its causes have gone, and only their effect is left


@dataclass
class Alarm:
    """Its times are the wall clock's, in seconds since 1970.

    One that is `part_of` another is a cause of that one, which is shown, sent and acknowledged
    for both.
    """

    key: str
    priority: Priority
    text: str
    raised: float
    event: int | None = None
    active: bool = True
    acknowledged: bool = False
    shelved_until: float | None = None
    count: int = 1
    size: float = 0.0  # of the fault, when the operator last could have looked
    grew_s: float | None = None  # when its leak last opened further
    part_of: str | None = None
    tentative: bool = False
    announced: Priority | None = None  # the highest that it has had on its own
    by: str = ""  # who last acknowledged or shelved it
    comment: str = ""
    gravity: int = 0
    cause: str = ""  # its text while the cause was there, which it has again once it returns

    @property
    def is_of_plant(self) -> bool:
        return self.key.startswith(("event:", "trip:"))

    @property
    def state(self) -> str:
        if self.shelved_until is not None:
            return "shelved"
        if self.acknowledged:
            return "acknowledged" if self.active else "normal"
        return "unacknowledged" if self.active else "returned"

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "state": self.state}


class Transition(NamedTuple):
    alarm: Alarm
    action: str
    text: str
    operator: Operator = NOBODY


def is_above(priority: str, other: str | None) -> bool:
    return other is None or PRIORITIES.index(priority) < PRIORITIES.index(other)


def _urgency(alarm: Alarm) -> tuple[Any, ...]:
    """Faults of the plant come first, and then blindness, acknowledged or not."""
    subject = 0 if alarm.is_of_plant else 1 if alarm.key == BLIND else 2
    quiet = (alarm.shelved_until is not None, not alarm.active)
    rank = subject, -alarm.gravity, PRIORITIES.index(alarm.priority)
    return *quiet, *rank, alarm.acknowledged, -alarm.raised


class AlarmList:
    """`tell` hears of each change. An alarm that is normal leaves the list."""

    def __init__(self, standing: Iterable[Alarm], tell: Callable[[Transition], None]) -> None:
        self._alarms = {alarm.key: alarm for alarm in standing}
        self._tell = tell
        self._last_true: dict[str, float] = {}

    def listed(self) -> list[Alarm]:
        """The most pressing first."""
        return sorted(self._alarms.values(), key=_urgency)

    def __contains__(self, key: str) -> bool:
        return key in self._alarms

    def get(self, key: str) -> Alarm | None:
        return self._alarms.get(key)

    def is_active(self, key: str) -> bool:
        return key in self._alarms and self._alarms[key].active

    def update(self, conditions: Mapping[str, Condition], now: float, wall: float) -> None:
        """`conditions` holds all that are true at the steady clock's `now`."""
        for key, condition in conditions.items():
            self._last_true[key] = now
            self._raise(key, condition, wall)
        for alarm in list(self._alarms.values()):
            if alarm.active and now - self._last_true.setdefault(alarm.key, now) >= OFF_DELAY_S:
                alarm.active, alarm.text = False, alarm.cause or alarm.text
                del self._last_true[alarm.key]
                self._changed(alarm, "returned")
            if alarm.key in self and alarm.shelved_until and wall >= alarm.shelved_until:
                self.unshelve(alarm.key)

    def _raise(self, key: str, condition: Condition, wall: float) -> None:
        new = Alarm(key, condition.priority, "", wall, active=False, count=0)
        alarm = self._alarms.get(key) or self._alarms.setdefault(key, new)
        action = _news(alarm, condition)
        if action == "worsened" and (condition.grew_s, condition.gravity) != (
            alarm.grew_s,
            alarm.gravity,
        ):
            alarm.shelved_until = None  # a further loss, which no shelf was meant for
        if not (condition.aftermath and alarm.active):
            alarm.cause = condition.text
        alarm.count += not alarm.active
        alarm.active, alarm.priority, alarm.text = True, condition.priority, condition.text
        alarm.event, alarm.grew_s = condition.event, condition.grew_s
        alarm.gravity = condition.gravity
        alarm.part_of, alarm.tentative = condition.part_of, condition.tentative
        if action and action != "confirmed":
            whole = self._alarms.get(alarm.part_of or "")
            alarm.acknowledged = bool(whole and whole.acknowledged)
            if alarm.shelved_until is None:
                alarm.by, alarm.comment = NOBODY
        if not alarm.acknowledged:
            alarm.size = condition.size
        if action:
            self._changed(alarm, action)

    def withdraw(self, key: str) -> None:
        """For one that has proved groundless. It leaves the list, acknowledged or not."""
        self._last_true.pop(key, None)
        if alarm := self._alarms.pop(key, None):
            alarm.active = False
            self._tell(Transition(alarm, "withdrawn", alarm.text))

    def withdraw_event(self, number: int) -> None:
        for alarm in [alarm for alarm in self._alarms.values() if alarm.event == number]:
            self.withdraw(alarm.key)

    def acknowledge(self, key: str, operator: Operator = NOBODY) -> None:
        """Like the other actions, raises KeyError for an alarm that is not listed."""
        alarm = self._alarms[key]
        if not alarm.acknowledged:
            self._acknowledge_parts(key, operator)
            alarm.acknowledged, (alarm.by, alarm.comment) = True, operator
            self._changed(alarm, "acknowledged", operator)

    def _acknowledge_parts(self, key: str, operator: Operator) -> None:
        for part in [alarm for alarm in self._alarms.values() if alarm.part_of == key]:
            self.acknowledge(part.key, operator)

    def shelve(self, key: str, seconds: float, wall: float, operator: Operator = NOBODY) -> None:
        alarm = self._alarms[key]
        if not 0 < seconds <= LONGEST_SHELF_S:
            raise ValueError(f"an alarm is shelved for up to {span(LONGEST_SHELF_S)}")
        alarm.shelved_until, (alarm.by, alarm.comment) = wall + seconds, operator
        self._changed(alarm, "shelved", operator, f" (for {span(seconds)})")

    def unshelve(self, key: str, operator: Operator = NOBODY) -> None:
        alarm = self._alarms[key]
        if alarm.shelved_until is not None:
            alarm.shelved_until, (alarm.by, alarm.comment) = None, NOBODY
            alarm.acknowledged = not alarm.active
            if alarm.acknowledged:
                self._acknowledge_parts(key, operator)
            self._changed(alarm, "unshelved", operator)

    def clock_stepped(self, seconds: float) -> None:
        """Shelves last as long as was asked, whatever the wall clock does."""
        for alarm in self._alarms.values():
            if alarm.shelved_until is not None:
                alarm.shelved_until += seconds

    def _changed(
        self, alarm: Alarm, action: str, operator: Operator = NOBODY, detail: str = ""
    ) -> None:
        if alarm.state == "normal":
            del self._alarms[alarm.key]
        if not alarm.part_of and is_above(alarm.priority, alarm.announced):
            alarm.announced = alarm.priority
        self._tell(Transition(alarm, action, alarm.text + detail, operator))


def _news(alarm: Alarm, condition: Condition) -> str | None:
    """What the journal calls the step from the alarm as it stands to this condition."""
    if not alarm.active:
        # One that nobody has acknowledged is still calling, and is not announced again.
        same = alarm.announced or condition.part_of
        return "recurred" if alarm.count and not alarm.acknowledged and same else "raised"
    if not condition.part_of and is_above(condition.priority, alarm.announced):
        return "worsened" if alarm.announced else "raised"
    if (condition.grew_s or 0.0) > (alarm.grew_s or 0.0) or condition.gravity > alarm.gravity:
        return "worsened"
    if alarm.acknowledged and condition.size > REALARM_RATIO * alarm.size > 0:
        return "worsened"
    return "confirmed" if alarm.tentative and not condition.tentative else None
