"""Opening a study: its start, and its file."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdase._files.atomic import PathLike
from torchdase._numerics.streams import resolve_seed
from torchdase.errors import (
    InputError,
)
from torchdase.methods.method import Hooks
from torchdase.space.region import Region
from torchdase.space.space import KnownSpace, Space, coding
from torchdase.study.storage import identity
from torchdase.study.storage.database import Database, MemoryDatabase
from torchdase.study.storage.ledger import Ledger


def read_start(start: Any, hooks: Hooks, region: Region) -> np.ndarray:
    if not hooks.optimizes:
        raise InputError(f"start is for optimisers, and {type(hooks.method).__name__} is none.")
    if getattr(hooks.method, "start", None) is not None:
        raise InputError("Give start either to the study or to its method, not to both.")
    return region.read_start(start)


def open_ledger(
    space: Space, storage: PathLike | None, chosen: Space, wanted: dict[str, Any], hooks: Hooks
) -> tuple[Ledger, dict[str, Any]]:
    """The ledger of a new or a stored study, and its identity, which must allow the `wanted`."""
    database = MemoryDatabase() if storage is None else Database(storage)
    columns = [j for j, name in enumerate(space) if name in chosen]
    with database.transaction(write=False):
        stored = database.setting("identity")
    if stored is not None:
        # The runs of another space cannot even be read.
        identity.reconcile(
            stored, wanted | {"objective": None, "maximize": None}, set(), database.path
        )
    ledger = Ledger(database, columns)
    with ledger.editing():
        stored = database.setting("identity")
        first = wanted | {"seed": resolve_seed(wanted["seed"])}
        if wanted["crn"] is None and not hooks.adapts_to_crn:
            first["crn"] = hooks.prefers_crn
        merged = identity.reconcile(stored or first, wanted, ledger.outputs, database.path)
        if stored is None and database.path is not None:
            database.set("space", KnownSpace(coding(space).whole).stored())
        if merged != stored:
            database.set("identity", merged)
    return ledger, merged
