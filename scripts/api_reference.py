"""Writes docs/api.md from the docstrings: `python scripts/api_reference.py`."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import torchdase as td
from torchdase.results import Result
from torchdase.sensitivity.risk import Estimate

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API reference

Everything public is on this page; names that are not here may change. `import torchdase as td`.
The page is written from the docstrings by `python scripts/api_reference.py`.
"""
_RESULTS = """Functions return these. Each is immutable and prints as a table. It has `to_frame()`,
and `plot(ax=None)`, which draws on those matplotlib axes or on new ones, and returns them."""
# Bases, and the kinds of `Prediction` that add nothing for a user.
_INTERNAL = (
    "Result",
    "Answer",
    "Shortlist",
    "KrigingPrediction",
    "ShapedPrediction",
    "StudentPrediction",
)


def exported() -> Iterator[tuple[str, Any]]:
    """Each public name with its object, the submodules' last."""
    modules = [name for name in td.__all__ if inspect.ismodule(getattr(td, name))]
    for name in sorted(set(td.__all__) - set(modules)):
        yield f"td.{name}", getattr(td, name)
    for module in modules:
        for name in sorted(getattr(td, module).__all__):
            yield f"td.{module}.{name}", getattr(getattr(td, module), name)


def members(kind: type) -> dict[str, Any]:
    """The public methods and properties that this package gives a class, or None for a field."""
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("torchdase"):
            is_record = dataclasses.is_dataclass(base) or issubclass(base, tuple)
            found |= dict.fromkeys(inspect.get_annotations(base) if is_record else ())
            found |= {
                name: value
                for name, value in vars(base).items()
                if inspect.isroutine(value) or isinstance(value, property | cached_property)
            }
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def signature(item: Any) -> str:
    """The public parameters without annotations; nothing for what users do not call or build."""
    if inspect.isclass(item):
        if issubclass(item, Exception) or item in (td.designs.Design, td.problems.Problem):
            return ""
    elif not inspect.isroutine(item) or isinstance(item, cached_property):
        return ""
    given = inspect.signature(item).parameters.values()
    public = [p for p in given if p.name != "self" and not p.name.startswith("_")]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))


def returned() -> Iterator[tuple[str, type]]:
    """The classes of results, which users get but do not build."""
    known, waiting, found = {id(item) for _, item in exported()}, [Result], {Estimate}
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if id(kind) not in known and kind.__name__ not in _INTERNAL and kind.__name__[0] != "_":
            found.add(kind)
    return ((kind.__name__, kind) for kind in sorted(found, key=lambda kind: kind.__name__))


def _prose(item: Any) -> str:
    """Its own docstring as Markdown, with Args and Attributes as lists."""
    text = inspect.cleandoc(getattr(item, "__func__", item).__doc__ or "")
    text = re.sub(r"^(Args|Attributes|Returns):\n", r"\1:\n\n", text, flags=re.M)
    text = re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4,}(?=\S)", "  ", text, flags=re.M)


def _section(name: str, item: Any, call: str, listed: dict[type, str]) -> Iterator[str]:
    yield f"### {name}"
    yield f"`{name}{call}`" if call else ""
    yield _prose(item)
    if not inspect.isclass(item):
        return
    parent = next((base for base in item.__mro__[1:] if base in listed), Result)
    inherited, plain = members(parent) if issubclass(item, parent) else {}, []
    if parent is not Result:
        yield f"It also has the members of `{listed[parent]}`."
    for label, member in members(item).items():
        head, text = f"`.{label}{signature(getattr(item, label, None))}`", ""
        if member is not None:
            text = _prose(member)
        if label in inherited and (member is inherited[label] or not text):
            continue
        if text:
            yield f"**{head}** {text}"
        elif f"`{label}`" not in _prose(item) and not re.search(rf"\b{label}\b", call):
            plain.append(head)
    if plain:
        yield f"Also: {', '.join(plain)}."


def page() -> str:
    listed = {item: name for name, item in [*exported(), *returned()] if inspect.isclass(item)}
    parts, last = [_INTRODUCTION.strip()], None
    for name, item in exported():
        if (module := name.rpartition(".")[0]) != last:
            parts.append(f"## {(last := module)}")
        parts += _section(name, item, signature(item), listed)
    parts += ["## Results", _RESULTS]
    for name, kind in returned():
        parts += _section(name, kind, "", listed)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
