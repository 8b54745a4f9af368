"""Events and their evidence, in words for people."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

from linewalker.base.events import Event, plain, span
from linewalker.base.lifecycle import standing
from linewalker.base.section import Section
from linewalker.base.units import parse_unit
from linewalker.report.html import Detailed

if TYPE_CHECKING:
    from linewalker.site.file import Site

_MAX_EVENT_ROWS = 500
_UNITS = {"_kg_m3": "kg/m³", "_kg_s": "kg/s", "_m_s": "m/s", "_pa": "Pa", "_m": "m", "_s": "s"}
_NOT_FIGURES = ("why", "plot", "end_unseen")  # of the evidence
_RATE = re.compile(r"(?<![\w.,])([-+]?)(\d+(?:\.\d+)?(?:e[-+]?\d+)?) kg/s\b")
# By kind or fault, for an event whose diagnosis gives no sentence of its own.
_WHY = {
    "leak": "The readings changed as they do when fluid escapes.",
    "blockage": "Less flows through it than its pressure drop would drive.",
    "contamination": "The water's readings left their usual course.",
    "bias": "It reads a steady amount away from what the other sensors imply.",
    "drift": "It is moving steadily away from what the other sensors imply.",
    "frozen": "Its reading has stopped moving.",
    "noise": "Its reading scatters far more than it should.",
    "spike": "Its reading jumped, and came back.",
    "range": "It gives values that it cannot truly have.",
    "dropout": "It gives no value.",
}


@dataclass(frozen=True)
class Wording:
    """A site's own units and advice. It is plain data, so that a store can keep it.

    One `flow_unit` is `flow_kg_s`, and one `amount_unit` is `amount_kg`.
    """

    flow_unit: str = "kg/s"
    flow_kg_s: float = 1.0
    amount_unit: str = "kg"
    amount_kg: float = 1.0
    advice: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, site: "Site") -> Self:
        """In `monitor.flow_unit`, or else in the unit of the site's first flow or demand."""
        advice = site.monitor.advice.model_dump()
        flows = [c.unit for kind in ("flow", "demand") for c in site.channels if c.measures == kind]
        text = site.monitor.flow_unit or next(iter(flows), "kg/s")
        unit = parse_unit(text)
        try:
            gain = site.system.si_gain(unit)
        except ValueError as error:
            raise site.refusal("monitor.flow_unit", str(error)) from None
        for amount in (text.partition("/")[0].strip(), "m3", "Sm3"):
            with suppress(ValueError):
                if unit.measures(f"{amount}/s"):
                    amount_kg = site.system.si_gain(parse_unit(f"{amount}/s"))
                    return cls(text, gain, amount, amount_kg, advice)
        return cls(text, gain, advice=advice)

    def rate(self, kg_s: float) -> str:
        return f"{_rounded(kg_s / self.flow_kg_s, 3)} {self.flow_unit}"

    def in_own_unit(self, text: str) -> str:
        """A diagnosis's sentence, with each of its rates in the site's unit."""

        def converted(match: re.Match[str]) -> str:
            # It has been rounded once already, so a third digit would be made up.
            number = _rounded(float(match[2]) / self.flow_kg_s, 2)
            return f"{match[1]}{number} {self.flow_unit}"

        return text if self.flow_unit == "kg/s" else _RATE.sub(converted, text)

    def headline(self, event: Event) -> str:
        if event.kind != "leak" or event.rate_kg_s is None:
            return event.headline()
        unsized = replace(event, rate_kg_s=None, rate_share=None)
        return f"{unsized.headline()}, {self.rate(event.rate_kg_s)}"

    def lost(self, event: Event, now_s: float | None) -> str:
        """From the onset, at the latest rate. For a leak that grew, only bounds are known."""
        end_s = now_s if event.end_s is None else event.end_s
        if event.kind != "leak" or event.withdrawn or not event.rate_kg_s or end_s is None:
            return ""
        onset_s = event.start_s if event.onset_s is None else event.onset_s
        least, most = (
            _rounded(event.rate_kg_s * max(end_s - since_s, 0.0) / self.amount_kg, 2)
            for since_s in (event.grew_s or onset_s, onset_s)
        )
        amount = f"About {most}" if least == most else f"Between {least} and {most}"
        return f"{amount} {self.amount_unit} lost{' so far' if event.is_open else ''}."

    def why(self, event: Event) -> str:
        """One sentence, and then whatever limits the conclusion."""
        if event.withdrawn:
            return event.note
        cause = event.evidence.get("why") or _WHY.get(event.fault or event.kind, "")
        others = "; or ".join(event.could_also_be)
        sentences = (cause, event.note, others and f"It could also be {others}.")
        return self.in_own_unit(" ".join(filter(None, sentences)))

    def details(self, event: Event) -> str:
        figures = {k: v for k, v in event.evidence.items() if k not in _NOT_FIGURES}
        return describe_evidence(plain(figures))

    def what_to_do(self, event: Event) -> str:
        place = event.where or event.channel or next(iter(event.candidates), None)
        return "" if event.withdrawn else self.advice_on(event.kind, place)

    def advice_on(self, subject: str, place: str | None = None) -> str:
        texts = (self.advice.get("at", {}).get(place), self.advice.get(subject))
        return " ".join(filter(None, texts))

    def words(self, event: Event, now_s: float | None) -> dict[str, str]:
        return {
            "headline": self.headline(event),
            "lost": self.lost(event, now_s),
            "why": self.why(event),
            "details": self.details(event),
            "advice": self.what_to_do(event),
        }


