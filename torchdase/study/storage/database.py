"""A study's SQLite file. docs/file-formats.md describes it."""

from __future__ import annotations

import json
import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdase._files.archive import PathLike
from torchdase.errors import StorageError
from torchdase.methods.history import Run

APPLICATION_ID = int.from_bytes(b"DASE")
VERSION = 1

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, revision INTEGER NOT NULL, run TEXT NOT NULL, "
    "checksum INTEGER NOT NULL)",
    "CREATE INDEX runs_by_revision ON runs (revision)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_to_json = json.JSONEncoder(separators=(",", ":")).encode
# Seconds to wait for another process's write, which never lasts through a fit or a run.
_PATIENCE = 300.0


class Database:
    """Threads may share it."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path).expanduser().absolute()
        self.lock = threading.RLock()
        self._written: dict[str, Run] = {}  # by their text, to spare parsing them back
        if self.path is not None and not self.path.parent.is_dir():
            raise StorageError(f"Cannot store the study: there is no folder {self.path.parent}.")
        # SQLite takes a file of one byte for an empty database.
        if self.path is not None and self.path.is_file() and self.path.stat().st_size == 1:
            raise StorageError(f"{self.path} is not a torchdase study. It was left untouched.")
        with self._translated():
            self._connection = sqlite3.connect(
                self.path or ":memory:", _PATIENCE, isolation_level=None, check_same_thread=False
            )
            self.close = weakref.finalize(self, self._connection.close)
            self._connection.execute("PRAGMA synchronous = FULL")
        with self.transaction(write=False):
            exists = self._check()
        if not exists:
            with self.transaction():
                if not self._check():
                    for statement in _SCHEMA:
                        self._connection.execute(statement)

    def _one(self, query: str) -> Any:
        return self._connection.execute(query).fetchone()[0]

    def _check(self) -> bool:
        """Whether the file holds a study; False if it holds nothing."""
        identity, version = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
        if not (identity or version or self._one("SELECT count(*) FROM sqlite_master")):
            return False
        if identity != APPLICATION_ID:
            raise StorageError(f"{self.path} is not a torchdase study. It was left untouched.")
        if version != VERSION:
            raise StorageError(
                f"{self.path} has format version {version}, and this torchdase reads version "
                f"{VERSION}. Upgrade torchdase."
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
                self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def _decode(self, text: Any, checksum: int) -> Any:
        if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
            raise self.damaged("a checksum does not match")
        return json.loads(text)

    def setting(self, name: str, default: Any = None) -> Any:
        query = "SELECT value, checksum FROM settings WHERE name = ?"
        row = self._connection.execute(query, (name,)).fetchone()
        return default if row is None else self._decode(*row)

    def set(self, name: str, value: Any) -> None:
        self._connection.execute("REPLACE INTO settings VALUES (?, ?, ?)", (name, *_encode(value)))

    def runs_since(self, revision: int) -> tuple[list[Run], int]:
        """The runs that changed after a revision, and the latest revision."""
        query = "SELECT revision, run, checksum FROM runs WHERE revision > ?"
        rows = self._connection.execute(query, (revision,)).fetchall()
        written, self._written = self._written, {}
        runs = [written.get(text) or self._parse(text, checksum) for _, text, checksum in rows]
        return sorted(runs, key=lambda run: run.id), max((row[0] for row in rows), default=revision)

    def _parse(self, text: Any, checksum: int) -> Run:
        record = self._decode(text, checksum)
        return Run(**record | {"x": tuple(record["x"])})

    def write(self, runs: Iterable[Run]) -> None:
        revision = self._one("SELECT coalesce(max(revision), 0) + 1 FROM runs")
        rows = []
        for run in runs:
            text, checksum = _encode(run._asdict())
            self._written[text] = run
            rows.append((run.id, revision, text, checksum))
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


def _encode(value: Any) -> tuple[str, int]:
    text = _to_json(value)
    return text, zlib.crc32(text.encode())
