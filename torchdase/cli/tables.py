"""The commands that work on tables and models."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import torchdase as td
from torchdase.cli.common import (
    Data,
    Degree,
    Device,
    Even,
    Format,
    Inputs,
    Json,
    Model,
    Out,
    Outputs,
    Runs,
    Seed,
    StudyOption,
    html_path,
    note,
    reads_tables,
    show,
    show_table,
)
from torchdase.cli.modelling import fits_models, fitted_to
from torchdase.cli.studies import open_study
from torchdase.errors import InputError


def _columns(model: Any) -> tuple[dict[str, Any], str]:
    from torchdase.metamodel.separate import parts_of

    record = {"inputs": model.input_names, "outputs": model.output_names}
    rows = [own.snapshot().observations.rows for own in parts_of(model)]
    titles = {name: own.titled(name) for own in rows for name in own.units}
    return record, "\n".join(
        f"{kind.capitalize()}: {', '.join(titles.get(name, name) for name in names)}"
        for kind, names in record.items()
    )


@reads_tables
@fits_models
def fit(
    data: Runs,
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    save: Annotated[Path | None, typer.Option(help="Keep the model in this file.")] = None,
    *,
    shape: dict[str, Any],
    form: Format,
    study: StudyOption = None,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Fit a metamodel to a table of runs, validate it, and print a summary."""
    import pandas as pd

    from torchdase.cli.sources import read_source
    from torchdase.metamodel.separate import SeparateModels, parts_of
    from torchdase.study.storage.stored import is_database

    if save is not None and save.exists() and (save.samefile(data) or is_database(save)):
        raise InputError("--save would overwrite the data.")
    source = read_source(data, form, output, inputs, study)
    fitted = fitted_to(source, model, degree, shape, seed, device)
    if save is not None:
        fitted.save(save)
    (record, text), summary = _columns(fitted), fitted.summary()
    reports = [td.validate(own) for own in parts_of(fitted)]
    record |= source.record | {
        "model": type(
            parts_of(fitted)[0] if isinstance(fitted, SeparateModels) else fitted
        ).__name__,
        "summary": summary.to_frame(),
        "verdict": "\n".join(own.heading for own in reports),
        "validation": pd.concat([own.to_frame() for own in reports], axis=1).to_dict(),
    }
    show(as_json, record, text, summary, *reports)


@reads_tables
def predict(
    model: Annotated[Path, typer.Argument(help="A file from fit --save.")],
    data: Data,
    level: Annotated[float, typer.Option(help="Of the intervals.")] = 0.9,
    out: Out = None,
    *,
    form: Format,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Add each output's prediction, standard error and interval to a table of inputs."""
    from torchdase._files.tables.reading import load_table
    from torchdase.metamodel.separate import parts_of

    fitted = td.load(model, device=device)
    own = parts_of(fitted)[0].snapshot().observations
    X = own.X.flatten(0, -2)
    read = load_table(data, own.inputs.expected(X.amin(0), X.amax(0)), **form)
    read.complete(fitted.input_names)
    for name, unit in own.rows.units.items():
        if read.units.get(name, unit) != unit:
            raise InputError(f"{name!r} is in {read.units[name]}, and was in {unit} for the fit.")
    for line in read.notes:
        note(line)
    table = read.passed_on()
    found = fitted.predict(table)
    parts = zip(
        ("mean", "std", "lower", "upper"),
        (found.mean, found.std, *found.interval(level)),
        strict=True,
    )
    columns = {kind: values.cpu().numpy().reshape(len(table), -1) for kind, values in parts}
    for j, name in enumerate(fitted.output_names):
        for kind, values in columns.items():
            table[f"{name}_{kind}"] = values[:, j]
    show_table(table, out, as_json)


@reads_tables
@fits_models
def sensitivity(
    data: Annotated[
        Path, typer.Argument(help="A table of runs, a study's file, or a saved model.")
    ],
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    *,
    shapley: Annotated[
        bool, typer.Option("--shapley", help="Give Shapley effects also for independent inputs.")
    ] = False,
    even: Even = False,
    shape: dict[str, Any],
    form: Format,
    study: StudyOption = None,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Show how much of the output's variation each input causes, and how much is noise."""
    from torchdase.cli.shares import shares_of
    from torchdase.cli.sources import is_study, read_source

    tables = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
    if output or study or is_study(data) or data.suffix.lower() in tables:
        source = read_source(data, form, output, inputs, study)
        fitted, said = fitted_to(source, model, degree, shape, seed, device), source.record
    elif shape:
        raise InputError(f"{data} is fitted already, so --{next(iter(shape))} has no effect.")
    else:
        fitted, said = td.load(data, device=device), {}
    record, text = _columns(fitted)
    shares, texts = shares_of(fitted, shapley, even, seed)
    show(as_json, record | said | shares, text, *texts)


@reads_tables
@fits_models
def report(
    source: Annotated[
        Path, typer.Argument(help="A study's .toml or .db file, or a table of runs.")
    ],
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="By default, the source's name with .html.")
    ] = None,
    *,
    even: Even = False,
    shape: dict[str, Any],
    form: Format,
    study: StudyOption = None,
    seed: Annotated[int | None, typer.Option(help="Reproduces the result.")] = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write one HTML page with the answer, how far to trust it, and pictures."""
    from torchdase.cli.sources import read_source, with_even_space
    from torchdase.report.pages import write_page

    out, item, history = html_path(out or source.with_suffix(".html")), None, None
    title, units = source.name, {}
    if source.suffix.lower() == ".toml":
        file, opened = open_study(source, seed, device, existing=True)
        item, seed = opened.result(), opened.seed
        title, units = file.settings.title or title, file.units
    if item is None or hasattr(item, "columns"):
        runs = read_source(source, form, output, inputs, study)
        runs = with_even_space(runs) if even else runs
        item, history = fitted_to(runs, model, degree, shape, seed or 0, device), runs.history
    elif shape or even:
        flag = next(iter(shape), "even")
        raise InputError(f"--{flag} is for a table or a design, not for this task.")
    write_page(item, out, title, units, history)
    if as_json:
        show(True, {"report": str(out)})
    note(f"Wrote {out}.")


def demo(
    budget: Annotated[int, typer.Option(help="Simulator runs.")] = 480,
    picture: Annotated[Path, typer.Option(help="Where the picture goes.")] = Path("demo.png"),
    seed: Seed = 0,
    device: Device = "cpu",
) -> None:
    """Optimise an inventory simulation under a service constraint."""
    from torchdase.demo import run

    run(budget, picture, seed, device)
