"""Turns a detector's records into events, whether they come from a node or from a log."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from linewalker.base.events import Event, rounded
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.base.units import STANDARD_K
from linewalker.kinds.feed.changes import (
    MIN_ROWS,
    NEAR_ROWS,
    HeardChange,
    is_clipped,
    temperature_changes,
)
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.operating_point import LoggedPoint
from linewalker.kinds.feed.significance import GONE, NAMING_S, SAME_FAULT_S
from linewalker.nodes.readout import node_evidence
from linewalker.signals.noise import OUTLIER_SDS
from linewalker_core import registers, sprt
from linewalker_core.codes import TOP

COVERS = {
    registers.COVER_NONE: "leak detection is not running",
    registers.COVER_FULL: "watching",
    registers.COVER_SETTLING: "leak detection is starting up",
    registers.COVER_RINGING: "only larger leaks are found, during a surge or unusual noise",
    registers.COVER_MOVING: "only larger leaks are found, during the surge of a commanded move",
    registers.COVER_DEGRADED: "samples are missing, or a pressure sensor has failed",
}

_CLIPPED = "The surge drove a pressure sensor out of its range"
_FITTED = ("bias", "noise")  # faults that a channel check's finding can supersede
_UNPROMPTED_SIGMAS = 8
_UNDENIABLE_SIGMAS = 40


def listed(rates_kg_s: dict[str, float]) -> str:
    return ", ".join(f"{rounded(rate, 2)} kg/s in {pipe}" for pipe, rate in rates_kg_s.items())


class Verdicts:
    """`dismissed` counts alarms in whose samples the host's fit found no fault."""

    def __init__(self, design: FeedDesign, log: EventLog | None = None) -> None:
        self.log = log or EventLog()
        self.dismissed = 0
        self._design, self._point = design, design.point
        self._heard: deque[HeardChange] = deque(maxlen=32)

    def add(self, record: Sequence[int], t_s: float, capture: Block | None = None) -> None:
        """Without a capture, the node's verdict stands. With one, events come, end or change."""
        code, evidence = record[registers.EVENT_FINDING], self._evidence(record)
        cause, subject = self._read(code)
        from_checks = not record[registers.EVENT_EVIDENCE + registers.EVIDENCE_SCHEME]
        if isinstance(self._point, LoggedPoint):
            # Its valves move and its drops drift, so all but a fitted leak is the flow method's.
            if capture and not from_checks:
                found = self._fit(capture, t_s, was_calm=False) or []
                self.dismissed += not found
                self._take(found, capture, t_s, evidence)
        elif cause == "range" and self._is_still_warm(subject):
            pass
        elif code & registers.FINDING_ENDED:
            self._end_sensors(subject, t_s, from_checks)
        elif from_checks:
            self._sensor(subject, cause, t_s, node_evidence())
        elif (changes := self._ask(capture, t_s, cause, evidence)) is not None:
            assert capture is not None
            self._take(changes, capture, t_s, evidence)
        elif cause == "leak" and self._design.node_names_pipes:
            share = registers.number(record, registers.EVENT_SIZE, 2) / 1e6
            rate, note = share * float(self._point.link_kg_s[0]), ""
            if capture and is_clipped(self._point, capture):
                note = f"{_CLIPPED}, so the rate is at least this."
            self.log.add(
                Event("leak", t_s, where=subject, rate_kg_s=rate, note=note, evidence=evidence)
            )
        elif cause == "leak" or cause and capture and is_clipped(self._point, capture):
            why = _CLIPPED if capture else "Its raw samples were not captured"
            note = f"{why}, so the pipe and the rate are not known."
            self.log.add(Event("leak", t_s, note=note, evidence=evidence))
        elif cause:
            self._sensor(subject, cause, t_s, evidence)
        else:
            note = (
                "It came during a surge, and with no capture it cannot be told from a sensor fault."
            )
            self.log.add(Event("leak", t_s, note=note, evidence=evidence))

    def _is_still_warm(self, name: str) -> bool:
        """A range that was only assumed for a cold line does not hold its chill-down."""
        site, converter = self._point.site, self._design.converter
        i = [channel.name for channel in site.channels].index(name)
        is_assumed = site.channels[i].measures == "temperature" and not site.scales[i].range
        return is_assumed and bool(converter.offset[i] + TOP * converter.gain[i] < STANDARD_K)

    def review(self, samples: Block) -> None:
        """Look through samples that came while the detector was settling."""
        t_s = float(samples.t_s[-1])
        found = self._fit(samples, t_s, was_calm=False) or []
        self._take(
            [c for c in found if c.sigmas > _UNPROMPTED_SIGMAS or c.size is None], samples, t_s, {}
        )

    def _fit(self, capture: Block, t_s: float, was_calm: bool) -> list[HeardChange] | None:
        if len(capture) < MIN_ROWS or is_clipped(self._point, capture):
            return None
        leaking = [i for i, name in enumerate(self._point.names) if self.log.open(where=name)]
        try:
            return self._design.explain(capture, t_s, leaking, was_calm)
        except np.linalg.LinAlgError:
            return None

    def _ask(
        self, capture: Block | None, t_s: float, cause: str, evidence: dict[str, Any]
    ) -> list[HeardChange] | None:
        """None leaves the verdict with the node."""
        if capture is None:
            return None
        if (found := self._fit(capture, t_s, cause == "leak")) is None:
            # Clipping is sudden too, so while a known leak rings that loudly an alarm is no news.
            known = not cause and self.log.open("leak")
            return [] if known and is_clipped(self._point, capture) else None
        if "thermal" in evidence:
            found += temperature_changes(self._point, capture, t_s)
        if found:
            return found
        loudest = max((scheme["sigmas"] for scheme in evidence.values()), default=0)
        whole = len(capture) == registers.CAPTURE_FRAMES
        sure = cause != "leak" or loudest > _UNDENIABLE_SIGMAS or not whole
        sure &= evidence.keys() != {"thermal"} or not whole
        if cause and sure and self._design.node_names_pipes:
            return None
        self.dismissed += 1
        return []

    def _take(
        self, changes: list[HeardChange], capture: Block, alarm_s: float, evidence: dict[str, Any]
    ) -> None:
        near_s = NEAR_ROWS * (capture.t_s[1] - capture.t_s[0])
        for change in changes:
            if any(_is_repeat(change, heard, near_s) for heard in self._heard):
                continue
            fitted = {"onset_s": round(change.t_s, 4), "sigmas": round(change.sigmas)}
            apply = self._leak_changed if change.kind == "leak" else self._sensor_changed
            told = {**evidence, "second_opinion": fitted | change.figures}
            apply(change, max(alarm_s, change.t_s), told)
        self._heard.extend(changes)

    def _leak_changed(self, change: HeardChange, t_s: float, evidence: dict[str, Any]) -> None:
        pipe = None if change.subject is None else self._point.names[change.subject]
        known = self.log.open("leak", where=pipe) if pipe else []
        if known and change.size is not None and (before := known[0].rate_kg_s) is not None:
            event, rate = known[0], before + change.size
            if rate < GONE * before:
                self.log.end(event, t_s)
                return
            if rate < before:
                note = f"It has shrunk from {rounded(before, 3)} kg/s."
                self.log.revise(event, rate_kg_s=rate, note=note)
                return
            if _is_same_place(event, change):
                self.log.grow(event, t_s, rate)
                return
        if change.size is not None and change.size <= 0:
            return
        note = change.note
        if change.valve is not None:
            valve = self._point.names[change.valve]
            note += f" It may be the valve of {valve}, whose command is not logged."
        evidence["within"] = list(change.within)
        evidence["why"] = "The pressures oscillated as they do when an opening appears in a pipe."
        self.log.add(
            Event(
                "leak", t_s, where=pipe, position_m=change.position_m,
                position_sd_m=change.position_sd_m, rate_kg_s=change.size, note=note.strip(),
                evidence=evidence, onset_s=change.t_s, could_also_be=list(change.rivals),
            )
        )  # fmt: skip

    def _sensor_changed(self, change: HeardChange, t_s: float, evidence: dict[str, Any]) -> None:
        site = self._point.site
        assert change.subject is not None and change.size is not None
        channel = site.channels[change.subject].name
        size = change.size / site.scales[change.subject].gain  # in the channel's unit
        biased = self.log.open("sensor", channel=channel, fault="bias")
        if change.kind == "bias" and biased:
            fitted = biased[0].evidence.get("second_opinion", {})
            before = fitted.get("size", -size)
            if abs(before + size) < GONE * abs(before):
                self.log.end(biased[0], t_s)
            else:
                resized = {"second_opinion": fitted | {"size": before + size}}
                self.log.revise(biased[0], evidence=biased[0].evidence | resized)
            return
        if size:
            evidence["second_opinion"]["size"] = size
        if event := self._sensor(channel, change.kind, t_s, evidence):
            self.log.revise(event, onset_s=change.t_s)
            if change.kind == "spike":
                self.log.end(event, t_s)

    def _sensor(
        self, channel: str, fault: str, t_s: float, evidence: dict[str, Any]
    ) -> Event | None:
        """The new event, unless this is more news of a known fault."""
        for event in self.log.open("sensor", channel=channel):
            recent = t_s - event.start_s < NAMING_S
            if event.fault in _FITTED and fault not in _FITTED and recent:
                self.log.revise(event, fault=event.fault if fault == "spike" else fault)
                return None
            if event.fault != "bias" and fault in (*_FITTED, "spike") or event.fault == fault:
                return None
        return self.log.add(Event("sensor", t_s, channel=channel, fault=fault, evidence=evidence))

    def _end_sensors(self, channel: str, t_s: float, from_checks: bool) -> None:
        for event in self.log.open("sensor"):
            checked = event.channel == channel and event.fault not in _FITTED
            # When the detector has grown calm, no sensor is noisy.
            if checked if from_checks else event.fault in ("noise", "spike"):
                self.log.end(event, t_s)

    def _read(self, code: int) -> tuple[str, str]:
        cause = registers.CAUSES[(code & ~registers.FINDING_ENDED) >> registers.FINDING_CAUSE_SHIFT]
        point, subject = self._point, code & 0xFF
        names = point.names if cause == "leak" else [c.name for c in point.site.channels]
        return cause, names[subject]

    def _evidence(self, record: Sequence[int]) -> dict[str, Any]:
        evidence = {}
        for at in range(registers.EVENT_EVIDENCE, registers.EVENT_WORDS, registers.EVIDENCE_WORDS):
            scheme = registers.SCHEMES[record[at + registers.EVIDENCE_SCHEME]]
            flags = record[at + registers.EVIDENCE_FLAGS]
            if scheme and flags:
                cause, subject = self._read(record[at + registers.EVIDENCE_FINDING])
                names = self._design.residual_names(scheme)
                evidence[scheme] = {
                    "names": subject if cause == "leak" else f"{subject} {cause}",
                    "fired": [name for j, name in enumerate(names) if flags >> j & 1],
                    "sigmas": round(record[at + registers.EVIDENCE_STRENGTH] / sprt.VARIANCE**0.5),
                }
                # In a ringing line, what a scheme names is the ringing's cause.
                if not record[registers.EVENT_FINDING]:
                    del evidence[scheme]["names"]
        return evidence


def _is_repeat(change: HeardChange, heard: HeardChange, near_s: float) -> bool:
    """Captures overlap, so two can hold one change; and a valve's move can fill several."""
    apart_s, subjects = abs(change.t_s - heard.t_s), {change.subject, heard.subject} - {None}
    if change.subject is None and change.valve is not None and change.valve == heard.valve:
        return apart_s < SAME_FAULT_S
    return change.kind == heard.kind and len(subjects) < 2 and apart_s < near_s


def _is_same_place(event: Event, change: HeardChange) -> bool:
    if event.position_m is None or change.position_m is None:
        return True
    sd_m = np.hypot(event.position_sd_m or 0.0, change.position_sd_m or 0.0)
    return bool(abs(event.position_m - change.position_m) < OUTLIER_SDS * sd_m)
