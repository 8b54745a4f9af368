"""A store that holds an analysed log, for the same page and reports as a monitor's."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError, RunError
from linewalker.base.events import plain
from linewalker.base.samples import GAP_STEPS, Block
from linewalker.monitor import conditions, schema
from linewalker.monitor.cover_log import CoverLog, dated_balances
from linewalker.monitor.logbook import Logbook, site_facts
from linewalker.monitor.records import Record, Records
from linewalker.monitor.rows import Entry, Transaction
from linewalker.monitor.store import Store
from linewalker.report.analysis import Analysis
from linewalker.report.wording import Wording
from linewalker.site.file import Site


class AnalysisWriter:
    """`started` is the wall clock's time of the log's first row."""

    def __init__(self, store: Store, started: float) -> None:
        self._store, self._started = store, started
        self._covers = CoverLog()
        self._last_s, self._period_s = 0.0, 1.0

    def add(self, block: Block, cover: Cover) -> None:
        """Some rows, and what the diagnosis could see once it had them."""
        covers, t_s = self._covers, np.append(self._last_s, block.t_s)
        self._period_s = float(np.median(np.diff(t_s))) or self._period_s
        for run_s in np.split(t_s, np.flatnonzero(np.diff(t_s) > GAP_STEPS * self._period_s) + 1):
            covers.interrupt()
            covers.add(cover, self._started + run_s[0], None)
            covers.add(cover, self._started + run_s[-1], run_s[-1])
        self._last_s = float(t_s[-1])
        spans = list(covers.spans.values())
        self._store.commit(Transaction(cover=spans, imbalance=covers.imbalance, blocks=[block]))
        covers.spans.clear()
        covers.imbalance.clear()

    def finish(self, analysis: Analysis) -> None:
        events, wording = enumerate(analysis.events, 1), Wording.of(analysis.site)
        records = [Record(n, event, self._started + event.start_s) for n, event in events]
        entries = []
        for record in records:
            key, found = conditions.of_event(record.id, event := record.event, wording)
            ending = "withdrawn" if event.withdrawn else "returned"
            for action, t_s in (("raised", event.start_s), (ending, event.end_s)):
                if t_s is not None:
                    when = self._started + t_s, t_s
                    entries.append(Entry(*when, key, action, found.text, priority=found.priority))
        analysed = {"source": analysis.source, "period_s": self._period_s}
        facts = site_facts(analysis.site) | {
            "analysed": analysed | {"cover": plain(asdict(analysis.cover))},
            "clock": {"t_s": self._last_s, "time": self._started + self._last_s},
            "balances": dated_balances(analysis.cover, self._started, ()),
            "last_row_s": self._last_s,
            "rows": analysis.rows,
            "skipped_rows": analysis.skipped_rows,
        }
        self._store.commit(Transaction(facts, records, entries=sorted(entries)))


def is_analysed(path: Path) -> bool:
    if not schema.inspect(path):
        return False
    with Store(path) as store, store.refusing_damage():
        return bool(store.fact("analysed"))


@contextmanager
def recording(path: Path, site: Site, started: float) -> Iterator[AnalysisWriter]:
    """An earlier analysis is replaced once this one is whole. A monitor's store never is."""
    if schema.inspect(path):
        if not is_analysed(path):
            raise InputError(path, None, "is a monitor's store; name a new file for the analysis")
        schema.claim(path).close()  # refused while its page is being served
    draft = path.resolve().with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with Store(draft, site, writer=True) as store:
            store.db.execute("PRAGMA synchronous = OFF")
            yield AnalysisWriter(store, started)
        for suffix in ("-wal", "-shm"):
            Path(f"{path.resolve()}{suffix}").unlink(missing_ok=True)
        draft.replace(path.resolve())
    except sqlite3.Error as error:
        raise RunError(f"{path} cannot be written: {error}") from None
    finally:
        for suffix in ("", ".lock"):
            Path(f"{draft}{suffix}").unlink(missing_ok=True)


class AnalysedLog(Logbook):
    """Such a store as the page shows it, at the log's end. Its events can still be closed."""

    def __init__(self, site: Site, store: Store) -> None:
        with store.refusing_damage():
            analysed, self._end = store.fact("analysed"), store.fact("clock")
            records, clocks = Records(store.records()), (time.monotonic, lambda: self._end["time"])
            super().__init__(
                site, store, records, analysed["period_s"], {}, clocks, lambda *_: None
            )
            self._cover, self.journal_clock = Cover(**analysed["cover"]), time.time
            self.latest = store.thinned(self.now_s(), self.now_s(), self.period_s)

    def now_s(self) -> float:
        return float(self._end["t_s"])

    def cover(self, states: conditions.States | None = None) -> Cover:
        return self._cover
