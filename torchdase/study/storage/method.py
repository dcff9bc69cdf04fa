"""What a study's file remembers of its method.

Any method may go on with any stored runs. But only one that knows the levels of fidelity can read
a study that has them: to another, a coarse run that reads low would be the best.
"""

from __future__ import annotations

from pathlib import Path

from torchdase._files.atomic import PathLike
from torchdase.errors import InputError
from torchdase.methods.method import Method
from torchdase.methods.search.ego import EGO
from torchdase.methods.search.runs.levels import Levels
from torchdase.space.space import Space
from torchdase.study.storage.database import Database
from torchdase.study.storage.ledger import Ledger


def remember_fidelity(ledger: Ledger, method: Method, space: Space) -> None:
    """Store the input that sets the fidelity, and its costs in the order of its levels."""
    if (name := getattr(method, "fidelity", None)) is None:
        return
    levels = Levels.read(space, name, getattr(method, "costs", None))
    options = {"fidelity": name, "costs": levels.costs[levels.places.argsort()].tolist()}
    if ledger.setting("fidelity") != options:
        ledger.set("fidelity", options)


def default_method(storage: PathLike | None) -> EGO:
    """The method of a study that was given none."""
    if storage is None or not Path(storage).is_file():
        return EGO()
    database = Database(storage)
    try:
        with database.transaction(write=False):
            options, step = database.setting("fidelity"), database.setting("step")
            has_searched = any(run.purpose == "search" for run in database.runs_since(0)[0])
    finally:
        database.close()
    # Older files do not name the fidelity. Of EGO's searches, only that one left no state.
    if options is None and has_searched and step[1:] == ["EGO", {}]:
        raise InputError(
            f"{storage} holds a search with several fidelities. Open it with the same "
            "method=td.EGO(fidelity=..., costs=...)."
        )
    return EGO(**options or {})
