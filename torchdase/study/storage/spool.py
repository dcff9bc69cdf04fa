"""Results that cannot go into a study's file just now, kept beside it until they can."""

from __future__ import annotations

import glob
import json
import uuid
from collections.abc import Iterable
from pathlib import Path

from torchdase._files.atomic import write_atomically
from torchdase.errors import StorageError
from torchdase.methods.history import Run
from torchdase.study.storage.database import run_of


class Spool:
    """Each process writes its own file, and takes over those that it finds."""

    def __init__(self, database: Path | None) -> None:
        self._database, self._token = database, uuid.uuid4().hex[:8]
        self._files: set[Path] = set()

    def found(self) -> list[Run]:
        if self._database is None:
            return []
        runs: list[Run] = []
        for path in self._database.parent.glob(f"{glob.escape(self._database.name)}-unsaved-*"):
            try:
                runs += map(run_of, json.loads(path.read_bytes()))
            except FileNotFoundError:
                continue
            except (ValueError, TypeError, KeyError) as error:
                raise StorageError(f"{path} is damaged ({error}). Move it away.") from error
            self._files.add(path)
        return runs

    def write(self, runs: Iterable[Run]) -> None:
        if self._database is not None:
            path = self._database.with_name(f"{self._database.name}-unsaved-{self._token}.json")
            write_atomically(path, json.dumps([run._asdict() for run in runs]).encode())
            self._files.add(path)

    def clear(self) -> None:
        while self._files:
            self._files.pop().unlink(missing_ok=True)
