"""What has yet to reach the store. While the disk is full it waits here, within bounds."""

import sqlite3
from collections import deque
from dataclasses import replace
from typing import Any

from linewalker.base.samples import MOST_HELD, Block
from linewalker.monitor.cover_log import CoverLog
from linewalker.monitor.outbox import Outbox
from linewalker.monitor.records import REMEMBERED, Records
from linewalker.monitor.rows import MOST_UNSTORED, Boot, Entry, Transaction
from linewalker.monitor.store import Store
from linewalker_core.registers import BLOCK_SLOTS


class Backlog:
    """`rows` counts those ever gathered; `skipped_rows`, those that are missing between them."""

    def __init__(self, store: Store, records: Records, outbox: Outbox, period_s: float) -> None:
        self.failure = ""
        self.facts: dict[str, Any] = {}
        self.states: dict[str, tuple[str, bytes]] = {}
        self.boots: dict[tuple[str, int], Boot] = {}
        self.captures: dict[int, Block] = {}
        self.cover = CoverLog()
        self.blocks: deque[Block] = deque()
        self.entries: deque[Entry] = deque(maxlen=MOST_UNSTORED)
        self.rows: int = store.fact("rows", 0)
        self.skipped_rows: int = store.fact("skipped_rows", 0)
        self.last_row_s: float | None = store.fact("last_row_s")
        self._store, self._records, self._outbox = store, records, outbox
        self._period_s, self._values = period_s, 0

    @property
    def is_urgent(self) -> bool:
        """Journal entries, messages, and rows that a node may not have for much longer."""
        news = self.entries or self._outbox.queued or self._outbox.delivered
        return bool(news) or sum(map(len, self.blocks)) > BLOCK_SLOTS // 4

    def add(self, block: Block) -> None:
        period_s = self._period_s
        before_s = block.t_s[0] - period_s if self.last_row_s is None else self.last_row_s
        self.last_row_s = float(block.t_s[-1])
        self.skipped_rows += max(round((self.last_row_s - before_s) / period_s) - len(block), 0)
        self.rows += len(block)
        self.blocks.append(block)
        self._values += block.values.size
        while self._values > MOST_HELD or len(self.blocks) > MOST_UNSTORED:
            lost = self.blocks.popleft()
            self._values -= lost.values.size
            self.rows -= len(lost)
            self.skipped_rows += len(lost)

    def save(self) -> None:
        """On failure everything is kept for the next try, and `failure` says why."""
        captures, outbox = self.captures, self._outbox
        facts = self.facts | {"last_message": outbox.last_id}
        vital = Transaction(
            facts,
            list(self._records.changed.values()),
            list(self.boots.values()),
            list(self.entries),
            outbox.queued,
            outbox.delivered,
            list(self.cover.spans.values()),
            list(self.cover.imbalance),
        )
        counts = {
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            "last_row_s": self.last_row_s,
        }
        try:
            bulk: dict[str, Any] = {"captures": captures, "states": self.states}
            self._store.commit(replace(vital, facts=facts | counts, blocks=self.blocks, **bulk))
        except sqlite3.Error as error:
            self.failure = str(error)
            for number in sorted(captures)[:-REMEMBERED]:
                del captures[number]
            try:
                self._store.commit(vital)  # there may be room for the events alone
            except sqlite3.Error:
                return
        else:
            self.failure, self._values = "", 0
            self.blocks.clear()
            self.states.clear()
            captures.clear()
        for stored in (
            self._records.changed, self.boots, self.entries, self.facts,
            outbox.queued, outbox.delivered, self.cover.spans, self.cover.imbalance,
        ):  # fmt: skip
            stored.clear()
