"""Placeholders such as {speed} and {speed:.3f} in a command's arguments and files."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from torchdase.errors import InputError, StudyWarning, listing, warn

_BRACES = re.compile(r"\{([^{}\n]+)\}")


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """The longest name comes first, so that an input a:b is not taken for a with a format."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"\{{({choices})(?::([^{{}}\n]*))?\}}")


def used_names(texts: Iterable[str], names: Collection[str]) -> set[str]:
    pattern = _pattern(names)
    return {match[1] for text in texts for match in pattern.finditer(text)}


def fill(text: str, values: Mapping[str, Any]) -> str:
    """In one pass, so that a value which looks like a placeholder stays as it is."""

    def replacement(match: re.Match[str]) -> str:
        try:
            return format(values[match[1]], match[2] or "")
        except (ValueError, OverflowError, MemoryError) as error:
            raise InputError(f"The command cannot fill in {match[0]}: {error}.") from None

    return _pattern(values).sub(replacement, text)


def check_placeholders(
    texts: Collection[str],
    values: Mapping[str, Any],
    varied: Collection[str],
    files: Mapping[str, str],
) -> None:
    """Before any run, since an input that never reaches the program seems not to matter.

    `files` are the contents of those that the command names, and that are not filled in.
    """
    used, known = used_names(texts, values), _pattern(values)
    others = sorted({own for text in texts for own in _BRACES.findall(known.sub("", text))})
    unused = {name.lower(): name for name in values if name not in used}
    for own in others:
        if near := difflib.get_close_matches(own.split(":")[0].strip().lower(), unused, 1, 0.75):
            raise InputError(
                f"The command has {{{own}}}, which is no input. Did you mean {{{unused[near[0]]}}}?"
            )
    for text in texts:
        fill(text, values)
    missed = [name for name in varied if name not in used]
    if not missed or any("inputs.json" in text for text in (*texts, *files.values())):
        return
    for name in missed:
        word = re.compile(rf"(?<![\w\"']){re.escape(name)}(?![\w\"'])")
        if inside := [own for own in others if word.search(own) and len(own) < 40]:
            raise InputError(
                f"The input {name!r} reaches no placeholder, since {{{inside[0]}}} is left as it "
                f"is. Write {{{name}}} by itself, inside any expression."
            )
    for path, content in files.items():
        if set(missed) <= used_names([content], missed) and not path.endswith((".py", ".sh")):
            raise InputError(
                f"{path} has placeholders for {listing(missed)}, but is not filled in. List it "
                "under templates."
            )
    warn(
        f"No placeholder takes {listing(missed)} to the program. Unless it reads inputs.json, its "
        "results do not depend on that.",
        StudyWarning,
    )
