"""Answers about a study, kept beside its file for as long as nothing changes.

Importing torch takes seconds, and fitting a model more, so this module imports neither. The file is
only a cache: any fault in it, or in writing it, is taken for its absence.
"""

from __future__ import annotations

import glob
import hashlib
import json
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import torchdase
from torchdase._files.atomic import write_atomically


class Remembered:
    """Make it before an answer is worked out, so that a change meanwhile makes that stale."""

    def __init__(self, path: Path, *options: object) -> None:
        self._file, self._key = None, ""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            database, others = _sources(path)
            unsaved = sorted(database.parent.glob(f"{glob.escape(database.name)}-unsaved-*"))
            # An upgrade may correct an answer without a new version number.
            installed = torchdase.__version__, Path(torchdase.__file__).stat().st_mtime_ns
            digests = [*map(_digest, [database, *others, *unsaved])]
            self._key = repr((installed, options, digests))
            self._file = database.with_name(f".{database.name}.answers.json")

    def _all(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._file.read_bytes()) if self._file else {}
            return dict(stored["answers"]) if stored["key"] == self._key else {}
        return {}

    def get(self, name: str) -> Any:
        return self._all().get(name)

    def keep(self, **answers: Any) -> None:
        if self._file is not None:
            with suppress(OSError, ValueError):
                content = json.dumps({"key": self._key, "answers": self._all() | answers})
                write_atomically(self._file, content.encode())


def _sources(path: Path) -> tuple[Path, list[Path]]:
    """The database, and the other files that answers depend on."""
    if path.suffix.lower() != ".toml":
        return path, []
    settings = tomllib.loads(path.read_text("utf-8-sig"))
    tables = [settings.get("task", {}).get(key) for key in ("table", "measured")]
    database = path.parent / (settings.get("storage") or f"{path.stem}.db")
    return database, [path, *(path.parent / name for name in tables if isinstance(name, str))]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def packed(frame: Any) -> list[Any]:
    """A table as JSON that keeps the types of its cells."""
    return [(name, own.dtype.kind in "if", own.tolist()) for name, own in frame.items()]


def unpacked(columns: list[Any]) -> Any:
    import pandas as pd

    return pd.DataFrame(
        {name: pd.Series(own, dtype=None if numeric else object) for name, numeric, own in columns}
    )
