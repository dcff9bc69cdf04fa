"""The command for one long run."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import torchdase as td
from torchdase.cli.common import Data, Format, Json, note, reads_tables, show
from torchdase.errors import InputError, listing

# The attributes of the result that go into the JSON.
_RECORDED = ("mean", "warm_up", "effective_size", "too_short", "verdict", "notes")


@reads_tables
def steady_state(
    data: Data,
    output: Annotated[
        list[str] | None,
        typer.Option("--output", help="The series' column. Repeat it for several replications."),
    ] = None,
    replication: Annotated[
        str | None, typer.Option(help="A column that says which replication each row is of.")
    ] = None,
    quantile: Annotated[list[float] | None, typer.Option(help="Also estimate this one.")] = None,
    level: Annotated[float, typer.Option(help="Of the intervals.")] = 0.9,
    warm_up: Annotated[int | None, typer.Option(help="By default it is found.")] = None,
    picture: Annotated[Path | None, typer.Option(help="Draw the run in this file.")] = None,
    *,
    form: Format,
    as_json: Json = False,
) -> None:
    """Find a long run's warm-up, and its long-run mean with an interval."""
    import pandas as pd
    from matplotlib.figure import Figure

    from torchdase._files.tables.reading import load_table
    from torchdase._files.tables.values import Expected
    from torchdase.series.steady import describe

    expected = dict.fromkeys(output or (), Expected()) | (
        {replication: None} if replication else {}
    )
    table = load_table(data, expected, **form)
    names = output or [name for name in table.frame if name != replication]
    if len(names) > 1 and (replication or not output):
        raise InputError(
            f"Name the series with --output; the columns are {listing(table.frame, 30)}."
        )
    for line in table.notes:
        note(line)
    series = pd.DataFrame({name: table[name] for name in names})
    if replication:
        table.complete([replication])
        series = [run for _, run in series[names[0]].groupby(table[replication], sort=False)]

    result = td.steady_state(series, warm_up=warm_up)
    rows = {"mean": (result.mean, *result.interval(level))}
    for probability in quantile or ():
        interval = result.interval(level, quantile=probability)
        rows[f"{probability:g} quantile"] = (result.quantile(probability), *interval)
    estimates = pd.DataFrame.from_dict(rows, "index", columns=["value", "lower", "upper"])
    record = {name: getattr(result, name) for name in _RECORDED}
    show(
        as_json,
        record | {"interval": rows["mean"][1:], "estimates": estimates},
        f"{describe(result)}\n{100 * level:g}% intervals:\n{estimates}",
    )
    if picture is not None:
        figure = Figure(figsize=(7, 4), layout="constrained")
        result.plot(figure.subplots(), level=level)
        try:
            figure.savefig(picture)
        except ValueError as error:
            raise InputError(f"Cannot write {picture}: {error}") from None
