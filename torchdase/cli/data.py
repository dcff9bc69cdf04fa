"""From files and flags to the library's tables, spaces and models."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdase import designs
from torchdase._files.reading import read_table, with_names
from torchdase.cli.common import Format, note
from torchdase.errors import InputError, check_choice, listing
from torchdase.kriging.model import Kriging
from torchdase.kriging.stochastic import StochasticKriging, kriging_for
from torchdase.metamodel.observations import read_rows
from torchdase.methods.history import BOOKKEEPING
from torchdase.regression.model import Polynomial
from torchdase.space.inputs import Categorical, Input, Integer, Real
from torchdase.space.space import Space, SpaceLike, coding

_LABELS = {"run", "id", "index", "seed", "rep", *BOOKKEEPING}
DESIGNS = (
    "latin_hypercube",
    "sobol",
    "full_factorial",
    "fractional_factorial",
    "plackett_burman",
    "central_composite",
    "box_behnken",
    "rechtschaffner",
    "orthogonal_array",
)


def split(values: Sequence[str] | None) -> list[str]:
    return [name.strip() for value in values or () for name in value.split(",")]


def parse_input(text: str) -> tuple[str, Input]:
    """name=low:high, with :int or :log after it, or name=a,b,c for levels."""
    name, equals, rest = text.partition("=")
    parts = rest.split(":")
    if equals and len(parts) == 1 and "," in rest:
        return name, Categorical(split([rest]))
    try:
        low, high = map(float, parts[:2])
        if set(parts[2:]) <= {"int", "log"}:
            return name, (Integer if "int" in parts else Real)(low, high, log="log" in parts)  # type: ignore[arg-type]
    except InputError:
        raise
    except ValueError:
        pass
    raise InputError(
        f"An input must look like speed=0.5:2, servers=1:9:int or rule=fifo,spt, not {text!r}."
    )


def make_design(
    kind: str,
    space: SpaceLike,
    runs: int | None,
    levels: int | None,
    resolution: int | None,
    seed: int,
) -> designs.Design:
    kind = kind.replace("-", "_")
    check_choice("The design", kind, DESIGNS)
    given = {
        name: value
        for name, value in {"runs": runs, "levels": levels, "resolution": resolution}.items()
        if value is not None
    }
    takes = {
        "latin_hypercube": ["runs"],
        "sobol": ["runs"],
        "fractional_factorial": ["runs", "resolution"],
        "full_factorial": ["levels"],
        "orthogonal_array": ["levels"],
    }
    if extra := set(given) - set(takes.get(kind, ())):
        raise InputError(f"A {kind} design takes no {listing(sorted(extra))}.")
    if kind == "sobol":
        return designs.sobol(space, runs or 10 * len(space), seed=seed)
    if kind == "latin_hypercube":
        n = 10 * len(space) if runs is None else runs
        plain = n > 1000 or coding(Space(space)).dependent
        return designs.latin_hypercube(space, n, criterion=None if plain else "maximin", seed=seed)
    if kind == "fractional_factorial":
        return designs.fractional_factorial(space, n=runs, resolution=resolution)
    return getattr(designs, kind)(space, **given)


def named(frame: pd.DataFrame, names: Sequence[str], path: Path) -> pd.DataFrame:
    """The table with those columns in any letter case, and with no empty cell in them."""
    frame = with_names(frame, names)
    for name in names:
        check_choice(f"A column of {path}", name, list(frame))
    for name in names:
        column = frame[name]
        bad = ~np.isfinite(column) if pd.api.types.is_numeric_dtype(column) else column.isna()
        if bad.any():
            row = frame.attrs["rows"][column.index[bad][0]]
            raise InputError(
                f"Row {row}, column {name!r} of {path} has no finite value. Fill or delete that "
                "row."
            )
    return frame


def read_runs(
    path: Path, form: Format, outputs: list[str], inputs: list[str]
) -> tuple[pd.DataFrame, Any, Any]:
    """X, y and any streams. Without a list of inputs, they are all columns that are no label."""
    return split_runs(read_table(path, **form), path, outputs, inputs)


def split_runs(
    frame: pd.DataFrame, path: Path, outputs: list[str], inputs: list[str]
) -> tuple[pd.DataFrame, Any, Any]:
    frame = with_names(frame, [*outputs, *inputs, "status", "stream"])
    if (
        "status" in frame
        and set(frame["status"]) <= {"ok", "failed", "pending"}
        and (frame["status"] != "ok").any()
    ):
        note(f"Left out {(frame['status'] != 'ok').sum()} runs that failed or are pending.")
        frame = frame[frame["status"] == "ok"]
    if not outputs:
        raise InputError(f"Name the output with --output; the columns are {listing(frame, 30)}.")
    others = [name for name in frame if name not in outputs]
    if not inputs:
        # Text that differs in every row labels the runs.
        labels = {
            n for n in others if not pd.api.types.is_numeric_dtype(frame[n]) and frame[n].is_unique
        }
        inputs = [name for name in others if name.casefold() not in _LABELS and name not in labels]
    if not inputs or set(inputs) & set(outputs):
        raise InputError(
            "There must be at least one input, and no column can be both input and output."
        )
    frame = named(frame, [*inputs, *outputs], path)
    for name in outputs:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            raise InputError(
                f"The output {name!r} is text, such as {frame[name].iloc[0]!r} in row "
                f"{frame.attrs['rows'][frame.index[0]]}."
            )
    streams = (
        frame["stream"]
        if "stream" in others and "stream" not in inputs and frame["stream"].dtype.kind == "i"
        else None
    )
    return frame[inputs], frame[outputs].squeeze(axis=1), streams


def fit_model(
    X: pd.DataFrame, y: Any, streams: Any, kind: str, degree: int, seed: int, device: str
) -> Any:
    check_choice("--model", kind, ["auto", "kriging", "stochastic", "polynomial"])
    if kind == "polynomial":
        return Polynomial(X, y, degree, streams=streams, device=device).fit(seed)
    if kind == "stochastic":
        return StochasticKriging(X, y, streams=streams, device=device).fit(seed)
    if kind == "kriging":
        return Kriging(X, y, device=device).fit(seed)
    return kriging_for(read_rows(X, y, None, device).with_streams(streams)).fit(seed)


def has_only(path: Path, columns: Iterable[str]) -> bool:
    """Whether the file is a table with no other columns than these."""
    try:
        return set(read_table(path).columns) <= set(columns)
    except InputError:
        return False
