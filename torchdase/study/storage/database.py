"""A study's SQLite file. docs/file-formats.md describes it."""

from __future__ import annotations

import json
import logging
import sqlite3
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdase._files.atomic import PathLike
from torchdase.errors import StorageError
from torchdase.methods.history import Run
from torchdase.simulators.function import with_elements

logger = logging.getLogger("torchdase")

APPLICATION_ID = int.from_bytes(b"DASE")
VERSION = 2

_FROM_VERSION_1 = (
    "CREATE TABLE replaced (number INTEGER PRIMARY KEY, run TEXT NOT NULL, "
    "checksum INTEGER NOT NULL)",
    f"PRAGMA user_version = {VERSION}",
)
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, revision INTEGER NOT NULL, run TEXT NOT NULL, "
    "checksum INTEGER NOT NULL)",
    "CREATE INDEX runs_by_revision ON runs (revision)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    *_FROM_VERSION_1,
)
_to_json = json.JSONEncoder(separators=(",", ":")).encode
# Seconds to wait for another process's write, which never lasts through a fit or a run.
PATIENCE = 300.0
# SQLite itself waits only this long, because Ctrl-C cannot interrupt it.
_SQLITE_WAIT = 0.1
_SAY_AFTER = 5.0


class BusyError(StorageError):
    """Another program keeps the file locked."""


class Database:
    """Threads may share it."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path).expanduser().absolute()
        self.lock, self.patience = threading.RLock(), PATIENCE
        self.before_waiting: Callable[[], None] | None = None  # for the transaction under way
        self._written: dict[str, Run] = {}  # by their text, to spare parsing them back
        if self.path is not None and not self.path.parent.is_dir():
            raise StorageError(f"Cannot store the study: there is no folder {self.path.parent}.")
        # SQLite takes a file of one byte for an empty database.
        if self.path is not None and self.path.is_file() and self.path.stat().st_size == 1:
            raise StorageError(f"{self.path} is not a torchdase study. It was left untouched.")
        with self._translated():
            self._connection = sqlite3.connect(
                self.path or ":memory:",
                timeout=_SQLITE_WAIT,
                isolation_level=None,
                check_same_thread=False,
            )
            self.close = weakref.finalize(self, self._connection.close)
            # With a rollback journal, a commit outlasts a power cut only with both of these.
            self._execute("PRAGMA synchronous = EXTRA")
            self._execute("PRAGMA fullfsync = ON")
        with self.transaction(write=False):
            exists = self._check()
        if not exists:
            with self.transaction():
                if not self._check():
                    for statement in _SCHEMA:
                        self._connection.execute(statement)

    def _execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        start, said = None, False
        while True:
            try:
                return self._connection.execute(statement, values)
            except sqlite3.OperationalError as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
            if start is None:
                start = time.monotonic()
                if self.before_waiting is not None:
                    self.before_waiting()
            cause = f"Another program is using {self.path}; close it there."
            if (waited := time.monotonic() - start) >= self.patience:
                raise BusyError(f"{cause} What the file held before is intact.")
            if waited > _SAY_AFTER and not said:
                logger.warning("%s Waiting for that.", cause)
                said = True
            time.sleep(0.01)

    def _one(self, query: str) -> Any:
        return self._execute(query).fetchone()[0]

    def _upgrade(self) -> None:
        """As part of the first write, so it happens wholly or not at all, and never for reading."""
        if self.path is not None and self._one("PRAGMA user_version") == 1:
            for statement in _FROM_VERSION_1:
                self._execute(statement)

    def _check(self) -> bool:
        """Whether the file holds a study; False if it holds nothing."""
        identity, version = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
        if not (identity or version or self._one("SELECT count(*) FROM sqlite_master")):
            return False
        if identity != APPLICATION_ID:
            raise StorageError(f"{self.path} is not a torchdase study. It was left untouched.")
        if version not in (1, VERSION):
            raise StorageError(
                f"{self.path} has format version {version}, and this torchdase reads up to "
                f"version {VERSION}. Upgrade torchdase."
            )
        if (verdict := self._one("PRAGMA integrity_check(1)")) != "ok":
            raise self.damaged(verdict)
        return True

    def damaged(self, detail: object) -> StorageError:
        return StorageError(
            f"{self.path} is damaged, or not a torchdase study ({detail}). It was left untouched."
        )

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self.damaged(error) from error
            raise StorageError(
                f"Cannot use {self.path}: {error}. What it held before is intact."
            ) from error

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        with self.lock, self._translated():
            try:
                self._execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield
                self._execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def _decode(self, text: Any, checksum: int) -> Any:
        if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
            raise self.damaged("a checksum does not match")
        return json.loads(text)

    def setting(self, name: str, default: Any = None) -> Any:
        query = "SELECT value, checksum FROM settings WHERE name = ?"
        row = self._execute(query, (name,)).fetchone()
        return default if row is None else self._decode(*row)

    def set(self, name: str, value: Any) -> None:
        self._upgrade()
        self._execute("REPLACE INTO settings VALUES (?, ?, ?)", (name, *_encode(value)))

    def runs_since(self, revision: int) -> tuple[list[Run], int]:
        """The runs that changed after a revision, and the latest revision."""
        query = "SELECT revision, run, checksum FROM runs WHERE revision > ?"
        rows = self._execute(query, (revision,)).fetchall()
        written, self._written = self._written, {}
        runs = [written.get(text) or self._parse(text, checksum) for _, text, checksum in rows]
        return sorted(runs, key=lambda run: run.id), max((row[0] for row in rows), default=revision)

    def _parse(self, text: Any, checksum: int) -> Run:
        return run_of(self._decode(text, checksum))

    def keep_replaced(self, runs: Iterable[Run]) -> None:
        """Runs as they were before a correction."""
        for run in runs:
            self._upgrade()
            self._execute("INSERT INTO replaced VALUES (NULL, ?, ?)", _encode(run._asdict()))

    def replaced(self) -> list[Run]:
        if self._one("PRAGMA user_version") == 1:
            return []
        rows = self._execute("SELECT run, checksum FROM replaced ORDER BY number").fetchall()
        return [self._parse(*row) for row in rows]

    def write(self, runs: Iterable[Run]) -> None:
        revision = self._one("SELECT coalesce(max(revision), 0) + 1 FROM runs")
        rows = []
        for run in runs:
            text, checksum = _encode(run._asdict())
            self._written[text] = run
            rows.append((run.id, revision, text, checksum))
        if rows:
            self._upgrade()
        self._connection.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?)", rows)


class MemoryDatabase(Database):
    """For a study without a file. Its one reader takes the runs as they are, without encoding."""

    def __init__(self) -> None:
        self._uncommitted: dict[int, Run] = {}
        self._unread: dict[int, Run] = {}
        super().__init__(None)

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        with self.lock:
            try:
                with super().transaction(write):
                    yield
                self._unread |= self._uncommitted
            finally:
                self._uncommitted = {}

    def runs_since(self, revision: int) -> tuple[list[Run], int]:
        unread, self._unread = self._unread, {}
        return [unread[number] for number in sorted(unread)], revision

    def write(self, runs: Iterable[Run]) -> None:
        self._uncommitted |= {run.id: run for run in runs}


def run_of(record: dict[str, Any]) -> Run:
    """From JSON, which has lists for tuples."""
    record = record | {name: tuple(record[name]) for name in ("x", "asked") if record.get(name)}
    record["outputs"] = with_elements(record["outputs"])
    return Run(**record)


def _encode(value: Any) -> tuple[str, int]:
    text = _to_json(value)
    return text, zlib.crc32(text.encode())