def _rounded(number: float, digits: int) -> str:
    """With no exponent for the large numbers that a unit such as m3/d gives."""
    text = f"{number:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text else text


def local_time(seconds: float, *, zone: bool = False) -> str:
    """Seconds since 1970, in this computer's zone."""
    then = datetime.fromtimestamp(seconds).astimezone()
    return f"{then:%Y-%m-%d %H:%M:%S}" + (f" {then:%Z}" if zone else "")


def time_of_day(started: datetime | None, t_s: float) -> str:
    """So long after `started`, through any change of the clocks; or else as a span."""
    if started is None:
        return span(t_s)
    if started.tzinfo is None:
        return f"{started + timedelta(seconds=t_s):%Y-%m-%d %H:%M:%S}"
    then = (started.astimezone(UTC) + timedelta(seconds=t_s)).astimezone(started.tzinfo)
    return f"{then:%Y-%m-%d %H:%M:%S %Z}"


def describe_evidence(evidence: Any) -> str:
    if isinstance(evidence, dict):
        nested = any(isinstance(value, dict) for value in evidence.values())
        return ("; " if nested else ", ").join(_entry(*item) for item in evidence.items())
    if isinstance(evidence, list):
        return " ".join(describe_evidence(item) for item in evidence) or "none"
    if evidence is None:
        return "unknown"
    return f"{evidence:.4g}" if isinstance(evidence, float) else str(evidence)


def _entry(key: str, value: Any) -> str:
    """A key's unit goes after its value: "window 30 s", not "window s 30"."""
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    name = key.removesuffix(suffix).replace("_", " ")
    if isinstance(value, dict):
        return f"{name}{f' in {_UNITS[suffix]}' if suffix else ''}: {describe_evidence(value)}"
    if suffix == "_s" and isinstance(value, int | float):
        return f"{name} {span(value)}"
    unit = _UNITS[suffix] if suffix and value is not None else ""
    return f"{name} {describe_evidence(value)} {unit}".rstrip()


def event_table(
    title: str,
    events: Sequence[Event],
    wording: Wording | None = None,
    when: Callable[[Event, float], str] = lambda _, t_s: span(t_s),
    now_s: float | None = None,
    most: int = _MAX_EVENT_ROWS,
    *,
    explained: bool = True,
) -> Section:
    """Unless `explained` with a `wording`, only what and when."""
    if not events:
        return Section(title, "None.")
    rows, advice = [["Start", "End", "What", *(["Why"] if wording and explained else [])]], []
    for event in events[:most]:
        end = "open" if event.end_s is None else when(event, event.end_s)
        rows.append([when(event, event.start_s), end, (wording or Wording()).headline(event)])
        if wording and explained:
            why = f"{wording.why(event)} {wording.lost(event, now_s)}".strip()
            rows[-1].append(Detailed(why, wording.details(event)))
            advice.append(wording.what_to_do(event))
    texts = [f"What to do: {text}" for text in dict.fromkeys(advice) if text]
    if len(events) > most:
        texts.insert(0, f"The first {most} of {len(events)}.")
    return Section(title, "\n".join(texts), rows)


def verdict(events: Sequence[Event], blind: bool, wording: Wording | None = None) -> str:
    if not (events := standing(events)):
        return "No event, but the diagnosis is blind." if blind else "No fault found."
    more = f"; and {len(events) - 3} more" if len(events) > 3 else ""
    gravest = sorted(events, key=lambda event: (event.kind == "sensor", not event.is_open))[:3]
    return "; ".join((wording or Wording()).headline(event) for event in gravest) + more
