"""The SQLite store. Events and how far each node has been read change in one transaction."""

import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import Event, plain
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.monitor import schema
from linewalker.monitor.alarms import Alarm
from linewalker.monitor.layouts import Layouts, layout_of, renamed
from linewalker.monitor.records import Record
from linewalker.monitor.rows import Boot, Changes, CoverSpan, Entry, Imbalance, Message

if TYPE_CHECKING:
    from linewalker.site.file import Site

_BLOCK_ROWS = 5000
_PRUNED_ROWS = 5000  # at a time, so that alarms are not kept waiting
_NEVER_US = 2**62


class Store:
    """For reading, unless `writer`. Given a site, it refuses to be another site's.

    Samples come in the columns of that site, or else of the one that was last monitored.
    """

    def __init__(self, path: Path, site: "Site | None" = None, *, writer: bool = False) -> None:
        self.path = path
        if not schema.inspect(path) and not writer:
            cause = "is empty, and not a Linewalker store" if path.exists() else "does not exist"
            raise InputError(path, None, cause)
        with ExitStack() as stack, self.refusing_damage():
            if writer:
                stack.callback(schema.claim(path).close)
            self._db = schema.connect(path, "rwc" if writer else "ro")
            stack.callback(self._db.close)
            version = schema.format_of(path, self._db)
            stored = self.fact("site") if version else None
            if site and stored:
                self._require_site(site, stored)
            layouts = self.fact("layouts", [stored["channels"]]) if stored else []
            present = layout_of(site) if site else stored["channels"] if stored else []
            self._layouts = Layouts(layouts, present, site.monitor.renamed if site else {})
            if writer:
                schema.migrate(self._db, version)
                if site and (stored, layouts) != (_identity(site), self._layouts.stored):
                    self._adopt(site, stored)
                self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
                stack.callback(self._make_one_file)
            else:
                self._db.executescript(schema.VIEWS.get(version, ""))
                self._db.execute("BEGIN")  # every query sees the same moment
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _make_one_file(self) -> None:
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA journal_mode = DELETE")

    @contextmanager
    def refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(self.path, None, f"cannot be used as a store: {error}") from None
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(self.path, None, f"is damaged: {error}") from None

    def _require_site(self, site: "Site", stored: dict[str, Any]) -> None:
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

    def _adopt(self, site: "Site", stored: dict[str, Any] | None) -> None:
        """Take the site's channels as they are now, with everything that goes by their names."""
        facts = {"site": _identity(site), "layouts": self._layouts.stored}
        if stored and not self.fact("settings"):
            # All that the first format kept of them.
            channels = [{"name": name, "measures": kind} for name, kind in stored["channels"]]
            facts["settings"] = {"name": stored["name"], "channel": channels, "partial": True}
        names = site.monitor.renamed
        records = [record for record in self.records() if record.event.channel in names]
        for record in records:
            EventLog().revise(record.event, channel=names[str(record.event.channel)])
        keys = {f"sensor:{old}": f"sensor:{new}" for old, new in names.items()}
        alarms, idle = self.fact("alarms", []), self.fact("out_of_service", {})
        facts["alarms"] = [
            alarm | {"key": keys.get(alarm["key"], alarm["key"])} for alarm in alarms
        ]
        facts["out_of_service"] = {names.get(name, name): note for name, note in idle.items()}
        self.commit(Changes(facts, records))

    def fact(self, name: str, default: Any = None) -> Any:
        row = self._db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else default

    def records(self, latest: int | None = None) -> list[Record]:
        """All, or the `latest` and every open one."""
        rows = self._db.execute(
            "SELECT id, json, raised, node, id IN (SELECT event FROM captures) FROM events"
            " WHERE end_s IS NULL OR id > (SELECT max(id) FROM events) - ? ORDER BY id",
            (latest or _NEVER_US,),
        )
        return [
            Record(number, Event(**json.loads(text)), raised, node, bool(captured))
            for number, text, raised, node, captured in rows
        ]

    def boots(self) -> list[Boot]:
        """The most recently heard last."""
        return [Boot(*row) for row in self._db.execute("SELECT * FROM boots ORDER BY heard_s")]

    def alarms(self) -> list[Alarm]:
        return [Alarm(**{"announced": a["priority"]} | a) for a in self.fact("alarms", [])]

    def journal(
        self, latest: int = -1, start: float = -math.inf, until: float = math.inf
    ) -> list[Entry]:
        query = "SELECT * FROM journal WHERE +time BETWEEN ? AND ? ORDER BY id DESC LIMIT ?"
        query = query if start == -math.inf else query.replace("+time", "time")  # by its index
        return [Entry(*row[1:]) for row in self._db.execute(query, (start, until, latest))][::-1]

    def outbox(self) -> list[Message]:
        rows = self._db.execute("SELECT * FROM outbox ORDER BY id")
        return [Message(number, receiver, json.loads(text)) for number, receiver, text in rows]

    def cover(self, start: float = -math.inf, until: float = math.inf) -> list[CoverSpan]:
        query = "SELECT * FROM cover WHERE until >= ? AND start < ? ORDER BY start"
        return [CoverSpan(*row) for row in self._db.execute(query, (start, until))]

    def first_cover(self) -> float | None:
        return self._db.execute("SELECT min(start) FROM cover").fetchone()[0]

    def imbalance(self, start_s: float, end_s: float, step_s: float) -> list[Imbalance]:
        rows = self._thinned("imbalance", start_s, end_s, step_s)
        return [Imbalance(t_us / 1e6, *rest) for t_us, *rest in rows]

    def capture(self, event: int) -> Block | None:
        query = "SELECT layout, t_s, si, quality FROM captures WHERE event = ?"
        row = self._db.execute(query, (min(max(event, 0), _NEVER_US),)).fetchone()
        return self._layouts.block(row[0], np.frombuffer(row[1], "<f8"), *row[2:]) if row else None

    def captures(self, start_s: float, event: int | None = None) -> Iterator[Block]:
        """One event's, or those of all from `start_s`, in order and without their overlaps."""
        query = "SELECT id FROM events WHERE start_s >= ? ORDER BY start_s"
        numbers = [event] if event else [row[0] for row in self._db.execute(query, (start_s,))]
        latest_s = -math.inf
        for block in filter(None, map(self.capture, numbers)):
            if fresh := block.split(latest_s + 1e-6)[1]:
                latest_s = float(fresh.t_s[-1])
                yield fresh

    def samples(self, start_s: float = 0.0, end_s: float = math.inf) -> Iterator[Block]:
        query = "SELECT * FROM samples WHERE t_us BETWEEN ? AND ? ORDER BY t_us"
        cursor = self._db.execute(query, (_us(start_s), _us(end_s)))
        while rows := cursor.fetchmany(_BLOCK_ROWS):
            yield self._block(rows)

    def thinned(self, start_s: float, end_s: float, step_s: float) -> Block | None:
        """A row every `step_s` or so."""
        rows = self._thinned("samples", start_s, end_s, step_s)
        return self._block(rows) if rows else None

    def _thinned(self, table: str, start_s: float, end_s: float, step_s: float) -> list[Any]:
        query = f"SELECT * FROM {table} WHERE t_us BETWEEN ? AND ? ORDER BY t_us LIMIT 1"
        rows, t_us, step_us = [], _us(start_s), max(_us(step_s), 1)
        while row := self._db.execute(query, (t_us, _us(end_s))).fetchone():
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

    def commit(self, changes: Changes) -> None:
        """All or nothing; raises `sqlite3.Error`."""
        db, layout = self._db, self._layouts.number
        with db:
            db.execute("BEGIN IMMEDIATE")
            facts = [(name, json.dumps(plain(value))) for name, value in changes.facts.items()]
            db.executemany("REPLACE INTO facts VALUES (?, ?)", facts)
            for r in changes.records:
                event = (r.event.start_s, r.event.end_s, r.raised, r.node)
                text = json.dumps(r.event.to_json())
                db.execute("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)", (r.id, *event, text))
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
            self._db.execute(
                f"DELETE FROM {table} WHERE t_us IN"
                f" (SELECT t_us FROM {table} WHERE t_us > ? AND t_us < ? LIMIT ?)",
                (start, min(end, _us(before_s)), _PRUNED_ROWS),
            )


def _identity(site: "Site") -> dict[str, Any]:
    kind = next(name for name, table in site if table is site.system)
    return {"name": site.name, "kind": kind, "channels": layout_of(site)}


def _us(t_s: float) -> int:
    return round(min(max(t_s * 1e6, -_NEVER_US), _NEVER_US))


def _bytes(values: Any) -> bytes:
    return values.astype("<f8").tobytes()
