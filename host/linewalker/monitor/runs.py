"""Cuts a node's samples into runs, stores them, and reads them back."""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.events import span
from linewalker.base.samples import Block
from linewalker.monitor.rows import MOST_UNSTORED
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.recording import RawSamples
from linewalker.site.file import Site
from linewalker_core.codes import BOTTOM, TOP

_MARGIN_S = 5.0  # of rest, kept ahead of a run and behind it
_STIR_CODES = (TOP - BOTTOM) / 50  # a move that is no noise: a tank is pressurised, say
_MOST_BYTES = 10**9  # of all runs; the oldest go first


@dataclass
class _OpenRun:
    """Its times all come from one estimate of its boot's start, so that they are even."""

    boot_id: int
    offset_s: float
    first: int
    next: int  # to be stored
    active: int  # the last sample at which something happened
    number: int = 0
    has_ended: bool = False
    waiting: deque[RawSamples] = field(default_factory=lambda: deque(maxlen=MOST_UNSTORED))


class StoredRun(NamedTuple):
    number: int
    start_s: float
    duration_s: float
    lost_samples: int

    def __str__(self) -> str:
        lost = f"{self.lost_samples} samples" if self.lost_samples else "no sample"
        return f"run {self.number} ({span(self.duration_s)}, {lost} lost)"


class Runs:
    """Of a feed site's one node. With no `design` there are none."""

    def __init__(self, design: NodeDesign | None) -> None:
        self._design = design
        self._period_s: float = design.plan["period_us"] / 1e6 if design else 1.0
        self._margin = round(_MARGIN_S / self._period_s)
        self._runs: deque[_OpenRun] = deque()
        self._before: deque[RawSamples] = deque()
        self._boot_id: int | None = None

    def add(self, stretch: RawSamples, boot_id: int, offset_s: float, *, is_idle: bool) -> None:
        run = self._runs[-1] if self._runs and not self._runs[-1].has_ended else None
        if boot_id != self._boot_id:
            self._boot_id = boot_id
            self._before.clear()
        end = stretch.first + len(stretch.codes)
        self._before.append(stretch)
        while self._before[0].first + len(self._before[0].codes) < stretch.first - self._margin:
            self._before.popleft()
        recent = np.vstack([part.codes for part in list(self._before)[-2:]])
        is_active = not is_idle or np.ptp(recent, axis=0).max() > _STIR_CODES
        if run and (
            run.boot_id != boot_id
            or (not is_active and stretch.first > run.active + self._margin)
            or (end - run.first) * self._period_s > HOUR_S
        ):
            run.has_ended, run, self._before = True, None, deque([stretch])
        if run:
            run.waiting.append(stretch)
            run.active = end if is_active else run.active
        elif is_active:
            first = self._before[0].first
            self._runs.append(_OpenRun(boot_id, offset_s, first, first, end))
            self._runs[-1].waiting.extend(self._before)

    def save(self, db: sqlite3.Connection) -> Iterator[str]:
        """Yields a sentence for each run that is now whole. What cannot be stored waits."""
        try:
            for run in list(self._runs):
                if run.waiting:
                    self._store(db, run)
                if run.has_ended:
                    _prune(db, run.number)
                    self._runs.popleft()
                    yield f"{stored_runs(db, run.number)[0]} is stored"
        except sqlite3.Error:
            return  # the store's own save meets the same trouble, and reports it

    def _store(self, db: sqlite3.Connection, run: _OpenRun) -> None:
        assert self._design
        number, expected, converter = run.number, run.next, self._design.converter
        head = {
            "period_s": self._period_s,
            "channels": [channel["name"] for channel in self._design.plan["channels"]],
            "gain": converter.gain.tolist(),
            "offset": converter.offset.tolist(),
        }
        with db:
            db.execute("BEGIN IMMEDIATE")
            text = "" if number else json.dumps(head)
            number = (
                number or db.execute("SELECT coalesce(max(run), 0) + 1 FROM runs").fetchone()[0]
            )
            for first, codes in run.waiting:
                lost = first - expected + int((~codes.any(axis=1)).sum())
                t_s = run.offset_s + (first - 1) * self._period_s
                row = (number, t_s, lost, text, codes.astype("<u2").tobytes())
                db.execute("INSERT INTO runs VALUES (?, ?, ?, ?, ?)", row)
                expected, text = first + len(codes), ""
        run.number, run.next = number, expected
        run.waiting.clear()


def _prune(db: sqlite3.Connection, kept: int) -> None:
    total = 0
    query = "SELECT run, sum(length(codes)) FROM runs GROUP BY run ORDER BY run DESC"
    for number, size in db.execute(query).fetchall():
        total += size
        if total > _MOST_BYTES and number < kept:
            db.execute("DELETE FROM runs WHERE run = ?", (number,))


def stored_runs(db: sqlite3.Connection, first: int = 0) -> list[StoredRun]:
    query = (
        "SELECT run, min(t_s), max(t_s), sum(lost), max(head), (SELECT length(codes) FROM runs AS r"
        " WHERE r.run = runs.run ORDER BY t_s DESC) FROM runs WHERE run >= ? GROUP BY run"
    )
    runs = []
    for number, start_s, last_s, lost, text, size in db.execute(query, (first,)):
        head = json.loads(text)
        end_s = last_s + size // 2 // len(head["channels"]) * head["period_s"]
        runs.append(StoredRun(number, start_s, end_s - start_s, lost))
    return runs


def run_samples(db: sqlite3.Connection, number: int, site: Site) -> Iterator[Block]:
    """In the site's columns as they are now; one that the run lacks is empty."""
    query = "SELECT t_s, head, codes FROM runs WHERE run = ? ORDER BY t_s"
    for t_s, text, data in db.execute(query, (number,)):
        if text:
            head = json.loads(text)
            names = [site.monitor.renamed.get(name, name) for name in head["channels"]]
            columns = [names.index(c.name) if c.name in names else -1 for c in site.channels]
        codes = np.frombuffer(data, "<u2").reshape(-1, len(names))
        values = np.where(codes > 0, codes * np.array(head["gain"]) + head["offset"], np.nan)
        values = np.column_stack([values, np.full(len(codes), np.nan)])[:, columns]
        yield Block.of(t_s + head["period_s"] * np.arange(len(codes)), values)
