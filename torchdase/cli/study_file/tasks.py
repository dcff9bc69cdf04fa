"""From the [task] of a study file to the options of a `Study`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

import torchdase as td
from torchdase._files.tables.reading import load_table
from torchdase.cli import designing
from torchdase.cli.study_file.inequalities import read_constraints
from torchdase.cli.study_file.sections import Distribution, Settings, Task
from torchdase.errors import DataWarning, InputError, check_choice, warn
from torchdase.methods.calibration.measurements import TIME_NAMES
from torchdase.methods.fixed import FixedDesign
from torchdase.space.region import Region
from torchdase.space.space import Space, as_space, coding
from torchdase.study.api import read_selection
from torchdase.study.intake import read_inputs

GOALS: dict[str, Any] = {
    "min_mean": td.robust.MinMean,
    "max_mean": td.robust.MaxMean,
    "min_variance": td.robust.MinVariance,
    "squared_loss": td.robust.SquaredLoss,
    "weighted_metric": td.robust.WeightedMetric,
    "signal_to_noise": td.robust.SignalToNoise,
    "quantile": td.robust.Quantile,
    "cvar": td.robust.CVaR,
    "worst_case": td.robust.WorstCase,
}
OF_GOALS = (
    *("max_std", "target", "max_mean", "min_mean", "probability"),
    *("weight", "p", "ratio", "maximize"),
)
_SEARCH = {"constraints", "input_constraints", "start", "method"}
_OF_DESIGNS = ("degree", "terms", "criterion")
# The options of the one search, which `EGO` and `RobustEGO` both take.
_OF_EGO = (
    *("batch_size", "initial_points", "replications", "confirmation", "assurance"),
    *("fidelity", "costs", "trust_region", "transform", "strategy", "acquisition", "tolerance"),
)
_OF_CALIBRATION = ("error", "time", "discrepancy", "autocorrelated", "measured_runs", "batch_size")
_KEYS = {
    "calibrate": {*_OF_CALIBRATION, "measured", "start", "input_constraints"},
    "ego": {*_SEARCH, *_OF_EGO, "maximize"},
    "krimp": {*_SEARCH, "replications"},
    "rsm": {*_SEARCH, "replications"},
    "robust": {*_SEARCH, *_OF_EGO, *OF_GOALS, "goal", "chances", "tolerances", "of"},
    "select_best": {
        "alternatives",
        "table",
        "indifference",
        "level",
        "first_runs",
        "maximize",
        "constraints",
        "input_constraints",
    },
    "screen": {"threshold", "signs", "mirror", "detect", "replications"},
    "morris": {"threshold", "trajectories", "levels", "groups"},
    "sobol": {"samples", "groups", "second_order", "of"},
    "shapley": {"samples", "groups", "of"},
    "risk": {"samples", "above", "below"},
    "explore": {
        "criterion",
        "batch_size",
        "threshold",
        "tolerance",
        "replications",
        "initial_points",
        "input_constraints",
    },
    "design": {
        *_OF_DESIGNS,
        "input_constraints",
        "design",
        "table",
        "runs",
        "levels",
        "resolution",
        "replications",
    },
}
# Without a list of alternatives, all combinations are, if there are at most so many.
_MOST_COMBINATIONS = 1000


def use_of(task: Task) -> str:
    """Its kind, or for a search its method."""
    return task.kind if task.kind in _KEYS else task.method


def check_keys(task: Task) -> None:
    use = use_of(task)
    if unused := task.model_fields_set - _KEYS[use] - {"kind", "output"}:
        raise InputError(f"task.{min(unused)} has no meaning for {use!r}.")
    if use == "robust" and task.method != "ego":
        raise InputError("task.method must be 'ego' for a robust task.")
    if use == "ego" and "maximize" in task.model_fields_set:
        if task.kind == "maximize" or isinstance(task.maximize, bool):
            raise InputError(
                "task.maximize lists the outputs to maximise, where kind = 'minimize' has several."
            )
    elif isinstance(task.maximize, list):
        raise InputError(f"task.maximize must be true or false for {use!r}.")


def robust_goal(task: Task, output: str | None = None) -> Any:
    check_choice("goal", task.goal, GOALS)
    kind, given = GOALS[task.goal], task.given(*OF_GOALS)
    fields = {"ratio" if own.name == "kind" else own.name: own for own in dataclasses.fields(kind)}
    if unused := [key for key in given if key not in fields]:
        raise InputError(f"{unused[0]} has no meaning for the goal {task.goal!r}.")
    for key, own in fields.items():
        if own.default is dataclasses.MISSING and key not in given:
            raise InputError(f"The goal {task.goal!r} needs {key}.")
    chances = limits_as_chances(task)[: len(task.chances)]
    return kind(output=output, chances=chances, **{fields[k].name: v for k, v in given.items()})


def limits_as_chances(task: Task) -> list[Any]:
    """With the constraints, which are on the outputs' means."""
    means = [td.robust.Chance(n, own.low, own.high, None) for n, own in task.constraints.items()]
    return [*(td.robust.Chance(name, **dict(own)) for name, own in task.chances.items()), *means]


