"""The options and the output that the commands share."""

from __future__ import annotations

import functools
import inspect
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from torchdase.errors import FitWarning, InputError

Seed = Annotated[int, typer.Option(help="Reproduces the result.")]
Device = Annotated[str, typer.Option(help="cpu, cuda or auto.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write a .csv, .tsv or .xlsx file.")]
Data = Annotated[Path, typer.Argument(help="A table: CSV, TSV, text or xlsx.")]
Outputs = Annotated[
    list[str] | None,
    typer.Option("--output", help="The output's column. Repeat it, or use a star."),
]
Inputs = Annotated[
    list[str] | None,
    typer.Option(help="The inputs' columns, with commas between; by default all others."),
]
Model = Annotated[
    str, typer.Option(help="auto, kriging, stochastic, polynomial, cokriging or curve.")
]
Runs = Annotated[Path, typer.Argument(help="A table of runs, or a study's .toml or .db file.")]
StudyOption = Annotated[
    Path | None, typer.Option("--study", help="Take the table's inputs from this study's space.")
]
Even = Annotated[
    bool,
    typer.Option(
        "--even", help="Vary a table's inputs evenly over their range, whatever its rows."
    ),
]
Degree = Annotated[int, typer.Option(help="Of a polynomial.")]
# The keyword arguments of `read_table`, which `reads_tables` collects from these flags.
Format = dict[str, Any]

# By name: a flag's type and its help.
Flags = dict[str, tuple[Any, str]]


def with_flags(name: str, flags: Flags) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags, and pass it those that were used as one dict, `name`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {key: arguments.pop(key) for key in flags}
            used = {key: own for key, own in given.items() if own is not None and own is not False}
            command(**arguments, **{name: used})

        parameters = inspect.signature(command, eval_str=True).parameters.values()
        own = [p for p in parameters if p.name != name]
        for key, (kind, text) in flags.items():
            option = typer.Option(f"--{key.replace('_', '-')}", help=text)
            annotation = Annotated[bool if kind is bool else kind | None, option]  # type: ignore[valid-type]
            default = False if kind is bool else None
            own.append(
                inspect.Parameter(
                    key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )
        wrapper.__dict__["__signature__"] = inspect.Signature(own)
        wrapper.__annotations__ = {p.name: p.annotation for p in own}
        return wrapper

    return decorate


_FORMAT: Flags = {
    "encoding": (str, "The code page, such as cp1252."),
    "delimiter": (str, "One character, tab or space."),
    "decimal": (str, "The decimal mark: . or ,"),
    "header_row": (int, "The row with the names, from 1."),
    "columns": (str, "Names, with commas between, if the file has none."),
    "sheet": (str, "The workbook's sheet."),
    "missing": (list[str], "A mark for a missing value, such as -999. Repeat it for several."),
    "all_rows": (bool, "Keep rows that look like totals or averages."),
}


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that settle a file's format, and pass them to it as `form`."""

    @functools.wraps(command)
    def wrapper(form: Format, **arguments: Any) -> None:
        if "columns" in form:
            form["columns"] = [name.strip() for name in form["columns"].split(",")]
        command(form=form, **arguments)

    return with_flags("form", _FORMAT)(wrapper)


def html_path(path: Path) -> Path:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} must end in .html.")
    return path


def space_file(export: Path) -> Path:
    """A table has no place for scales and distributions that other programs would not trip over."""
    return export.with_name(f"{export.stem}.space.json")


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """The doubts about a fit that are shown meanwhile."""
    shown, said = warnings.showwarning, []

    def noting(message: Any, category: Any, *others: Any, **options: Any) -> None:
        if issubclass(category, FitWarning):
            said.append(str(message))
        shown(message, category, *others, **options)

    warnings.showwarning = noting
    try:
        yield said
    finally:
        warnings.showwarning = shown


def note(message: object) -> None:
    typer.echo(message, file=sys.stderr)


def plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        named = any(value.index.names) or value.index.dtype.kind not in "iu"
        return plain(
            (
                value.rename_axis([n or "name" for n in value.index.names]).reset_index()
                if named
                else value
            ).to_dict("records")
        )
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    # JSON has no NaN or infinity.
    return None if isinstance(value, float) and not abs(value) < float("inf") else value


def show(as_json: bool, record: Any, *texts: object) -> None:
    typer.echo(json.dumps(plain(record), indent=2) if as_json else "\n\n".join(map(str, texts)))


def show_table(frame: Any, out: Path | None, as_json: bool) -> None:
    """To a file, or else to standard output: as JSON, or as CSV if that is not a terminal."""
    from torchdase._files.tables.writing import as_csv, write_table

    if out is not None:
        write_table(frame, out)
        note(f"Wrote {len(frame)} rows to {out}.")
    if as_json or out is None:
        show(
            as_json,
            frame,
            frame.to_string(index=False) if sys.stdout.isatty() else as_csv(frame).rstrip("\n"),
        )
