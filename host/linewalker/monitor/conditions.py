"""What deserves an alarm: each open event, and whatever keeps the host from seeing one."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from linewalker.base.events import Event, first_few
from linewalker.monitor.alarms import Condition, Priority
from linewalker.monitor.align import SILENT_S
from linewalker.monitor.contact import Contact
from linewalker.report.wording import Wording
from linewalker.sources.source import MISSED_POLLS, LinkError

DELIVERING = ("good", "degraded")

States = Sequence[tuple[Contact, str]]


def of_event(number: int, event: Event, wording: Wording) -> tuple[str, Condition]:
    """A sensor has one alarm however often it fails."""
    if event.kind == "sensor":
        return f"sensor:{event.channel}", Condition("medium", wording.headline(event), number)
    gravity = 1 if event.rupture else -1 if event.kind == "blockage" else 0
    found = Condition("high", wording.headline(event), number, event.size, event.grew_s)
    return f"event:{number}", replace(found, gravity=gravity)


def state_of(contact: Contact, now: float, started: float, poll_s: float) -> str:
    """One of good, degraded, waiting, silent, no values, wrong plan and stalled."""
    every_s = poll_s if contact.node else contact.input.span_s
    limit_s = max(SILENT_S, MISSED_POLLS * every_s)
    # It must have been called in vain: the host itself may have been held up.
    if contact.failure and now - (started if contact.heard is None else contact.heard) > limit_s:
        return "silent"
    if contact.misfit:
        return "wrong plan"
    if contact.heard is None or contact.sampled is None:
        return "waiting"
    if contact.problems:
        lasting = lasting_problems(contact)
        if len(contact.problems) == len(contact.input.columns):
            # The others' loss is not put down to one that was lost long before.
            is_known = len(lasting) == sum(bool(p.text) for p in contact.problems.values())
            return "waiting" if not lasting else "no values" if is_known else "degraded"
        return "degraded" if lasting else "good"
    period_s = contact.node.period_s if contact.node else 0.0
    return "stalled" if contact.heard - contact.sampled > limit_s + 2 * period_s else "good"


def lasting_problems(contact: Contact) -> dict[int, str]:
    """By column. One bad reading is none."""
    before = (contact.heard or 0.0) - SILENT_S
    return {i: p.text for i, p in contact.problems.items() if p.text and p.since <= before}


def lost_channels(states: States, names: Sequence[str]) -> Iterator[str]:
    for contact, state in states:
        if state not in ("good", "waiting"):
            columns = lasting_problems(contact) if state == "degraded" else contact.input.columns
            yield from (names[column] for column in columns)


def of_contacts(
    states: States,
    names: Sequence[str],
    cost: Callable[[Collection[int]], Priority | None],
    active: Mapping[str, str],
) -> dict[str, Condition]:
    """What keeps values from arriving. `cost` is the priority of losing these columns, if any.

    `active` has the texts of the alarms that stand. None of them returns for want of news.
    """
    lost: dict[str, tuple[str, list[int]]] = {}
    sharing = Counter(id(contact.link) for contact, _ in states)
    for contact, state in states:
        name, title, port = contact.unit.name, contact.title, f"port:{contact.link.name}"
        columns = list(contact.input.columns)
        unheard = state not in DELIVERING
        doubted = {f"sensor:{names[i]}": [i] for i in columns if unheard or i in contact.problems}
        doubted |= {port: columns, f"silent:{name}": columns} if state == "waiting" else {}
        lost |= {key: (active[key], own) for key, own in doubted.items() if key in active}
        if state == "silent" and sharing[id(contact.link)] > 1:
            # One cause is one alarm, though the units behind a port fall silent one by one.
            behind = [other for other, _ in states if other.link is contact.link]
            if cause := _shared_failure(behind):
                columns = [column for other in behind for column in other.input.columns]
                lost[port] = f"{len(behind)} units are silent: {cause}", columns
                continue
        if state == "silent":
            lost[f"silent:{name}"] = f"{title} is silent: {contact.failure}", columns
        elif state == "no values":
            latest = sorted(contact.problems.values(), reverse=True)
            text = f"{title} gives no usable value: {first_few(p.text for p in latest if p.text)}"
            lost[f"silent:{name}"] = text, columns
        elif state == "wrong plan":
            text = f"{title} {contact.misfit}, so it is not used; flash it"
            lost[f"plan:{name}"] = text, columns
        elif state == "stalled":
            lost[f"stalled:{name}"] = f"{title} has stopped sampling", columns
        elif state == "degraded":
            for column, text in lasting_problems(contact).items():
                lost[f"sensor:{names[column]}"] = text, [column]
    priced = {key: (cost(columns), text) for key, (text, columns) in lost.items()}
    return {key: Condition(priority, text) for key, (priority, text) in priced.items() if priority}


def _shared_failure(contacts: Sequence[Contact]) -> str:
    """A port that cannot be opened, or a line on which nobody answers."""
    failures = [contact.failure for contact in contacts]
    if broken := next((failure for failure in failures if isinstance(failure, LinkError)), None):
        return str(broken)
    return f"nothing answers on {contacts[0].link.name}" if all(failures) else ""


def as_causes(key: str, causes: dict[str, Condition]) -> dict[str, Condition]:
    return {name: replace(cause, priority="high", part_of=key) for name, cause in causes.items()}
