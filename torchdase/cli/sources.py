"""Where a command gets its runs: a table, a study, or a study's export."""

from __future__ import annotations

import fnmatch
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase._files.tables import roles
from torchdase._files.tables.reading import load_table
from torchdase._files.tables.table import Table, matched
from torchdase._files.tables.values import Expected, folded
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.cli.common import Format, note, space_file
from torchdase.errors import InputError, listing
from torchdase.space.observed import range_of
from torchdase.space.space import KnownSpace, Space, assumption_of, coding, restored_space
from torchdase.study.storage.stored import StoredStudy, is_database


class Origin(NamedTuple):
    """What a study says of its runs."""

    path: Path
    space: Space
    outputs: list[str]  # its objectives, or else all
    units: Mapping[str, str] = {}


class Source(NamedTuple):
    runs: roles.Runs
    space: Space | None
    record: dict[str, Any]  # what was used and what was not, for JSON
    history: Any  # all of a study's runs, or None


def is_study(path: Path) -> bool:
    return path.suffix.lower() == ".toml" or is_database(path)


def stored_study(path: Path) -> tuple[StoredStudy, Origin]:
    """From a study's .toml file or its database."""
    from torchdase.cli.study_file import StudyFile

    file = StudyFile(path) if path.suffix.lower() == ".toml" else None
    if file is not None and not file.storage.exists():
        raise InputError(f"{path} has no runs yet. Start with run or ask.")
    stored = StoredStudy.read(path if file is None else file.storage)
    # The file's distributions are exact, where it still describes these runs.
    space = file.space if file and stored.is_of(file.space) else stored.space
    return stored, Origin(
        path, space, stored.objectives or stored.outputs, file.units if file else {}
    )


def origin_record(origin: Origin) -> dict[str, Any]:
    return {"space": KnownSpace(origin.space).stored(), "outputs": origin.outputs} | (
        {"units": origin.units} if origin.units else {}
    )


def _origins(export: Path, table: Table) -> Iterator[Origin]:
    """The file beside it, and then any study in its folder that has these very runs."""
    names = [name for name in table.frame if name != "run"]
    if (path := space_file(export)).is_file():
        try:
            record = json.loads(path.read_bytes())
            origin = Origin(
                path, restored_space(record["space"]), record["outputs"], record.get("units", {})
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Export again, or delete it.") from error
        if names[: len(origin.space)] == list(origin.space):
            yield origin
    for path in sorted(export.parent.glob("*.db")) if "run" in table.frame else ():
        with suppress(InputError):
            stored, origin = stored_study(path)
            own = stored.history.reindex(table.frame["run"])
            numeric = [name for name in own.select_dtypes("number") if name in origin.space]
            if (
                names[: len(origin.space)] == list(origin.space)
                and all(table.frame[name].dtype.kind in "if" for name in numeric)
                and np.allclose(own[numeric], table.frame[numeric], rtol=1e-5, atol=0)
            ):
                yield origin


def split(values: Sequence[str] | None, known: Collection[str] = ()) -> list[str]:
    """At commas, but for those inside a name that is `known`."""
    names, found = set(map(folded, known)), []
    for value in values or ():
        parts = value.split(",")
        while parts:
            starts = (",".join(parts[:size]) for size in range(len(parts), 0, -1))
            whole = next((own for own in starts if folded(own) in names), parts[0])
            found.append(whole.strip())
            parts = parts[whole.count(",") + 1 :]
    return found


def _with_stars(outputs: list[str], columns: list[str]) -> list[str]:
    """A name with a star, such as 't*', stands for all the columns that match it."""
    found = (
        fnmatch.filter(columns, own) if "*" in own and own not in columns else [] for own in outputs
    )
    return [name for own, matches in zip(outputs, found, strict=True) for name in matches or [own]]


def with_even_space(source: Source) -> Source:
    """The same runs, with their range declared as their space."""
    if source.space is not None and assumption_of(source.space) is None:
        raise InputError("--even is for runs without a space, and these have one.")
    inputs = Inputs.infer(source.runs.X, CPU)
    return source._replace(space=even_space(inputs, inputs.read(source.runs.X, CPU)))


def even_space(inputs: Inputs, X: Tensor) -> Space:
    """The runs' range as a space that the user declared, so that nothing more is assumed."""
    return Space(range_of(inputs, to_numpy(X)))


def read_source(
    path: Path,
    form: Format,
    outputs: Sequence[str] | None,
    inputs: Sequence[str] | None,
    study: Path | None,
    uncertain: Sequence[str] | None = None,
    limited: Sequence[str] | None = None,
) -> Source:
    """And say what was left out. With `limited` outputs, those follow a single one to optimise."""
    from torchdase.study.tables import space_of_search

    outputs = list(outputs or ())
    origin: Origin | None = None
    if is_study(path):
        stored, origin = stored_study(path)
        table = Table.of_frame(stored.history, str(path), dict.fromkeys(outputs))
    else:
        table = load_table(path, dict.fromkeys([*outputs, "stream"]), **form)
        if study is not None:
            origin = stored_study(study)[1]
        elif roles.is_history(list(table.frame)):
            origin = next(_origins(path, table), None)
            note(
                f"The inputs' scales and distributions are from {origin.path}."
                if origin
                else f"{path} is a study's export. For its scales and distributions, give --study."
            )
    outputs = _with_stars(outputs, list(table.frame))
    names, among = (split(own, list(table.frame)) for own in (inputs, uncertain))
    expected: dict[str, Expected | None] = dict.fromkeys([*outputs, *names, *among, "stream"])
    space = origin and origin.space
    if origin is not None:
        outputs = outputs or origin.outputs
        expected |= {**dict.fromkeys(outputs), **coding(origin.space).expected}
        names = matched(names, origin.space) or list(coding(origin.space).varied)
        among = matched(among, origin.space)
        own = coding(origin.space)
        if set(names) != set(own.varied):
            inside = set(names) <= set(own.varied)
            pairs = {p: r for p, r in own.correlated_pairs.items() if set(p) <= set(names)}
            items = {name: own.varied[name] for name in names if inside}
            space = Space(items, correlation=pairs or None) if inside else None
    if limited is not None and outputs:
        free = [name for name in outputs if name not in limited] or outputs
        outputs = list(dict.fromkeys([*free, *limited])) if len(free) == 1 else []
        expected = dict.fromkeys(outputs) | expected
    if table.is_file and (origin or not set(expected) - {"stream"} <= set(table.frame)):
        table = load_table(path, expected, **form)
    if not outputs:
        raise InputError(
            f"Name the output with --output; the columns are {listing(table.frame, 30)}."
        )
    table.units = {**(origin.units if origin else {}), **table.units}
    runs = roles.read_runs(table, outputs, names, among)
    for line in filter(None, [*runs.notes, runs.on_columns, *runs.doubts]):
        note(line)
    units = runs.X.attrs.get("units", {}) | runs.y.attrs.get("units", {})
    record = {"units": units, "left_out": runs.left_out, "notes": runs.notes}
    space = space_of_search(table.frame, runs) if space is None else space
    return Source(runs, space, record, stored.history if is_study(path) else None)
