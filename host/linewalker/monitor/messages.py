"""What a notification says, as JSON for programs and as text for people."""

from typing import Any

from linewalker.monitor.alarms import BLIND, Transition
from linewalker.monitor.records import Record
from linewalker.report.wording import Wording, local_time

_LONGEST_TITLE = 200
_DONE = {
    "reminder": "Still not acknowledged",
    "returned": "Returned to normal",
    "recurred": "Came back",
    "withdrawn": "Withdrawn, as later readings did not confirm it,",
}


def about_event(record: Record, wording: Wording, now_s: float) -> dict[str, Any]:
    fields = record.to_json()
    fields["evidence"].pop("plot", None)
    return {**fields, "words": record.words(wording, now_s)}


def about_alarm(
    change: Transition, record: Record | None, wording: Wording, now_s: float
) -> dict[str, Any]:
    alarm = change.alarm
    event = about_event(record, wording, now_s) if record else None
    return {
        "action": change.action,
        "key": alarm.key,
        "priority": alarm.priority,
        "state": "withdrawn" if change.action == "withdrawn" else alarm.state,
        "text": alarm.text,
        "raised": alarm.raised,
        "count": alarm.count,
        "shelved_until": alarm.shelved_until,
        **change.operator._asdict(),
        "advice": event["words"]["advice"] if event else advice_on(alarm.key, wording),
        "event": event,
    }


def advice_on(key: str, wording: Wording) -> str:
    """For an alarm that has no event."""
    subject, _, name = key.partition(":")
    return wording.advice_on(subject, name) if subject in (BLIND, "sensor") else ""


def as_text(body: dict[str, Any]) -> tuple[str, str]:
    """An alarm's title, and its lines."""
    action, text = body["action"], body["text"]
    calling = action in ("raised", "confirmed")
    title = f"{body['priority']} alarm" if calling else f"{body['priority']} alarm, {action}"
    lines = [
        f"{text[:1].upper()}{text[1:]}.",
        f"Raised at {local_time(body['raised'], zone=True)}.",
    ]
    if (count := body.get("count", 1)) > 1:
        lines.append(f"It has been raised {count} times. You will be told when it stays away.")
    if not calling:
        by, comment = body["by"] and f" by {body['by']}", body["comment"] and f": {body['comment']}"
        done = _DONE.get(action, action.capitalize())
        lines.append(f"{done}{by} at {local_time(body['time'])}{comment or '.'}")
    return f"{body['site']}: {title}: {text}"[:_LONGEST_TITLE], "\n".join(lines + explanation(body))


def explanation(body: dict[str, Any]) -> list[str]:
    """Why, since when, how much is lost, and, while nobody has answered, what to do."""
    lines = [body["event"]["words"].get(key) for key in ("why", "began", "lost") if body["event"]]
    if body["advice"] and body["state"] == "unacknowledged":
        lines.append(f"What to do: {body['advice']}")
    return list(filter(None, lines))
