"""The command that finds a robust setting from runs that are made already."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import torchdase as td
from torchdase.cli.common import (
    Degree,
    Device,
    Flags,
    Format,
    Inputs,
    Json,
    Outputs,
    Runs,
    Seed,
    StudyOption,
    html_path,
    note,
    reads_tables,
    show,
    with_flags,
)
from torchdase.cli.modelling import fits_models, fitted_to
from torchdase.errors import InputError, check_choice, listing

_GOAL: Flags = {
    "goal": (
        str,
        "min_mean, max_mean, min_variance, squared_loss, weighted_metric, signal_to_noise, "
        "quantile, cvar or worst_case.",
    ),
    "target": (float, "Come closest to this, in squared error; or min_variance's mean."),
    "max_std": (float, "The best mean with at most this deviation."),
    "maximize": (bool, "A larger output is better."),
    "probability": (float, "Of quantile and cvar."),
    "weight": (float, "Of the deviation, in weighted_metric."),
    "ratio": (str, "Of signal_to_noise: smaller, larger or nominal."),
    "chance": (list[str], "A limit with its probability, such as 'stress<=50@0.95'."),
    "tolerance": (list[str], "The error with which a decision is set, such as R=5% or gap=0.1."),
}


def _with_environment(space: Any, X: Any, uncertain: list[str] | None) -> Any:
    """Where the space has no distribution for an uncertain input, the table's values serve."""
    from torchdase._files.tables.table import matched
    from torchdase.cli.sources import split
    from torchdase.space.space import coding

    names = matched(split(uncertain, list(X)), X)
    for name in names:
        check_choice("--uncertain", name, list(X))
    unknown = [name for name in names if not isinstance(space[name], td.Uncertain)]
    if not unknown:
        return space
    items = {**space, **td.Uncertain.jointly(X[unknown].drop_duplicates())}
    return td.Space(items, correlation=coding(td.Space(space)).correlated_pairs or None)


def _task(aim: dict[str, Any], written: Any) -> Any:
    """The flags as a study file's task. They take the place of what a file has `written`."""
    import pydantic

    from torchdase.cli.study_file.sections import Task, explain
    from torchdase.cli.study_file.tasks import OF_GOALS

    keys: dict[str, Any] = {"kind": "robust"}
    if written is not None:
        keys |= written.given("constraints", "input_constraints", "chances", "tolerances", "of")
        if written.kind == "robust" and not set(aim) - {"chance", "tolerance"}:
            keys |= written.given(*OF_GOALS) | {"goal": written.goal}
    keys |= {key: value for key, value in aim.items() if key not in ("chance", "tolerance")}
    if "goal" not in keys and "target" in keys:
        if "max_std" in keys or "maximize" in keys:
            raise InputError("Give either --target, or --max-std and --maximize.")
        keys["goal"] = "squared_loss"
    elif "goal" not in keys and "max_std" in keys:
        keys["goal"] = "max_mean" if keys.pop("maximize", False) else "min_mean"
    keys["chances"] = keys.get("chances", {}) | _chances(aim.get("chance", ()))
    keys["tolerances"] = keys.get("tolerances", {}) | dict(
        map(_tolerance, aim.get("tolerance", ()))
    )
    try:
        return Task(**keys)
    except pydantic.ValidationError as error:
        raise InputError(f"--{explain(error)}") from None


def _chances(texts: list[str]) -> dict[str, dict[str, float]]:
    chances: dict[str, dict[str, float]] = {}
    for text in texts:
        refusal = InputError(f"--chance must look like 'stress<=50@0.95', not {text!r}.")
        match = re.fullmatch(r"(.+?)\s*([<>])=?([^@]+)(?:@(.+))?", text.strip())
        if match is None:
            raise refusal
        output, side, limit, probability = match.groups()
        chance = chances.setdefault(output, {})
        try:
            chance["high" if side == "<" else "low"] = float(limit)
            if probability:
                chance["probability"] = float(probability)
        except ValueError:
            raise refusal from None
    return chances


def _tolerance(text: str) -> tuple[str, float | str]:
    name, _, size = text.rpartition("=")
    try:
        return name, float(size)
    except ValueError:
        return name, size


@reads_tables
@fits_models
@with_flags("aim", _GOAL)
def robust(
    data: Runs,
    output: Outputs = None,
    inputs: Inputs = None,
    uncertain: Annotated[
        list[str] | None,
        typer.Option(help="Inputs that the environment sets, as often as in the table."),
    ] = None,
    *,
    aim: dict[str, Any],
    model: Annotated[str, typer.Option(help="kriging or polynomial.")] = "kriging",
    degree: Degree = 2,
    shape: dict[str, Any],
    report: Annotated[Path | None, typer.Option(help="Also write this HTML page.")] = None,
    form: Format,
    study: StudyOption = None,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Find a setting that is good and steady. Without a goal, show the trade-off.

    A study file's goal, limits and tolerances hold, unless flags take their place.
    """
    from torchdase.cli.answers import of_result
    from torchdase.cli.sources import read_source
    from torchdase.cli.study_file import StudyFile, tasks

    check_choice("--model", model, ["polynomial", "kriging"])
    named = next((own for own in (study, data) if own and own.suffix.lower() == ".toml"), None)
    file, page = named and StudyFile(named), report and html_path(report)
    task = _task(aim, file and file.settings.task)
    limited = [*task.chances, *task.constraints]
    source = read_source(data, form, output, inputs, study, uncertain, limited)
    runs, tolerances = source.runs, tasks.tolerances(task)
    if runs.doubtful:
        raise InputError(
            f"{listing(runs.doubtful)} may be an output, which cannot be set. Name the inputs with "
            "--inputs."
        )
    X, y = runs.X, runs.y.squeeze(axis=1)
    space = _with_environment(source.space or td.designs.from_table(X).space, X, uncertain)
    options: dict[str, Any] = {"tolerances": tolerances, "device": device, **task.given("of")}
    if shape or tolerances:
        kind = "auto" if model == "kriging" else model
        fitted = fitted_to(source._replace(space=space), kind, degree, shape, seed, device)
        dual = td.DualResponse(fitted, space, **options)
    else:
        options |= {"space": space, "degree": degree, "streams": runs.streams}
        dual = td.DualResponse(X, y, model, **options)
    chances, region = tasks.limits_as_chances(task), tasks.input_constraints(task, td.Space(space))
    name = runs.y.columns[0]
    if "goal" in task.model_fields_set:
        goal = replace(tasks.robust_goal(task, name), chances=chances)
        found: Any = dual.fit(seed).solve(goal, input_constraints=region)
        record, texts = of_result(found)
    elif unused := set(task.given(*tasks.OF_GOALS)) - {"maximize"}:
        raise InputError(f"--{min(unused)} needs a --goal.")
    else:
        own = {"maximize": task.maximize, "output": name, "input_constraints": region}
        found = dual.fit(seed).frontier(10, chances=chances, **own)
        record, texts = {"frontier": found.to_frame()}, [found]
    show(as_json, {"inputs": list(X), **source.record, **record}, f"Inputs: {', '.join(X)}", *texts)
    if page is not None:
        from torchdase.report.pages import write_page

        title = (file and file.settings.title) or data.name
        table = X.join(runs.y) if source.history is None else source.history
        write_page(found, page, title, source.record["units"], table)
        note(f"Wrote {page}.")
