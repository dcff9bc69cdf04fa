"""The words by which people and programs say how a run ended."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from typing import Any

OK = {
    *("ok", "okay", "done", "success", "successful", "succeeded", "complete", "completed"),
    *("finished", "converged", "valid", "erfolgreich", "fertig", "i.o.", "terminé", "réussi"),
}
FAILED = {
    *("failed", "fail", "failure", "error", "err", "crash", "crashed", "timeout", "timed out"),
    *("time-out", "aborted", "killed", "diverged", "not converged", "invalid", "nok", "n.i.o."),
    *("cancelled", "canceled", "abandoned", "pruned", "discarded", "out of memory", "oom"),
    *("fehler", "fehlgeschlagen", "abgebrochen", "abbruch", "erreur", "échec", "fallido"),
}
PENDING = {"pending", "running", "queued", "waiting", "todo", "to do", "offen", "en cours"}
_TRUE = {"true", "yes", "wahr", "ja", "vrai", "oui", "verdadero", "sí"}
_FALSE = {"false", "no", "falsch", "nein", "faux", "non", "falso"}

# A column with such a name is a status, whatever it holds.
_NAMES = {"status", "runstatus", "trialstatus", "jobstatus", "statut", "estado", "stato"}
# In these a true value, or else a zero, says that the run succeeded.
_SUCCESS_FLAGS = {"ok", "success", "succeeded", "converged", "valid", "completed"}
_FAILURE_FLAGS = {"failed", "crashed", "error", "aborted"}
_EXIT_CODES = {"exitcode", "returncode", "exitstatus", "errorcode"}


def key(name: str) -> str:
    """A column's name without its case and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def truth(cell: Any) -> bool | None:
    text = str(cell).casefold()
    return True if text in _TRUE else False if text in _FALSE else None


def _by_word(cell: Any) -> str | None:
    """What follows a colon or a bracket is taken for a detail."""
    text = unicodedata.normalize("NFKC", str(cell)).rstrip(".!") or str(cell)
    word = " ".join(re.split("[:(]", text)[0].replace("_", " ").casefold().split())
    return (
        "ok"
        if word in OK
        else "failed"
        if word in FAILED
        else "pending"
        if word in PENDING
        else None
    )


def meanings(name: str, cells: Collection[Any]) -> dict[Any, str | None] | None:
    """For a column's distinct cells: "ok", "failed", "pending", or None if that is unknown.

    It is None itself if the column is no status.
    """
    label, flags = key(name), {cell: truth(cell) for cell in cells}
    if label in _EXIT_CODES and not any(isinstance(cell, str) for cell in cells):
        return {cell: "failed" if cell else "ok" for cell in cells}
    if label in _SUCCESS_FLAGS | _FAILURE_FLAGS | _NAMES and None not in flags.values():
        good = label not in _FAILURE_FLAGS
        return {cell: "ok" if flag == good else "failed" for cell, flag in flags.items()}
    found = {cell: _by_word(cell) for cell in cells}
    known = sum(own is not None for own in found.values())
    return found if label in _NAMES or (known and 2 * known >= len(found)) else None
