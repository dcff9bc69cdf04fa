"""Telling a mistake in the set-up from a model that fails at some settings.

Only the first is worth stopping for early, since a search must be able to leave a failing region.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

# A failure's details have this line, if it looks like one.
MISTAKE = "This looks like a mistake in the set-up."
CANNOT_START = "Cannot start"

_OF_THE_SET_UP = re.compile(
    r"no such file|not found|(can ?not|can't|could ?n[o']t|unable to) (open|find|read|load)"
    r"|does not exist|permission denied|^usage:|(unknown|unrecogni[sz]ed|invalid) "
    r"(option|argument|command|keyword|parameter)|undefined (parameter|variable|symbol)"
    r"|syntax ?error|ImportError|NameError",
    re.IGNORECASE,
)
_OF_THE_MODEL = re.compile(r"fail|error|diverge|converge|unstable|singular|infeasible", re.I)
_OF_A_FUNCTION = re.compile(
    r"(Import|ModuleNotFound|Name|Syntax|Key)Error: |TypeError: .* (argument|indices)"
)
# So many runs that fail alike confirm it.
_ALIKE = 3


def telling_line(log: str) -> str | None:
    """The first line of a program's log that speaks of its set-up."""
    return next((line.strip() for line in log.splitlines() if _OF_THE_SET_UP.search(line)), None)


def blames_the_model(log: str) -> bool:
    return bool(_OF_THE_MODEL.search(log))


def reason(failure: str) -> str:
    """Without the numbers, which differ between runs."""
    return re.sub(r"[-+.\de]*\d", "0", failure.split("\n")[0])


def runs_to_confirm(failures: Sequence[str]) -> int | None:
    """After how many of these failures a study should stop, if they look like a mistake."""
    if len(set(map(reason, failures))) != 1:
        return None
    if failures[0].startswith(CANNOT_START):
        return 1
    return _ALIKE if MISTAKE in failures[0] or _OF_A_FUNCTION.match(failures[0]) else None
