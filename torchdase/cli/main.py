"""The entry point, which turns every error into one message."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from torchdase import __version__
from torchdase._native import loader
from torchdase.cli import planning, robustness, series, studies, tables
from torchdase.cli.common import note
from torchdase.errors import FitError, InputError, SimulatorError

app = typer.Typer(
    help="Design and analysis of simulation experiments.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    *(planning.design, tables.fit, tables.predict, tables.sensitivity, robustness.robust),
    *(
        studies.init,
        studies.check,
        studies.run,
        studies.confirm,
        studies.ask,
        studies.tell,
        studies.add,
        studies.discard,
    ),
    *(studies.status, studies.export),
    *(series.steady_state, tables.report, tables.demo),
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torchdase {__version__}\nCPU kernel: {loader.description()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _message(error: Exception) -> str:
    if isinstance(error, InputError | FitError | SimulatorError):
        # A Python simulator's traceback stays in the study's file.
        return str(error).split("\nTraceback")[0]
    if isinstance(error, OSError):
        return f"{error.strerror}: {error.filename}" if error.filename else str(error)
    return f"{type(error).__name__}: {error}. Set TORCHDASE_DEBUG=1 to see where."


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's code page lacks must not hide the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("once", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
        try:
            app(arguments, prog_name="torchdase")
        except Exception as error:
            if os.environ.get("TORCHDASE_DEBUG"):
                raise
            note(f"Error: {_message(error)}")
            sys.exit(1)
