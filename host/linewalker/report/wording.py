"""Events and their evidence, in words for people."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, Self

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event, first_few, percent, plain, rounded, span
from linewalker.base.lifecycle import standing
from linewalker.base.section import Section
from linewalker.base.spelling import regular
from linewalker.base.units import parse_unit
from linewalker.report.html import DetailedCell
from linewalker.report.plots import relabelled
from linewalker.site.file import Site
from linewalker.site.plumbing import Plumbing

MOST_ROWS = 500  # of a list of events or journal entries
_UNITS = {"_kg_m3": "kg/m³", "_kg_s": "kg/s", "_m_s": "m/s", "_pa": "Pa", "_m": "m", "_s": "s"}
_NOT_FIGURES = ("why", "plot", "end_unseen", "within")  # of the evidence
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_QUANTITY = re.compile(rf"(?<![\w.,])({_NUMBER}) (kg/s|Pa)\b")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
# By kind or fault, for an event whose diagnosis gives no sentence of its own.
_WHY = {
    "leak": "The readings changed as they do when fluid escapes.",
    "rupture": "The readings changed at once, as they do when a pipe breaks.",
    "blockage": "Its pressure drop is higher than its flow explains.",
    "contamination": "The water quality changed more than its normal variation explains.",
    "bias": "{} reads a steady amount away from what the other sensors imply.",
    "drift": "{} is drifting away from what the other sensors imply.",
    "frozen": "The reading of {} has stopped changing.",
    "noise": "{} is far noisier than it should be.",
    "spike": "The reading of {} jumped, and came back.",
    "range": "{} reads outside its range.",
    "dropout": "No usable reading arrives from {}.",
}
_FAULTS = {"range": "out of range", "dropout": "no signal", "noise": "noisy"}
_HYDRAULIC = ("pressure", "flow")
_MOST_SENSORS = 8  # evidence that names more than these does not tell them from the rest


@dataclass(frozen=True)
class Wording:
    """A site's own units and advice. It is plain data, so that a store can keep it.

    One `flow_unit` is `flow_kg_s`, and likewise for an amount and a difference of pressure.
    A diagnosis writes "0.5 kg/s" or "2e+04 Pa" in its sentences, and ends a column's heading or an
    axis's label with ", kg/s" or ", Pa". They are converted where people read them.
    """

    flow_unit: str = "kg/s"
    flow_kg_s: float = 1.0
    amount_unit: str = "kg"
    amount_kg: float = 1.0
    pressure_unit: str = "Pa"
    pressure_pa: float = 1.0
    advice: dict[str, Any] = field(default_factory=dict)
    milliseconds: bool = False  # whether times are given so finely
    junctions: list[str] = field(default_factory=list)
    beside: dict[str, list[str]] = field(default_factory=dict)  # the channels at each place
    positions_m: dict[str, float] = field(default_factory=dict)  # of the channels along a line
    ranges: dict[str, str] = field(default_factory=dict)  # as the site file states them

    @classmethod
    def of(cls, site: Site) -> Self:
        """In `monitor.flow_unit`, or else in the unit of the site's first flow or demand."""
        advice = site.monitor.advice.model_dump()
        flows = [c.unit for kind in ("flow", "demand") for c in site.channels if c.measures == kind]
        text = site.monitor.flow_unit or next(iter(flows), "kg/s")
        unit = parse_unit(text)
        try:
            gain = site.system.si_gain(unit)
        except ValueError as error:
            raise site.refusal("monitor.flow_unit", str(error)) from None
        system = site.system
        along = {c.name: system.position_m(c.at) for c in site.channels if c.measures in _HYDRAULIC}
        links = system.links if isinstance(system, Plumbing) else []
        gauge = next((c.unit for c in site.channels if c.measures == "pressure"), "Pa")
        wording = cls(
            text,
            gain,
            pressure_unit=parse_unit(gauge).of_difference or gauge,
            pressure_pa=parse_unit(gauge).gain,
            advice=advice,
            milliseconds=system.detects_on_node,
            junctions=sorted({name for link in links for name in (link.start, link.end)}),
            beside=_neighbours(site),
            positions_m={name: x for name, x in along.items() if x is not None},
            ranges={c.name: " to ".join(c.range) for c in site.channels if c.range},
        )
        spelled = text if "/" in text else regular(text)  # gpm is gal/min
        for amount in (spelled.partition("/")[0].strip(), "m3", "Sm3"):
            with suppress(ValueError):
                if unit.measures(f"{amount}/s"):
                    amount_kg = system.si_gain(parse_unit(f"{amount}/s"))
                    return replace(wording, amount_unit=amount, amount_kg=amount_kg)
        return wording

    def clock(self, seconds: float) -> str:
        return local_time(seconds, milliseconds=self.milliseconds)

    def rate(self, kg_s: float) -> str:
        return f"{rounded(kg_s / self.flow_kg_s, 3)} {self.flow_unit}"

    def in_own_unit(self, text: str) -> str:
        """A diagnosis's sentence, with its rates and pressure differences in the site's units."""

        def own(found: re.Match[str]) -> str:
            unit, size = self._own[found[2]]
            return f"{_divided(found[1], size)} {unit}"

        return _QUANTITY.sub(own, text)

    def converted(self, section: Section) -> Section:
        """With its sentences, its table and its plot in the site's units."""
        rows = section.rows
        if rows:
            names, sizes = zip(*map(self._label, rows[0]), strict=True)
            rows = [list(names), *(list(map(self._cell, row, sizes)) for row in rows[1:])]
        figure = section.figure and relabelled(section.figure, self._label)
        return Section(section.title, self.in_own_unit(section.text), rows, figure)

    @property
    def _own(self) -> dict[str, tuple[str, float]]:
        return {
            "kg/s": (self.flow_unit, self.flow_kg_s),
            "Pa": (self.pressure_unit, self.pressure_pa),
        }

    def _label(self, text: str) -> tuple[str, float]:
        """A heading in the site's unit, and that unit's size in the old one."""
        name, comma, si_unit = text.rpartition(", ")
        unit, size = self._own.get(si_unit, (si_unit, 1.0))
        return name + comma + unit, size

    def _cell(self, text: str, size: float) -> str:
        if size != 1:
            return re.sub(_NUMBER, lambda number: _divided(number[0], size), text)
        return self.in_own_unit(text) if _QUANTITY.search(text) else text

    def headline(self, event: Event) -> str:
        event = replace(event, fault=_FAULTS.get(str(event.fault), event.fault))
        size, share = "", event.rate_share or 0.0
        if event.kind == "leak" and event.rate_kg_s is not None:
            size = f", {self.rate(event.rate_kg_s)}"
            size += f" ({percent(share)} of the flow)" if 0 < share <= 1 else ""
            event = replace(event, rate_kg_s=None, rate_share=None)
        text = event.headline() + size
        return text.replace(" in ", " at ", 1) if event.where in self.junctions else text

    def began(self, event: Event, when: Callable[[float], str]) -> str:
        """`when` gives a time of day, or else the time since the first sample."""
        onset_s = None if event.onset_s == event.start_s else event.onset_s
        # Contamination enters long before it reaches a sensor.
        began = "reached a sensor" if event.kind == "contamination" else "began"
        times = {f"{began} at about": onset_s, "grew at": event.grew_s}
        said = [f"{verb} {when(t_s)}" for verb, t_s in times.items() if t_s is not None]
        if not said or event.withdrawn:
            return ""
        origin = "" if ":" in said[0] else ", counted from the first sample"
        return f"The {event.kind.replace('sensor', 'fault')} {', and '.join(said)}{origin}."

    def sensors(self, event: Event) -> list[str]:
        """Those that its evidence names; or else those at its place, or on each side of it."""
        channels = {name for names in self.beside.values() for name in names}
        stated = event.evidence.get("sensors")
        texts = (event.channel, *_texts(stated or event.evidence | {"plot": None}))
        named = [name for name in dict.fromkeys(texts) if name in channels]
        if event.channel or stated and named or 0 < len(named) <= _MOST_SENSORS:
            return [str(name) for name in named[:_MOST_SENSORS]]
        if (x := event.position_m) is None or not self.positions_m:
            return self.beside.get(event.where or "", [])
        places = self.positions_m.values()
        before = max((at for at in places if at <= x), default=None)
        after = min((at for at in places if at > x), default=None)
        return [name for name, at in self.positions_m.items() if at in (before, after)]

    def limit_sentences(self, cover: Cover, events: Sequence[Event], most: int | None) -> list[str]:
        """The first of the diagnosis's own, and one for a leak that seems to contradict them."""
        sentences, limit = _SENTENCE_END.split(self.in_own_unit(cover.summary))[:most], cover.limit
        limits_kg_s = limit.usual_kg_s | limit.now_kg_s
        # A line's waves have a limit of their own, which their sentence gives.
        events = [e for e in events if "waves" not in e.evidence.get("found_by", "")]
        rates = [(e.rate_kg_s, limits_kg_s.get(e.where, limit.poorest_kg_s)) for e in events]
        if not cover.blind and any(rate and own and rate < own for rate, own in rates):
            sentences.append("A leak below the limit is sometimes found, as one was here.")
        return sentences

    def limit_rows(self, cover: Cover) -> list[list[str]]:
        """A table of the detection limits, where they differ by place."""
        columns: dict[str, dict[str, str]] = {}
        for heading, key in (
            ("Detection limit", "smallest_leak"),
            ("At present", "smallest_leak_now"),
        ):
            rates, shares = (cover.figures.get(f"{key}_{unit}") for unit in ("kg_s", "share"))
            cells: dict[str, list[str]] = {}
            for place, rate in rates.items() if isinstance(rates, dict) else ():
                if rate and math.isfinite(rate):
                    cells[place] = [f"{rounded(rate / self.flow_kg_s, 2)} {self.flow_unit}"]
            for place, share in shares.items() if isinstance(shares, dict) else ():
                if share and share <= 1:
                    cells.setdefault(place, []).append(f"{percent(share)} of the flow")
            columns |= {heading: {at: ", or ".join(c) for at, c in cells.items()}} if cells else {}
        places = dict.fromkeys(place for cells in columns.values() for place in cells)
        if cover.blind or not places:
            return []
        rows = [
            [place, *(cells.get(place, "not watched") for cells in columns.values())]
            for place in places
        ]
        return [["Place", *columns], *rows]

    def lost(self, event: Event, now_s: float | None) -> str:
        """From the onset, at the latest rate. For a leak that grew, only bounds are known."""
        end_s = now_s if event.end_s is None else event.end_s
        if event.kind != "leak" or event.withdrawn or not event.rate_kg_s or end_s is None:
            return ""
        least, most = (
            rounded(event.rate_kg_s * max(end_s - since_s, 0.0) / self.amount_kg, 2)
            for since_s in (event.grew_s or event.began_s, event.began_s)
        )
        amount = f"About {most}" if least == most else f"Between {least} and {most}"
        # A stand's leak stays open between runs.
        doubt = ", if it has flowed throughout" if self.milliseconds and self.junctions else ""
        return f"{amount} {self.amount_unit} lost{' so far' if event.is_open else ''}{doubt}."

    def why(self, event: Event) -> str:
        """One sentence, and then whatever limits the conclusion."""
        if event.withdrawn:
            return event.note
        others = " or ".join(
            filter(None, (", ".join(event.could_also_be[:-1]), *event.could_also_be[-1:]))
        )
        sentences = (
            event.evidence.get("why"),
            event.note,
            others and f"It could also be {others}.",
        )
        own = self.in_own_unit(" ".join(filter(None, sentences)))
        if event.channel:  # a message may be read without its headline
            own = re.sub(r"^It(s?)\b", lambda it: str(event.channel) + "'s" * bool(it[1]), own)
        return own if sentences[0] else f"{self._usual_cause(event)} {own}".strip()

    def _usual_cause(self, event: Event) -> str:
        evidence, stated = event.evidence, self.ranges.get(str(event.channel))
        if event.fault == "range" and "reading" in evidence:
            flaw = f"outside its range of {stated}" if stated else "not a possible value"
            reading = f"{evidence['reading']:.5g} {evidence['unit']}"
            return f"{event.channel} read {reading}, which is {flaw}."
        if event.channel and event.note:  # the note says how it reads
            return ""
        subject = "rupture" if event.rupture else event.fault or event.kind
        return _WHY.get(subject, "").format(event.channel)

    def details(self, event: Event) -> str:
        figures = {k: v for k, v in event.evidence.items() if k not in _NOT_FIGURES}
        return self.in_own_unit(describe_evidence(plain(figures)))

    def what_to_do(self, event: Event) -> str:
        place = event.where or event.channel or next(iter(event.candidates), None)
        return "" if event.withdrawn else self.advice_on(event.kind, place)

    def advice_on(self, subject: str, place: str | None = None) -> str:
        texts = (self.advice.get("at", {}).get(place), self.advice.get(subject))
        return " ".join(filter(None, texts))

    def words(
        self, event: Event, now_s: float | None, when: Callable[[float], str] = span
    ) -> dict[str, str]:
        return {
            "headline": self.headline(event),
            "began": self.began(event, when),
            "lost": self.lost(event, now_s),
            "why": self.why(event),
            "details": self.details(event),
            "advice": self.what_to_do(event),
        }


