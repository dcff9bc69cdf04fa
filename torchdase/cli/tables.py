"""The commands that work on tables and models."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import torchdase as td
from torchdase.cli.common import (
    Data,
    Device,
    Format,
    Json,
    Out,
    Seed,
    note,
    reads_tables,
    show,
    show_table,
)
from torchdase.cli.studies import open_study
from torchdase.errors import InputError, check_choice, check_count

Outputs = Annotated[
    list[str] | None, typer.Option("--output", help="The output's column. Repeat it for several.")
]
Inputs = Annotated[
    list[str] | None,
    typer.Option(help="The inputs' columns, with commas between; by default all others."),
]
Model = Annotated[str, typer.Option(help="auto, kriging, stochastic or polynomial.")]
Degree = Annotated[int, typer.Option(help="Of a polynomial.")]


def _fitted(
    path: Path, form: Format, output: list[str] | None, inputs: list[str] | None, *settings: Any
) -> Any:
    from torchdase.cli import data

    return data.fit_model(*data.read_runs(path, form, output or [], data.split(inputs)), *settings)


def _columns(model: Any) -> tuple[dict[str, Any], str]:
    record = {"inputs": model.input_names, "outputs": model.output_names}
    return record, "\n".join(
        f"{kind.capitalize()}: {', '.join(names)}" for kind, names in record.items()
    )


def design(
    kind: Annotated[
        str,
        typer.Argument(
            help="latin_hypercube, sobol, full_factorial, fractional_factorial, plackett_burman, "
            "central_composite, box_behnken, rechtschaffner or orthogonal_array."
        ),
    ],
    inputs: Annotated[
        list[str],
        typer.Argument(
            help="Such as speed=0.5:2, servers=1:9:int, rate=0.01:1:log or rule=fifo,spt."
        ),
    ],
    runs: Annotated[
        int | None, typer.Option(help="For a space-filling or fractional design.")
    ] = None,
    levels: Annotated[
        int | None, typer.Option(help="For a full factorial or orthogonal array.")
    ] = None,
    resolution: Annotated[int | None, typer.Option(help="For a fractional factorial.")] = None,
    replications: Annotated[int, typer.Option(help="The rows for each point.")] = 1,
    out: Out = None,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write the runs of a design."""
    from torchdase.cli import data

    space = dict(map(data.parse_input, inputs))
    if len(space) < len(inputs):
        raise InputError("An input is named twice.")
    table = data.make_design(kind, space, runs, levels, resolution, seed).to_frame()
    if out is not None and out.exists() and not data.has_only(out, table.columns):
        raise InputError(f"{out} exists, and may hold results. Delete it or choose another name.")
    show_table(
        table.loc[table.index.repeat(check_count("--replications", replications))], out, as_json
    )


@reads_tables
def fit(
    data: Data,
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    save: Annotated[Path | None, typer.Option(help="Keep the model in this file.")] = None,
    *,
    form: Format,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Fit a metamodel to a table of runs, validate it, and print a summary."""
    if save is not None and save.exists() and save.samefile(data):
        raise InputError("--save would overwrite the data.")
    fitted = _fitted(data, form, output, inputs, model, degree, seed, device)
    if save is not None:
        fitted.save(save)
    (record, text), summary, report = _columns(fitted), fitted.summary(), td.validate(fitted)
    record |= {
        "model": type(fitted).__name__,
        "summary": summary.to_frame(),
        "verdict": report.heading,
    }
    show(as_json, record | {"validation": report.to_frame().to_dict()}, text, summary, report)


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
    from torchdase.cli.data import named

    fitted = td.load(model, device=device)
    table = named(td.read_table(data, **form), fitted.input_names, data)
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
def sensitivity(
    data: Annotated[
        Path, typer.Argument(help="A table of runs, or without --output a saved model.")
    ],
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    *,
    form: Format,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Show how much of the output's variation each input causes, and how much is noise."""
    tabular = output or data.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx")
    fitted = (
        _fitted(data, form, output, inputs, model, degree, seed, device)
        if tabular
        else td.load(data, device=device)
    )
    (record, text), indices = _columns(fitted), td.sobol(fitted, seed=seed)
    show(as_json, record | {"indices": indices.to_frame()}, text, indices)


@reads_tables
def robust(
    data: Data,
    output: Outputs = None,
    inputs: Inputs = None,
    uncertain: Annotated[
        list[str] | None,
        typer.Option(help="Inputs that the environment sets, as often as in the table."),
    ] = None,
    target: Annotated[
        float | None, typer.Option(help="Come closest to this, in squared error.")
    ] = None,
    max_std: Annotated[
        float | None, typer.Option(help="The best mean with at most this deviation.")
    ] = None,
    maximize: Annotated[bool, typer.Option("--maximize", help="A larger mean is better.")] = False,
    model: Annotated[str, typer.Option(help="kriging or polynomial.")] = "kriging",
    *,
    form: Format,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Find a setting that is good and steady. Without a goal, show the trade-off."""
    from torchdase._files.reading import with_names
    from torchdase.cli import data as reading

    if target is not None and (max_std is not None or maximize):
        raise InputError("Give either --target, or --max-std and --maximize.")
    X, y, streams = reading.read_runs(data, form, output or [], reading.split(inputs))
    names = reading.split(uncertain)
    X = with_names(X, names)
    for name in names:
        check_choice("--uncertain", name, list(X))
    space = {
        **td.designs.from_table(X).space,
        **(td.Uncertain.jointly(X[names].drop_duplicates()) if names else {}),
    }
    dual = td.DualResponse(X, y, model, space=space, streams=streams, device=device).fit(seed)
    text = f"Inputs: {', '.join(X)}"
    if target is None and max_std is None:
        frontier = dual.frontier(10, maximize=maximize)
        show(as_json, {"inputs": list(X), "frontier": frontier.to_frame()}, text, frontier)
        return
    limited = td.robust.MaxMean if maximize else td.robust.MinMean
    found = dual.solve(limited(max_std) if target is None else td.robust.SquaredLoss(target))
    record = {
        name: getattr(found, name) for name in ("x", "mean", "std", "value", "feasible", "message")
    }
    show(
        as_json,
        {"inputs": list(X), **record, "intervals": found.interval()},
        text,
        found,
        f"90% intervals\n{found.interval()}",
    )


@reads_tables
def report(
    source: Annotated[Path, typer.Argument(help="A study's .toml file, or a table of runs.")],
    output: Outputs = None,
    inputs: Inputs = None,
    model: Model = "auto",
    degree: Degree = 2,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="By default, the source's name with .html.")
    ] = None,
    *,
    form: Format,
    seed: Annotated[int | None, typer.Option(help="Reproduces the result.")] = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write one HTML page with the answer, how far to trust it, and pictures."""
    from torchdase.cli import data
    from torchdase.study.study import planner_of

    out = out or source.with_suffix(".html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} must end in .html.")
    if source.suffix.lower() in (".toml", ".db"):
        study = open_study(source, seed, device, existing=True)[1]
        item = study.result()
        if hasattr(item, "columns"):
            context, history = planner_of(study).context(), item.reset_index()
            history.attrs["rows"] = history["run"].tolist()
            outputs = output or list(context.goal.objectives or context.history.output_names)
            item = data.fit_model(
                *data.split_runs(history, source, outputs, list(study.space)),
                model,
                degree,
                study.seed,
                device,
            )
    else:
        item = _fitted(source, form, output, inputs, model, degree, seed or 0, device)
    td.write_report(item, out, title=source.name)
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
