"""The options and the output that the commands share."""

from __future__ import annotations

import functools
import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Seed = Annotated[int, typer.Option(help="Reproduces the result.")]
Device = Annotated[str, typer.Option(help="cpu, cuda or auto.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write a .csv, .tsv or .xlsx file.")]
Data = Annotated[Path, typer.Argument(help="A table: CSV, TSV, text or xlsx.")]
# The keyword arguments of `read_table`, which `reads_tables` collects from these flags.
Format = dict[str, Any]

_FORMAT: dict[str, tuple[Any, str]] = {
    "encoding": (str, "The code page, such as cp1252."),
    "delimiter": (str, "One character, tab or space."),
    "decimal": (str, "The decimal mark: . or ,"),
    "header_row": (int, "The row with the names, from 1."),
    "columns": (str, "Names, with commas between, if the file has none."),
    "sheet": (str, "The workbook's sheet."),
    "missing": (list[str], "A mark for a missing value, such as -999. Repeat it for several."),
}


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that settle a file's format, and pass them to it as `form`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        form = {name: arguments.pop(name) for name in _FORMAT}
        form["columns"] = form["columns"] and [name.strip() for name in form["columns"].split(",")]
        form["all_rows"] = arguments.pop("all_rows")
        command(form=form, **arguments)

    own = [
        p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != "form"
    ]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(help=text)],
        )
        for name, (kind, text) in _FORMAT.items()
    ]
    keep = typer.Option("--all-rows", help="Keep rows that look like totals or averages.")
    flags.append(flags[0].replace(name="all_rows", default=False, annotation=Annotated[bool, keep]))
    wrapper.__dict__["__signature__"] = inspect.Signature([*own, *flags])
    wrapper.__annotations__ = {p.name: p.annotation for p in [*own, *flags]}
    return wrapper


def note(message: object) -> None:
    typer.echo(message, file=sys.stderr)


def _plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        named = any(value.index.names) or value.index.dtype.kind not in "iu"
        return _plain(
            (
                value.rename_axis([n or "name" for n in value.index.names]).reset_index()
                if named
                else value
            ).to_dict("records")
        )
    if hasattr(value, "to_dict"):
        return _plain(value.to_dict())
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # JSON has no NaN or infinity.
    return None if isinstance(value, float) and not abs(value) < float("inf") else value


def show(as_json: bool, record: Any, *texts: object) -> None:
    typer.echo(json.dumps(_plain(record), indent=2) if as_json else "\n\n".join(map(str, texts)))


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
