"""What the daemon remembers between runs, to spare itself work. It can be deleted at any time.

Nothing here raises. While SQLite fails, as on a full disk, the ledger seems empty and forgets.
"""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from ingestd.archive import STATE_FOLDER, Holdings, require_in_place
from ingestd.formats import Source
from ingestd.model import from_json, to_json

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS done (
    folder BLOB, name BLOB, signature INTEGER, owner BLOB, inbox BLOB,
    archive BLOB, key INTEGER, content TEXT, manifest_rows INTEGER, removable INTEGER,
    PRIMARY KEY (folder, name, owner, archive, key)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS done_by_owner ON done (owner);
CREATE INDEX IF NOT EXISTS done_by_archive ON done (archive, key);
CREATE TABLE IF NOT EXISTS held (
    archive BLOB, content TEXT, start_ns INTEGER, is_withdrawn INTEGER,
    PRIMARY KEY (archive, content)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS notes (
    topic TEXT, key BLOB, value BLOB, PRIMARY KEY (topic, key)
) WITHOUT ROWID;
"""
T = TypeVar("T")
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Receipt(NamedTuple):
    """Where a set's content went. `archive` is relative to the archive, or empty for nowhere."""

    archive: str = ""
    key: int = 0
    content: str = ""
    manifest_rows: int = 0
    removable: bool = False


class Done(NamedTuple):
    """One file of the set whose main file is `owner`."""

    source: Source
    owner: str
    inbox: str
    receipt: Receipt


class Ledger:
    """Safe to share between threads. `failure` says why the last write failed, if it did."""

    def __init__(self, root: Path) -> None:
        self._path = root / STATE_FOLDER / "ledger.sqlite"
        self._connection: sqlite3.Connection | None = None
        self._lock, self._thread = threading.Lock(), threading.local()
        self.failure: str | None = None

    def reopen(self) -> None:
        """For when another file may have taken its place."""
        with self._lock:
            self.close()

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None

    def _connect(self) -> sqlite3.Connection:
        if not self._connection:
            require_in_place(self._path)
            self._path.parent.mkdir(exist_ok=True)
            self._connection = sqlite3.connect(self._path, check_same_thread=False)
            self._connection.executescript(_SCHEMA)
        return self._connection

    def _run(self, *statements: tuple[str, Sequence[object]]) -> list[Any]:
        """In one transaction. Returns the last statement's rows."""
        with self._lock:
            for _ in range(2):
                try:
                    with self._connect() as connection:
                        rows = [connection.execute(*each).fetchall() for each in statements]
                except (sqlite3.Error, OSError) as error:
                    self.failure = str(error)
                    self.close()
                    if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _CORRUPT:
                        break
                    for suffix in ("", "-wal", "-shm"):
                        with suppress(OSError):
                            os.unlink(f"{self._path}{suffix}")
                else:
                    if not statements[0][0].startswith("SELECT"):
                        self.failure = None
                    return rows[-1]
            return []

    @contextmanager
    def notes_together(self) -> Iterator[None]:
        """This thread's notes are written at the end of the block, in one transaction."""
        self._thread.notes = notes = list[tuple[str, Sequence[object]]]()
        try:
            yield
        finally:
            del self._thread.notes
            if notes:
                self._run(*notes)

    def signatures_in(self, folder: str) -> dict[str, int]:
        query = "SELECT name, signature FROM done WHERE folder = ?"
        return {os.fsdecode(n): s for n, s in self._run((query, [os.fsencode(folder)]))}

    def is_done(self, sources: Iterable[Source]) -> bool:
        query = "SELECT 1 FROM done WHERE folder = ? AND name = ? AND signature = ? LIMIT 1"
        return all(self._run((query, [*_split(s.path), s.signature])) for s in sources)

    def record(self, members: Sequence[Source], inbox: Path, receipts: Sequence[Receipt]) -> None:
        """The first member is the set's main file."""
        owner = os.fsencode(members[0].path)
        forget = "DELETE FROM done WHERE folder = ? AND name = ? AND (signature != ? OR owner = ?)"
        insert = "INSERT OR REPLACE INTO done VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        rows = [[*_split(member.path), member.signature, owner] for member in members]
        self._run(
            *((forget, row) for row in rows),
            *(
                (insert, [*row, os.fsencode(inbox), os.fsencode(receipt.archive), *receipt[1:]])
                for row in rows
                for receipt in receipts or [Receipt()]
            ),
        )

    def forget_file(self, path: str) -> None:
        self._run(("DELETE FROM done WHERE folder = ? AND name = ?", _split(path)))

    def forget_archive(self, archive: str) -> None:
        query = "DELETE FROM done WHERE owner IN (SELECT owner FROM done WHERE archive = ?)"
        self._run((query, [os.fsencode(archive)]))

    def last_content(self, path: str) -> str | None:
        """What a file held when it was last dealt with. None for a zip file of several sets."""
        rows = self._run(("SELECT DISTINCT content FROM done WHERE owner = ?", [os.fsencode(path)]))
        return rows[0][0] if len(rows) == 1 else None

    def receipts_for(self, archive: str) -> list[tuple[int, str]]:
        """The keys and contents that the ledger expects of a file."""
        return self._run(
            ("SELECT DISTINCT key, content FROM done WHERE archive = ?", [os.fsencode(archive)])
        )

    def redirect(self, archive: str, homes: dict[tuple[int, str], tuple[str, int]]) -> None:
        """These keys and contents have moved to another file and key."""
        query = (
            "UPDATE OR REPLACE done SET archive = ?, key = ?, manifest_rows = 0 "
            "WHERE archive = ? AND key = ? AND content = ?"
        )
        if homes:
            self._run(
                *(
                    (query, [os.fsencode(to), key, os.fsencode(archive), *old])
                    for old, (to, key) in homes.items()
                )
            )

    def archives(self) -> dict[str, int]:
        """Each file that the ledger relies on, and how long its manifest was known to be."""
        query = "SELECT archive, max(manifest_rows) FROM done GROUP BY archive"
        return {os.fsdecode(archive): rows for archive, rows in self._run((query, [])) if archive}

    def held_by(self, archive: str) -> Holdings:
        query = "SELECT content, start_ns, is_withdrawn FROM held WHERE archive = ?"
        rows = self._run((query, [os.fsencode(archive)]))
        return {content: (start_ns, bool(is_withdrawn)) for content, start_ns, is_withdrawn in rows}

    def note_held(self, archive: str, held: Holdings, *, anew: bool) -> None:
        name, insert = os.fsencode(archive), "REPLACE INTO held VALUES (?, ?, ?, ?)"
        forget = [("DELETE FROM held WHERE archive = ?", [name])] if anew else []
        if forget or held:
            self._run(*forget, *((insert, [name, c, *state]) for c, state in held.items()))

    def keep_in_inbox(self, owner: str) -> None:
        self._run(("UPDATE done SET removable = 0 WHERE owner = ?", [os.fsencode(owner)]))

    def removable_folders(self) -> list[str]:
        query = "SELECT DISTINCT folder FROM done WHERE removable"
        return [os.fsdecode(folder) for (folder,) in self._run((query, []))]

    def done_in(self, folder: str) -> list[Done]:
        """Every member of the sets that have one in this folder."""
        query = "SELECT * FROM done WHERE owner IN (SELECT owner FROM done WHERE folder = ?)"
        return self._done(query, os.fsencode(folder))

    def done_for(self, archive: str, key: int) -> list[Done]:
        query = "SELECT * FROM done WHERE archive = ? AND key = ?"
        return self._done(query, os.fsencode(archive), key)

    def _done(self, query: str, *values: object) -> list[Done]:
        return [
            Done(
                Source(os.fsdecode(os.path.join(parent, name)), signature),
                os.fsdecode(owner),
                os.fsdecode(inbox),
                Receipt(os.fsdecode(archive), *rest),
            )
            for parent, name, signature, owner, inbox, archive, *rest in self._run((query, values))
        ]

    def notes(self, topic: str) -> dict[str, bytes]:
        rows = self._run(("SELECT key, value FROM notes WHERE topic = ?", [topic]))
        return {os.fsdecode(key): value for key, value in rows}

    def note(self, topic: str, key: str, value: bytes | None) -> None:
        """Keep a value; with None, drop it."""
        write = self._thread.notes.append if hasattr(self._thread, "notes") else self._run
        if value is None:
            write(("DELETE FROM notes WHERE topic = ? AND key = ?", [topic, os.fsencode(key)]))
        else:
            write(("REPLACE INTO notes VALUES (?, ?, ?)", [topic, os.fsencode(key), value]))


def _split(path: str) -> tuple[bytes, bytes]:
    return os.path.split(os.fsencode(path))


class LedgerTable(MutableMapping[str, T], Generic[T]):
    """A dictionary of records that writes through to the ledger."""

    def __init__(self, ledger: Ledger, topic: str, kind: type[T]) -> None:
        self._ledger, self._topic = ledger, topic
        self._records: dict[str, T] = {}
        for key, value in ledger.notes(topic).items():
            with suppress(ValueError, TypeError):
                self._records[key] = from_json(value, kind)

    def __getitem__(self, key: str) -> T:
        return self._records[key]

    def __setitem__(self, key: str, record: T) -> None:
        self.put(key, record, persist=True)

    def put(self, key: str, record: T, *, persist: bool) -> None:
        self._records[key] = record
        if persist:
            self._ledger.note(self._topic, key, to_json(record))

    def __delitem__(self, key: str) -> None:
        del self._records[key]
        self._ledger.note(self._topic, key, None)

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._records))

    def __len__(self) -> int:
        return len(self._records)