def tolerances(task: Task) -> dict[str, Any]:
    items = task.tolerances.items()
    return {name: own.build() if isinstance(own, Distribution) else own for name, own in items}


def input_constraints(task: Task, space: Space) -> list[Any]:
    return [own for text in task.input_constraints for own in read_constraints(text, space)]


def study_options(settings: Settings, space: Space, folder: Path, seed: int) -> dict[str, Any]:
    task, random = settings.task, settings.simulator.random
    options: dict[str, Any] = {
        "objective": task.output,
        "maximize": task.kind == "maximize" or (task.kind != "robust" and task.maximize),
        "constraints": {name: (own.low, own.high) for name, own in task.constraints.items()},
        "input_constraints": input_constraints(task, space),
        "start": task.start,
        "random": True if random is None and task.kind == "select_best" else random,
        "crn": settings.crn,
        "seed": seed,
    }
    if task.kind == "select_best":
        table = _alternatives(task, space, folder, options.pop("input_constraints"))
        limits = options["constraints"]
        found = read_selection(
            table,
            space,
            task.indifference,
            settings.budget,
            task.level,
            limits,
            None,
            task.first_runs,
            options["random"],
        )
        return options | {"method": found[1]}
    if task.kind == "calibrate":
        return options | {
            "method": _calibration(task, space, folder),
            "objective": None,
            "start": None,
        }
    if task.kind == "design":
        given = task.given("runs", "levels", "resolution", *_OF_DESIGNS)
        given |= {"constraints": options["input_constraints"]} if task.input_constraints else {}
        table = (
            designing.make_design(task.design, space, seed, **given).to_frame()
            if task.table is None
            else _table(folder / task.table, space)
        )
        X = read_inputs(table, as_space(space))
        return options | {"method": FixedDesign.read(X, task.replications or 1, True)}
    return options | {"method": _method(task)}


def _method(task: Task) -> Any:
    use = use_of(task)
    if use == "krimp":
        return td.KrIMP(min_replications=task.replications or 5)
    if use == "robust":
        options = task.given(*_OF_EGO, "of")
        return td.RobustEGO(robust_goal(task), tolerances=tolerances(task), **options)
    if use == "screen" and task.threshold is None:
        raise InputError("task.threshold is needed: the change in the output that matters.")
    kind: Any = {
        "ego": td.EGO,
        "rsm": td.RSM,
        "screen": td.Bifurcation,
        "morris": td.Morris,
        "sobol": td.SobolSampling,
        "shapley": td.ShapleySampling,
        "risk": td.RiskSampling,
        "explore": td.SequentialDesign,
    }[use]
    own = task.given(*_KEYS[use] - _SEARCH - {"maximize"})
    return kind(**{"n" if key == "samples" else key: value for key, value in own.items()})


def _calibration(task: Task, space: Space, folder: Path) -> td.Calibration:
    """With `output`, the table's other columns are left out unless the task needs them."""
    measured: Any = task.measured
    if measured is None:
        raise InputError("task.measured is needed: the file with the measurements.")
    if isinstance(measured, str):
        measured = td.read_table(folder / measured)
    if task.output is not None:
        outputs = [task.output] if isinstance(task.output, str) else task.output
        for name in outputs:
            check_choice("task.output", name, list(measured))
        errors = task.error.values() if isinstance(task.error, dict) else [task.error]
        needed = [*outputs, *space, *errors, task.time]
        times = () if task.time else TIME_NAMES
        measured = {n: measured[n] for n in measured if n in needed or n in times}
    return td.Calibration(measured, **task.given(*_OF_CALIBRATION, "start"))


def _table(path: Path, space: Space) -> Any:
    table = load_table(path, coding(space).expected)
    for line in table.notes:
        warn(line, DataWarning)
    return table


def _alternatives(task: Task, space: Space, folder: Path, constraints: list[Any]) -> pd.DataFrame:
    own = coding(space).of_decisions
    if task.alternatives is not None and task.table is not None:
        raise InputError("Give either task.alternatives or task.table.")
    if task.alternatives is None and task.table is None:
        grid = (region := Region(own.varied, constraints)).grid
        if grid is None or len(grid) > _MOST_COMBINATIONS:
            raise InputError(
                "List the settings to compare as task.alternatives, or in a task.table: the inputs "
                f"have more than {_MOST_COMBINATIONS} combinations."
            )
        return own.frame(region.decode(grid))
    for name in (name for row in task.alternatives or () for name in row):
        check_choice("A key of task.alternatives", name, space)
    table = (
        pd.DataFrame(task.alternatives)
        if task.table is None
        else _table(folder / task.table, own.whole)
    )
    X = read_inputs(table, own.varied, "task.alternatives")
    return own.frame(X[Region(own.varied, constraints).allows(X, True)] if constraints else X)