def _divided(number: str, size: float) -> str:
    """It has been rounded once already, so further digits would be made up."""
    digits = len(number.partition("e")[0].replace(".", "").strip("0"))
    return rounded(float(number) / size, max(digits, 2))


def _neighbours(site: Site) -> dict[str, list[str]]:
    """By place, the channels that are there; on plumbing, also those a link away."""
    beside: dict[str, list[str]] = {}
    links = site.system.links if isinstance(site.system, Plumbing) else []
    for channel in site.channels:
        near = [(link.name, link.start, link.end) for link in links]
        near = near if channel.measures in _HYDRAULIC else []
        for place in {channel.at, *(name for own in near if channel.at in own for name in own)}:
            beside.setdefault(place, []).append(channel.name)
    return beside


def _texts(evidence: Any) -> Iterator[str]:
    if isinstance(evidence, dict | list):
        for item in evidence.values() if isinstance(evidence, dict) else evidence:
            yield from _texts(item)
    elif isinstance(evidence, str):
        yield evidence


def _clock_text(then: datetime, milliseconds: bool) -> str:
    if not milliseconds:
        return f"{then:%Y-%m-%d %H:%M:%S}"
    return f"{then + timedelta(microseconds=500):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def local_time(seconds: float, *, zone: bool = False, milliseconds: bool = False) -> str:
    """Seconds since 1970, in this computer's zone."""
    then = datetime.fromtimestamp(seconds).astimezone()
    return _clock_text(then, milliseconds) + (f" {then:%Z}" if zone else "")


