"""From flags and study files to designs."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchdase import designs
from torchdase._files.tables.reading import load_table
from torchdase.errors import InputError, check_choice, listing
from torchdase.space.inputs import Categorical, Fixed, Integer, Ordinal, Real
from torchdase.space.space import SpaceLike, as_space, coding

DESIGNS = (
    "latin_hypercube",
    "sobol",
    "tail_covering",
    "full_factorial",
    "fractional_factorial",
    "plackett_burman",
    "central_composite",
    "box_behnken",
    "rechtschaffner",
    "orthogonal_array",
    "definitive_screening",
    "optimal",
)


def _level(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip()


def parse_input(text: str) -> tuple[str, Any]:
    """name=low:high with :int, :log or :step=s after it; name=a,b,c with :ordered; name=a:fixed."""
    name, equals, rest = text.partition("=")
    first, *others = rest.split(":")
    if equals and not others and "," in rest:
        return name, Categorical([level.strip() for level in rest.split(",")])
    if equals and others == ["ordered"]:
        return name, Ordinal([*map(_level, first.split(","))])
    if equals and others == ["fixed"]:
        return name, Fixed(_level(first))
    try:
        flags = dict(part.partition("=")[::2] for part in others[1:])
        low, high, log = float(first), float(others[0]), "log" in flags
        if "int" in flags and set(flags) <= {"int", "log"}:
            return name, Integer(low, high, log=log)  # type: ignore[arg-type]
        if set(flags) <= {"log", "step"}:
            step = float(flags["step"]) if "step" in flags else None
            return name, Real(low, high, log=log, step=step)
    except InputError:
        raise
    except (ValueError, IndexError):
        pass
    raise InputError(
        "An input must look like speed=0.5:2, servers=1:9:int, gap=0:5:step=0.25, rule=fifo,spt, "
        f"size=16,32,64:ordered or load=2:fixed, not {text!r}."
    )


def make_design(kind: str, space: SpaceLike, seed: int, **options: Any) -> designs.Design:
    kind, space = kind.replace("-", "_"), as_space(space)
    check_choice("The design", kind, DESIGNS)
    given = {name: value for name, value in options.items() if value is not None}
    runs = given.get("runs")
    takes = {
        "latin_hypercube": ["runs"],
        "sobol": ["runs"],
        "tail_covering": ["runs"],
        "fractional_factorial": ["runs", "resolution"],
        "full_factorial": ["levels"],
        "orthogonal_array": ["levels"],
        "definitive_screening": ["runs"],
        "optimal": ["runs", "degree", "terms", "criterion", "constraints", "augment"],
    }
    if extra := set(given) - set(takes.get(kind, ())):
        raise InputError(f"A {kind} design takes no {listing(sorted(extra))}.")
    if kind == "sobol":
        return designs.sobol(space, runs or 10 * len(space), seed=seed)
    if kind == "tail_covering":
        return designs.tail_covering(space, 20 * len(space) if runs is None else runs, seed=seed)
    if kind == "latin_hypercube":
        n = 10 * len(space) if runs is None else runs
        plain = n > 1000 or coding(space).dependent
        return designs.latin_hypercube(space, n, criterion=None if plain else "maximin", seed=seed)
    if kind == "fractional_factorial":
        return designs.fractional_factorial(space, n=runs, resolution=given.get("resolution"))
    if kind == "definitive_screening":
        return designs.definitive_screening(
            space, extra_runs=max(0, (runs or 0) - 2 * len(space) - 1)
        )
    if kind == "optimal":
        if runs is None:
            raise InputError("An optimal design needs its number of runs.")
        limits = given.pop("constraints", None)
        return designs.optimal(
            space, given.pop("runs"), input_constraints=limits, seed=seed, **given
        )
    return getattr(designs, kind)(space, **given)


def has_only(path: Path, columns: Iterable[str]) -> bool:
    """Whether the file is a table with no other columns than these."""
    try:
        return set(load_table(path, {}).frame) <= set(columns)
    except InputError:
        return False
