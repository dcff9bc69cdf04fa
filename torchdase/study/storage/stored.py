"""A study's file by itself, without the program or the study file that made it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchdase._files.atomic import PathLike
from torchdase.errors import StorageError
from torchdase.methods.history import History, Run, history_frame, output_label
from torchdase.space.space import Space, restored_space
from torchdase.study.storage.database import Database
from torchdase.study.storage.identity import describe_space, described_space, space_differences
from torchdase.study.storage.ledger import Ledger


def is_database(path: PathLike) -> bool:
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


@dataclass(frozen=True)
class StoredStudy:
    space: Space
    runs: list[Run]
    replaced: list[Run]
    identity: dict[str, Any]

    @classmethod
    def read(cls, path: PathLike) -> StoredStudy:
        """The file is left as it is."""
        if not is_database(path):
            fault = "is not a torchdase study" if Path(path).expanduser().exists() else "is missing"
            raise StorageError(f"{path} {fault}.")
        database = Database(path)
        try:
            with database.transaction(write=False):
                identity, whole = database.setting("identity"), database.setting("space")
                replaced = database.replaced()
            if identity is None:
                raise StorageError(f"{path} holds no study yet.")
            space = restored_space(whole) if whole else described_space(identity["space"])
            return cls(space, Ledger(database, []).shown(), replaced, identity)
        finally:
            database.close()

    def is_of(self, space: Space) -> bool:
        return not space_differences(self.identity["space"], describe_space(space))

    @property
    def history(self) -> pd.DataFrame:
        return history_frame(self.runs, self.space)

    @property
    def outputs(self) -> list[str]:
        """The history's columns of numeric outputs."""
        return [output_label(name, self.space) for name in History(self.runs, []).output_names]

    @property
    def objectives(self) -> list[str]:
        return [output_label(name, self.space) for name in self.identity["objective"] or ()]
