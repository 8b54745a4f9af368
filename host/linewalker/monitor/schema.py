"""The store's format, and opening a file only once it is known to be a store."""

import sqlite3
import struct
from pathlib import Path

from linewalker.base.errors import InputError

APPLICATION_ID = int.from_bytes(b"LnWk", "big")

# Step n takes a store from format n to format n + 1. A released step is never edited.
MIGRATIONS = [
    """
    CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, start_s REAL NOT NULL, end_s REAL, raised REAL NOT NULL,
        node TEXT, json TEXT NOT NULL);
    CREATE TABLE boots (
        node TEXT NOT NULL, boot_id INTEGER NOT NULL, offset_s REAL NOT NULL, heard_s REAL NOT NULL,
        last_event INTEGER NOT NULL, dropped INTEGER NOT NULL,
        PRIMARY KEY (node, boot_id));
    CREATE TABLE samples (t_us INTEGER PRIMARY KEY, si BLOB NOT NULL, quality BLOB NOT NULL);
    CREATE TABLE captures (
        event INTEGER PRIMARY KEY, t_s BLOB NOT NULL, si BLOB NOT NULL, quality BLOB NOT NULL);
    CREATE TABLE journal (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, t_s REAL NOT NULL,
        alarm TEXT NOT NULL, action TEXT NOT NULL, text TEXT NOT NULL)
    """,
    """
    ALTER TABLE samples ADD COLUMN layout INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE captures ADD COLUMN layout INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE journal ADD COLUMN operator TEXT NOT NULL DEFAULT '';
    ALTER TABLE journal ADD COLUMN comment TEXT NOT NULL DEFAULT '';
    ALTER TABLE journal ADD COLUMN priority TEXT NOT NULL DEFAULT '';
    CREATE INDEX journal_by_time ON journal (time);
    CREATE TABLE outbox (id INTEGER PRIMARY KEY, receiver TEXT NOT NULL, json TEXT NOT NULL);
    CREATE TABLE cover (
        start REAL PRIMARY KEY, until REAL NOT NULL, blind TEXT NOT NULL, smallest_kg_s REAL);
    CREATE TABLE imbalance (t_us INTEGER PRIMARY KEY, kg_s REAL, threshold_kg_s REAL);
    UPDATE facts SET name = 'diagnosed_s' WHERE name = 'judged_s'
    """,
    """
    ALTER TABLE events ADD COLUMN closed_as TEXT NOT NULL DEFAULT '';
    ALTER TABLE events ADD COLUMN cause TEXT NOT NULL DEFAULT '';
    CREATE INDEX events_by_end ON events (end_s);
    CREATE TABLE states (name TEXT PRIMARY KEY, version TEXT NOT NULL, data BLOB NOT NULL);
    CREATE TABLE runs (
        run INTEGER NOT NULL, t_s REAL NOT NULL, lost INTEGER NOT NULL, head TEXT NOT NULL,
        codes BLOB NOT NULL, PRIMARY KEY (run, t_s))
    """,
]
# From format 1 on: what lets a reader, which changes nothing, see a store as one of the next.
VIEWS = [
    """
    CREATE TEMP VIEW samples AS SELECT *, 0 AS layout FROM main.samples;
    CREATE TEMP VIEW captures AS SELECT *, 0 AS layout FROM main.captures;
    CREATE TEMP VIEW journal AS
        SELECT *, '' AS operator, '' AS comment, '' AS priority FROM main.journal;
    CREATE TEMP TABLE outbox (id, receiver, json);
    CREATE TEMP TABLE cover (start, until, blind, smallest_kg_s);
    CREATE TEMP TABLE imbalance (t_us, kg_s, threshold_kg_s)
    """,
    """
    CREATE TEMP VIEW events AS SELECT *, '' AS closed_as, '' AS cause FROM main.events;
    CREATE TEMP TABLE states (name, version, data);
    CREATE TEMP TABLE runs (run, t_s, lost, head, codes)
    """,
]

_MAGIC = b"SQLite format 3\0"
_HEADER = struct.Struct(">16s44xI4xI")


def inspect(path: Path) -> bool:
    """Whether the file holds a store already; refuses all else that is not absent or empty."""
    # By its header, since merely opening another program's database can change it.
    try:
        if path.is_dir() and (first := min(path.glob("*.db"), default=None)):
            raise InputError(path, None, f"is a folder; name one site's store, such as {first}")
        if path.exists() and not path.is_file():
            raise InputError(path, None, "is not a Linewalker store: it is not a plain file")
        with path.open("rb") as file:
            header = file.read(_HEADER.size)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(path, None, f"cannot be read: {error.strerror}") from None
    if header:
        magic, version, application = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        if (magic, application) != (_MAGIC, APPLICATION_ID):
            raise InputError(path, None, "is not a Linewalker store")
        _require_readable(path, version)
    return bool(header)


def _require_readable(path: Path, version: int) -> None:
    if version > len(MIGRATIONS):
        cause = f"this version of Linewalker reads stores up to format {len(MIGRATIONS)}"
        raise InputError(path, None, f"has format {version}; {cause}")


def connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, 1.0, uri=True, isolation_level=None, check_same_thread=False)


def format_of(path: Path, db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    _require_readable(path, version)
    return version


def migrate(db: sqlite3.Connection, version: int) -> None:
    """All the steps or none."""
    if version < len(MIGRATIONS):
        db.executescript(
            f"BEGIN IMMEDIATE; {';'.join(MIGRATIONS[version:])};"
            f"PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {len(MIGRATIONS)}; COMMIT"
        )


def claim(path: Path) -> sqlite3.Connection:
    """Only one monitor may write. The lock lasts until this is closed or its process dies."""
    real = path.resolve()
    lock = sqlite3.connect(
        real.with_name(f"{real.name}.lock"), 1.0, isolation_level=None, check_same_thread=False
    )
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(path, None, "is in use by another monitor") from None
        raise
    return lock
