"""Everything that is public. `python -m tests.public_api` pins it anew."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import typer

import torchdase as td
from torchdase.cli.main import app
from torchdase.results import Result
from torchdase.sensitivity.risk import Estimate

PINNED = Path(__file__).parent / "fixtures" / "public-api.txt"
# Bases, and the kinds of `Prediction` that add nothing for a user.
_INTERNAL = (
    "Result",
    "LatentPrediction",
    "Answer",
    "Shortlist",
    "KrigingPrediction",
    "ShapedPrediction",
    "StudentPrediction",
)


def exported():
    """Each public name with its object, the submodules' last."""
    modules = [name for name in td.__all__ if inspect.ismodule(getattr(td, name))]
    for name in sorted(set(td.__all__) - set(modules)):
        yield f"td.{name}", getattr(td, name)
    for module in modules:
        for name in sorted(getattr(td, module).__all__):
            yield f"td.{module}.{name}", getattr(getattr(td, module), name)


def members(kind):
    """The public methods and properties that this package gives a class, or None for a field."""
    found = {}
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


def signature(item):
    """The public parameters without annotations; nothing for what users do not call or build."""
    if inspect.isclass(item):
        if issubclass(item, Exception) or item in (td.designs.Design, td.problems.Problem):
            return ""
    elif not inspect.isroutine(item) or isinstance(item, cached_property):
        return ""
    given = inspect.signature(item).parameters.values()
    public = [p for p in given if p.name != "self" and not p.name.startswith("_")]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))


def returned():
    """The classes of results, which users get but do not build."""
    known, waiting, found = {id(item) for _, item in exported()}, [Result], {Estimate}
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if id(kind) not in known and kind.__name__ not in _INTERNAL and kind.__name__[0] != "_":
            found.add(kind)
    return ((kind.__name__, kind) for kind in sorted(found, key=lambda kind: kind.__name__))


def public_lines():
    named = [(name, item, signature(item)) for name, item in exported()]
    for name, item, call in [*named, *((*pair, "") for pair in returned())]:
        yield name + call
        for label in members(item) if inspect.isclass(item) else ():
            yield f"{name}.{label}{signature(getattr(item, label, None))}"
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(["torchdase", name, *("|".join(part.opts) for part in command.params)])


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_lines()), "utf-8")
