"""Outputs that stand somewhere in a program's log or files, found by regular expressions."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchdase.errors import InputError
from torchdase.simulators.folders import inside
from torchdase.simulators.outputs import leading_number, read_tail

# Only the end of a longer file is searched.
_MOST_BYTES = 2**28

Patterns = Mapping[str, "str | re.Pattern[str] | Sequence[str]"]


class Pattern(NamedTuple):
    expression: re.Pattern[str]
    file: str | None


def read_patterns(patterns: Patterns | None) -> dict[str, Pattern]:
    if not isinstance(patterns, Mapping | None):
        raise InputError(r"patterns must be a dict by output, such as {'cost': r'cost: (\S+)'}.")
    return {str(name): _read_pattern(name, own) for name, own in (patterns or {}).items()}


def _read_pattern(name: str, given: Any) -> Pattern:
    file, text = given if isinstance(given, tuple | list) and len(given) == 2 else (None, given)
    try:
        expression = text if isinstance(text, re.Pattern) else re.compile(text, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(f"The pattern of {name!r} is no regular expression: {error}.") from None
    if expression.groups == 0:
        raise InputError(
            rf"The pattern of {name!r} needs brackets around the number, as in 'cost = (\S+)'."
        )
    return Pattern(expression, None if file is None else inside(file))


def search(
    patterns: Mapping[str, Pattern], folder: Path, files: Sequence[str]
) -> tuple[dict[str, float], list[str]]:
    """The last match of each, since a log's earlier ones are iterations; and why any is NaN.

    A pattern without a file of its own is tried on each of `files` in turn.
    """
    texts: dict[str, str] = {}

    def matches(pattern: Pattern, file: str) -> list[re.Match[str]]:
        if file not in texts:
            path = folder / file
            whole = read_tail(path, _MOST_BYTES) if path.is_file() else ""
            texts[file] = whole.replace("\r\n", "\n")
        return list(pattern.expression.finditer(texts[file]))

    outputs, faults = dict.fromkeys(patterns, math.nan), []
    for name, pattern in patterns.items():
        places = [pattern.file] if pattern.file else files
        found = next(filter(None, (matches(pattern, file) for file in places)), None)
        text = found and next((own for own in found[-1].groups() if own is not None), "")
        if not (folder / places[0]).is_file():
            faults.append(f"the program did not write {places[0]}")
        elif not isinstance(text, str):
            faults.append(f"the pattern of {name!r} matches nothing in {places[0]}")
        elif (number := leading_number(text.strip())) is None:
            faults.append(f"the pattern of {name!r} gives {text[:40]!r}, which is no number")
        else:
            outputs[name] = number
    return outputs, list(dict.fromkeys(faults))
