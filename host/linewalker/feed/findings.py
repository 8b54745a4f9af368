"""Turns a detector's records into events, whether they come from a node or from a log."""

from collections.abc import Sequence
from typing import Any

from linewalker.events import Event
from linewalker.feed.manifold import Manifold
from linewalker.feed.observers import residual_names
from linewalker.samples import Block
from linewalker_core import registers, sprt

COVERS = {
    registers.COVER_NONE: "leak detection is not running",
    registers.COVER_FULL: "watching",
    registers.COVER_SETTLING: "the observers are settling",
    registers.COVER_RINGING: "the line is ringing, or is noisier than the thresholds allow for",
    registers.COVER_MOVING: "a commanded move is ringing down",
    registers.COVER_DEGRADED: "leak detection degraded: samples or a pressure sensor are missing",
}


class Findings:
    def __init__(self, manifold: Manifold) -> None:
        self.events: list[Event] = []
        self._manifold = manifold

    def add(self, record: Sequence[int], t_s: float, capture: Block | None = None) -> None:
        code = record[registers.EVENT_FINDING]
        cause, subject = self._read(code)
        if cause == "leak":
            share = registers.number(record, registers.EVENT_SIZE, 2) / 1e6
            rate = share * float(self._manifold.flows[0])
            evidence = self._evidence(record)
            self.events.append(Event("leak", t_s, where=subject, rate_kg_s=rate, evidence=evidence))
        elif code & registers.FINDING_ENDED:
            self.sensor_recovered(subject, t_s)
        else:
            self.sensor_failed(subject, cause, t_s, self._evidence(record))

    def sensor_failed(self, channel: str, fault: str, t_s: float, evidence: dict[str, Any]) -> None:
        if not self._open(channel):
            self.events.append(
                Event("sensor", t_s, channel=channel, fault=fault, evidence=evidence)
            )

    def sensor_recovered(self, channel: str, t_s: float) -> None:
        if event := self._open(channel):
            event.end_s = t_s

    def _open(self, channel: str) -> Event | None:
        return next((e for e in self.events if e.channel == channel and e.end_s is None), None)

    def _read(self, code: int) -> tuple[str, str]:
        cause = registers.CAUSES[(code & ~registers.FINDING_ENDED) >> registers.FINDING_CAUSE_SHIFT]
        manifold, subject = self._manifold, code & 0xFF
        return cause, manifold.names[subject] if cause == "leak" else manifold.site.channels[
            subject
        ].name

    def _evidence(self, record: Sequence[int]) -> dict[str, Any]:
        evidence = {}
        for at in range(registers.EVENT_EVIDENCE, registers.EVENT_WORDS, registers.EVIDENCE_WORDS):
            scheme = registers.SCHEMES[record[at + registers.EVIDENCE_SCHEME]]
            flags = record[at + registers.EVIDENCE_FLAGS]
            if scheme and flags:
                cause, subject = self._read(record[at + registers.EVIDENCE_FINDING])
                names = residual_names(self._manifold, scheme)
                evidence[scheme] = {
                    "names": subject if cause == "leak" else f"{subject} {cause}",
                    "fired": [name for j, name in enumerate(names) if flags >> j & 1],
                    "sigmas": round(record[at + registers.EVIDENCE_STRENGTH] / sprt.VARIANCE**0.5),
                }
        return evidence
