"""The SQLite store. Events and how far each node has been read change in one transaction."""

import json
import math
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import Event, plain
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.monitor import schema
from linewalker.monitor.alarms import Alarm
from linewalker.monitor.layouts import Layouts, layout_of, renamed
from linewalker.monitor.records import Record
from linewalker.monitor.rows import Boot, CoverSpan, Entry, Imbalance, Message, Transaction
from linewalker.report.wording import Wording
from linewalker.site.file import Site

_BLOCK_ROWS = 5000  # read or deleted at a time, so that alarms are not kept waiting
_NEVER_US = 2**62


class Store(ExitStack):
    """For reading, unless `writer`. Given a site, it refuses to be another site's.

    Samples come in the columns of that site, or else of the one that was last monitored.
    """

    def __init__(self, path: Path, site: Site | None = None, *, writer: bool = False) -> None:
        super().__init__()
        self.path = path
        self.damage = ""  # what is wrong with the file, though it can be written
        self.restorations = 0  # how often it was deleted, and written again
        self._pruned_after = {"samples": -1, "imbalance": -1}
        if not schema.inspect(path) and not writer:
            cause = "is empty, and not a Linewalker store" if path.exists() else "does not exist"
            raise InputError(path, None, cause)
        with ExitStack() as stack, self.refusing_damage():
            if writer:
                stack.callback(schema.claim(path).close)
            self.db = schema.connect(path, "rwc" if writer else "ro")
            stack.callback(lambda: self.db.close())  # noqa: PLW0108 - it may be replaced
            version = schema.format_of(path, self.db)
            stored = self.fact("site") if version else None
            if site and stored:
                self._require_site(site, stored)
            layouts = self.fact("layouts", [stored["channels"]]) if stored else []
            present = layout_of(site) if site else stored["channels"] if stored else []
            self._layouts = Layouts(layouts, present, site.monitor.renamed if site else {})
            if writer:
                self._migrate(version)
                if site and (stored, layouts) != (_identity(site), self._layouts.stored):
                    self._adopt(site, stored)
                with suppress(sqlite3.OperationalError):  # another program reads; `commit` retries
                    self._start_writing()
                stack.callback(self._make_one_file)
            else:
                self.db.executescript(";".join(schema.VIEWS[version - 1 :]))
                # Every query then sees one moment. With no monitor there is no other moment, and
                # the lock would keep one from starting.
                if self.db.execute("PRAGMA journal_mode").fetchone() == ("wal",):
                    self.db.execute("BEGIN")
            self.push(stack.pop_all())

    @property
    def site_name(self) -> str:
        return self.fact("site", {"name": self.path.name})["name"]

    @property
    def wording(self) -> Wording:
        return Wording(**self.fact("wording", {}))

    def _migrate(self, version: int) -> None:
        try:
            schema.migrate(self.db, version)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            cause = "must be brought up to date, and another program is reading it; close that"
            raise InputError(self.path, None, cause) from None
        self._file, self._is_writing = self.path.stat(), False

    def _start_writing(self) -> None:
        self.db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        self._is_writing = True

    def _require_file(self) -> None:
        """A file that is deleted while open can still be read, so it is written out again."""
        try:
            if not self.path.exists():
                self._restore()
            if not os.path.samestat(self._file, self.path.stat()):
                raise sqlite3.OperationalError("another file has taken its place")
        except OSError as error:
            raise sqlite3.OperationalError(f"it has been deleted: {error.strerror}") from None
        if not self._is_writing:
            self._start_writing()

    def _restore(self) -> None:
        real = self.path.resolve()
        real.parent.mkdir(parents=True, exist_ok=True)
        (draft := real.with_name(f".{real.name}.part")).unlink(missing_ok=True)
        self.db.execute("VACUUM INTO ?", (str(draft),))
        self.db.close()
        for suffix in ("-wal", "-shm"):
            real.with_name(real.name + suffix).unlink(missing_ok=True)
        draft.replace(real)
        self.db = schema.connect(real, "rw")
        self._file, self._is_writing = real.stat(), False
        self.restorations += 1

    def _make_one_file(self) -> None:
        with suppress(sqlite3.Error):
            self.db.execute("PRAGMA journal_mode = DELETE")

    @contextmanager
    def refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(self.path, None, f"cannot be used as a store: {error}") from None
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(self.path, None, f"is damaged: {error}") from None

    def _require_site(self, site: Site, stored: dict[str, Any]) -> None:
        """It is the same site if it has kept its name and a channel, or most of its channels."""
        before = renamed(stored["channels"], site.monitor.renamed)
        kept = sum(channel in before for channel in layout_of(site))
        same_kind = stored.get("kind") in (None, _identity(site)["kind"])
        if same_kind and stored["name"] == site.name and before and not kept:
            cause = (
                "has none of this site's channels; state their former names in [monitor.renamed]"
            )
            raise InputError(self.path, None, f"{cause}, or name a new file")
        if not same_kind or stored["name"] != site.name and 2 * kept <= len(before):
            cause = f'belongs to the site "{stored["name"]}"; name a new file for {site.path}'
            raise InputError(self.path, None, cause)

    def _adopt(self, site: Site, stored: dict[str, Any] | None) -> None:
        """Take the site's channels as they are now, with everything that goes by their names."""
        facts = {"site": _identity(site), "layouts": self._layouts.stored}
        if stored and not self.fact("settings"):
            # All that the first format kept of them.
            channels = [{"name": name, "measures": kind} for name, kind in stored["channels"]]
            facts["settings"] = {"name": stored["name"], "channel": channels, "partial": True}
        names = site.monitor.renamed
        records = [r for r in (self.records() if names else ()) if r.event.channel in names]
        for record in records:
            EventLog().revise(record.event, channel=names[str(record.event.channel)])
        keys = {f"sensor:{old}": f"sensor:{new}" for old, new in names.items()}
        alarms, idle = self.fact("alarms", []), self.fact("out_of_service", {})
        facts["alarms"] = [
            alarm | {"key": keys.get(alarm["key"], alarm["key"])} for alarm in alarms
        ]
        facts["out_of_service"] = {names.get(name, name): note for name, note in idle.items()}
        self.commit(Transaction(facts, records))

    def fact(self, name: str, default: Any = None) -> Any:
        row = self.db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else default

    def state(self, name: str, version: str) -> bytes | None:
        """None if it is missing, damaged or of another version."""
        query = "SELECT data FROM states WHERE name = ? AND version = ?"
        with suppress(sqlite3.DatabaseError):
            return next((row[0] for row in self.db.execute(query, (name, version))), None)
        return None

    def records(self, latest: int | None = None) -> list[Record]:
        """All, or the `latest` and every open one."""
        newest = "id > (SELECT max(id) FROM events) - ?"
        opened = "id IN (SELECT id FROM events WHERE end_s IS NULL)"
        return self._records(f"{newest} OR {opened}", latest or _NEVER_US)

    def record(self, number: int) -> Record | None:
        return next(iter(self._records("id = ?", min(max(number, 0), _NEVER_US))), None)

    def records_during(self, start: float, until: float, latest: int = -1) -> list[Record]:
        """Those that were open at some time in this stretch of the wall clock."""
        during = "raised < ? AND (end_s IS NULL OR raised + end_s - start_s >= ?)"
        chosen = f"id IN (SELECT id FROM events WHERE {during} ORDER BY id DESC LIMIT ?)"
        return self._records(chosen, until, start, latest)

    def _records(self, condition: str, *values: float) -> list[Record]:
        rows = self.db.execute(
            "SELECT id, json, raised, node, id IN (SELECT event FROM captures), closed_as, cause"
            f" FROM events WHERE {condition} ORDER BY id",
            values,
        )
        return [
            Record(number, Event(**json.loads(text)), raised, node, bool(captured), *closing)
            for number, text, raised, node, captured, *closing in rows.fetchall()
        ]

    def boots(self) -> list[Boot]:
        """The most recently heard last."""
        return [Boot(*row) for row in self.db.execute("SELECT * FROM boots ORDER BY heard_s")]

    def alarms(self) -> list[Alarm]:
        return [Alarm(**{"announced": a["priority"]} | a) for a in self.fact("alarms", [])]

    def journal(
        self, latest: int = -1, start: float = -math.inf, until: float = math.inf
    ) -> list[Entry]:
        query = "SELECT * FROM journal WHERE +time BETWEEN ? AND ? ORDER BY id DESC LIMIT ?"
        query = query if start == -math.inf else query.replace("+time", "time")  # by its index
        return [Entry(*row[1:]) for row in self.db.execute(query, (start, until, latest))][::-1]

    def outbox(self) -> list[Message]:
        rows = self.db.execute("SELECT * FROM outbox ORDER BY id")
        return [Message(number, receiver, json.loads(text)) for number, receiver, text in rows]

    def cover(self, start: float = -math.inf, until: float = math.inf) -> list[CoverSpan]:
        query = "SELECT * FROM cover WHERE until >= ? AND start < ? ORDER BY start"
        return [CoverSpan(*row) for row in self.db.execute(query, (start, until))]

    def first_cover(self) -> float | None:
        return self.db.execute("SELECT min(start) FROM cover").fetchone()[0]

    def imbalance(self, start_s: float, end_s: float, step_s: float) -> list[Imbalance]:
        rows = self._thinned("imbalance", start_s, end_s, step_s)
        return [Imbalance(t_us / 1e6, *rest) for t_us, *rest in rows]

    def capture(self, event: int) -> Block | None:
        query = "SELECT layout, t_s, si, quality FROM captures WHERE event = ?"
        row = self.db.execute(query, (min(max(event, 0), _NEVER_US),)).fetchone()
        return self._layouts.block(row[0], np.frombuffer(row[1], "<f8"), *row[2:]) if row else None

    def captures(self, start_s: float, event: int | None = None) -> Iterator[Block]:
        """One event's, or those of all from `start_s`, in order and without their overlaps."""
        query = "SELECT id FROM events WHERE start_s >= ? ORDER BY start_s"
        numbers = [event] if event else [row[0] for row in self.db.execute(query, (start_s,))]
        latest_s = -math.inf
        for block in filter(None, map(self.capture, numbers)):
            if fresh := block.split(latest_s + 1e-6)[1]:
                latest_s = float(fresh.t_s[-1])
                yield fresh

    def samples(self, start_s: float = 0.0, end_s: float = math.inf) -> Iterator[Block]:
        query = "SELECT * FROM samples WHERE t_us BETWEEN ? AND ? ORDER BY t_us LIMIT ?"
        t_us = _us(start_s)
        while rows := self.db.execute(query, (t_us, _us(end_s), _BLOCK_ROWS)).fetchall():
            t_us = rows[-1][0] + 1
            yield self._block(rows)

    def thinned(self, start_s: float, end_s: float, step_s: float) -> Block | None:
        """A row every `step_s` or so."""
        rows = self._thinned("samples", start_s, end_s, step_s)
        return self._block(rows) if rows else None

    def _thinned(self, table: str, start_s: float, end_s: float, step_s: float) -> list[Any]:
        query = f"SELECT * FROM {table} WHERE t_us BETWEEN ? AND ? ORDER BY t_us LIMIT 1"
        rows, t_us, step_us = [], _us(start_s), max(_us(step_s), 1)
        while row := self.db.execute(query, (t_us, _us(end_s))).fetchone():
            rows.append(row)
            t_us = (row[0] // step_us + 1) * step_us
        return rows

    def _block(self, rows: list[Any]) -> Block:
        blocks = []
        for layout, alike in groupby(rows, lambda row: row[3]):
            t_us, si, quality, _ = zip(*alike, strict=True)
            t_s = np.array(t_us) / 1e6
            blocks.append(self._layouts.block(layout, t_s, b"".join(si), b"".join(quality)))
        return Block.join(blocks)

    def commit(self, changes: Transaction) -> None:
        """All or nothing; raises `sqlite3.Error`."""
        self._require_file()
        db, layout = self.db, self._layouts.number
        with db:
            db.execute("BEGIN IMMEDIATE")
            facts = [
                (name, json.dumps(_exact(name, value))) for name, value in changes.facts.items()
            ]
            db.executemany("REPLACE INTO facts VALUES (?, ?)", facts)
            for r in changes.records:
                event = (r.event.start_s, r.event.end_s, r.raised, r.node)
                text = json.dumps(r.event.to_json())
                row = (r.id, *event, text, r.closed_as, r.cause)
                db.execute("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            states = [(name, *stored) for name, stored in changes.states.items()]
            db.executemany("REPLACE INTO states VALUES (?, ?, ?)", states)
            db.executemany(
                "REPLACE INTO boots VALUES (?, ?, ?, ?, ?, ?)", map(astuple, changes.boots)
            )
            db.executemany(
                "INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", changes.entries
            )
            queued = [(m.id, m.receiver, json.dumps(m.body)) for m in changes.queued]
            db.executemany("REPLACE INTO outbox VALUES (?, ?, ?)", queued)
            db.executemany("DELETE FROM outbox WHERE id = ?", [(n,) for n in changes.delivered])
            db.executemany("REPLACE INTO cover VALUES (?, ?, ?, ?)", changes.cover)
            imbalance = [(_us(t_s), *rest) for t_s, *rest in changes.imbalance]
            db.executemany("REPLACE INTO imbalance VALUES (?, ?, ?)", imbalance)
            for number, c in changes.captures.items():
                blobs = (_bytes(c.t_s), _bytes(c.values), c.quality.tobytes(), layout)
                db.execute("REPLACE INTO captures VALUES (?, ?, ?, ?, ?)", (number, *blobs))
            for block in changes.blocks:
                rows = zip(block.t_s.tolist(), block.values, block.quality, strict=True)
                db.executemany(
                    "REPLACE INTO samples VALUES (?, ?, ?, ?)",
                    ((_us(t_s), _bytes(si), marks.tobytes(), layout) for t_s, si, marks in rows),
                )

    def prune(self, before_s: float, kept: Sequence[tuple[float, float]]) -> None:
        """Delete some of the samples before that time, except in these ordered spans."""
        starts = [-1, *(_us(end_s) for _, end_s in kept)]
        ends = [*(_us(start_s) for start_s, _ in kept), _NEVER_US]
        spans = [("samples", *span) for span in zip(starts, ends, strict=True)]
        for table, start, end in [*spans, ("imbalance", -1, _NEVER_US)]:
            ends_us = max(start, self._pruned_after[table]), min(end, _us(before_s))
            try:
                self.db.execute(
                    f"DELETE FROM {table} WHERE t_us IN"
                    f" (SELECT t_us FROM {table} WHERE t_us > ? AND t_us < ? LIMIT ?)",
                    (*ends_us, _BLOCK_ROWS),
                )
            except sqlite3.OperationalError:
                return  # the next commit meets the same trouble, and reports it
            except sqlite3.DatabaseError as error:
                # What lies up to the damage has to stay, but later samples go on expiring.
                self.damage, self._pruned_after[table] = str(error), ends_us[1]


def _identity(site: Site) -> dict[str, Any]:
    kind = next(name for name, table in site if table is site.system)
    return {"name": site.name, "kind": kind, "channels": layout_of(site)}


def _exact(name: str, fact: Any) -> Any:
    """A baseline is compared with that in a state, so it is not rounded."""
    return fact if name in ("baseline", "next_baseline", "corrections") else plain(fact)


def _us(t_s: float) -> int:
    return round(min(max(t_s * 1e6, -_NEVER_US), _NEVER_US))


def _bytes(values: Any) -> bytes:
    return values.astype("<f8").tobytes()