def time_of_day(started: datetime | None, t_s: float, *, milliseconds: bool = False) -> str:
    """So long after `started`, through any change of the clocks; or else as a span."""
    if started is None:
        return f"{t_s:.3f} s" if milliseconds else span(t_s)
    if started.tzinfo is None:
        return _clock_text(started + timedelta(seconds=t_s), milliseconds)
    then = (started.astimezone(UTC) + timedelta(seconds=t_s)).astimezone(started.tzinfo)
    return f"{_clock_text(then, milliseconds)} {then:%Z}"


def describe_evidence(evidence: Any) -> str:
    if isinstance(evidence, dict):
        nested = any(isinstance(value, dict) for value in evidence.values())
        return ("; " if nested else ", ").join(_entry(*item) for item in evidence.items())
    if isinstance(evidence, list):
        return " ".join(describe_evidence(item) for item in evidence) or "none"
    if evidence is None:
        return "unknown"
    return f"{float(rounded(evidence, 4)):g}" if isinstance(evidence, float) else str(evidence)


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
    wording: Wording,
    when: Callable[[Event, float], str] = lambda _, t_s: span(t_s),
    now_s: float | None = None,
    most: int = MOST_ROWS,
    *,
    explained: bool = True,
    words: Callable[[Event], dict[str, str]] | None = None,
) -> Section:
    """Unless `explained`, only what and when. `words` replaces the wording's."""
    if not events:
        return Section(title, "None.")
    rows = [["Alarm at", "Ended", "What", "Why"] if explained else ["Start", "End", "What"]]
    advice = []
    for event in events[:most]:
        end = "still open" if event.end_s is None else when(event, event.end_s)
        rows.append([when(event, event.start_s), end, wording.headline(event)])
        if explained:
            said = words(event) if words else wording.words(event, now_s, partial(when, event))
            sentences = (said.get(key) for key in ("why", "began", "lost", "closed"))
            rows[-1].append(DetailedCell(" ".join(filter(None, sentences)), said["details"]))
            advice.append(said["advice"])
    texts = [f"What to do: {text}" for text in dict.fromkeys(advice) if text]
    if len(events) > most:
        texts.insert(0, f"The first {most} of {len(events)}.")
    return Section(title, "\n".join(texts), rows)


def verdict(events: Sequence[Event], blind: bool, wording: Wording) -> str:
    gravest = sorted(standing(events), key=lambda e: (e.kind == "sensor", not e.is_open))
    if not gravest and blind:
        return "No result: the diagnosis is blind, so it could not have found a fault."
    return first_few(map(wording.headline, gravest)) or "No fault found."
