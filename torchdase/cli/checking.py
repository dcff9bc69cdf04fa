"""Trial runs of a study's simulator, which show a mistake in the set-up before it costs a study."""

from __future__ import annotations

import math
import shlex
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchdase.cli.study_file import StudyFile
from torchdase.errors import InputError, listing
from torchdase.methods.calibration.method import Calibration, check_comparable, first_conditions
from torchdase.methods.history import History, Run
from torchdase.simulators import reaper
from torchdase.simulators.command import Command, attempt
from torchdase.simulators.function import Outcome, Task, elements, prepare
from torchdase.simulators.outputs import read_tail
from torchdase.space.space import coding
from torchdase.study.execution.workers import choose_workers
from torchdase.study.intake import judged, same_outputs
from torchdase.study.planner import Planner
from torchdase.study.study import planner_of

# Of a template's filled lines, and of a failed run's log, so many are shown.
_MOST_LINES = 20


def check(file: StudyFile, once: bool, seed: int | None, device: str) -> dict[str, Any]:
    """What happened. `problems` would stop the study, and `notes` may spoil it."""
    given, timeout = file.simulator()
    planner, folder = planner_of(file.unstored(seed, device)), file.storage.with_suffix("")
    own, x = coding(planner.space), _setting(planner)
    simulator, seeded, *_ = prepare(
        given,
        own.whole,
        planner.varied,
        planner.device,
        False,
        f"{folder}-check",
        planner.goal.takes_curves,
    )
    tasks = [Task(i, own.point(x), tuple(own.widened(x)), planner.seed, i) for i in range(2)]
    record, outcome = _trial(simulator, tasks[0], timeout)
    run = judged(Run(0, tuple(x), 0, 0, 0, "check"), outcome, planner.goal, ())
    record = {"inputs": tasks[0].x, **record, "outputs": run.outputs, "differs": None, "notes": []}
    record["problems"] = [run.failure] if run.failure else _lacking(planner, run)
    if planner.hooks.needs_budget and file.settings.budget is None:
        record["notes"].append("The file has no budget, so run needs --budget.")
    if not (once or run.failure):
        second = judged(run, _trial(simulator, tasks[1], timeout)[1], planner.goal, ())
        record["notes"] += _compared(planner, run, second, seeded)
        record |= {"second_outputs": second.outputs, "differs": bool(_differing(run, second))}
    return record


def _setting(planner: Planner) -> np.ndarray:
    """Today's; or the first of a given table; or the allowed one nearest to the centre."""
    own, region, start = coding(planner.space), planner.region, planner.context().start
    x = own.levels[2].copy()
    if hasattr(planner.hooks.method, "X"):
        x[planner.columns] = planner.hooks.method.X[0]
    elif start is not None:
        x[own.decision_columns] = start
    elif region.constrained:
        columns = [j for j, name in enumerate(planner.space) if name in region.space]
        centre = region.encode(x[None, columns])
        z = np.vstack([region.repair(centre), region.sample(500, np.random.default_rng(0))])
        x[columns] = region.decode(z)[np.square(z - centre).sum(1).argmin()]
    if isinstance(planner.hooks.method, Calibration):
        for name, value in first_conditions(planner.hooks.method, planner.space).items():
            x[planner.space.names.index(name)] = value
    return x


def _trial(simulator: Any, task: Task, timeout: float | None) -> tuple[dict[str, Any], Outcome]:
    with reaper.guarded():
        if not isinstance(simulator, Command):
            workers = choose_workers(simulator, None, None, timeout)
            try:
                (outcome,) = workers.submit([task]).result()
            finally:
                workers.close()
            return {"seconds": outcome.seconds or timeout or 0.0}, outcome
        start = time.perf_counter()
        found = attempt(simulator, task)
    filled = {
        name: [line for line in after.splitlines() if line not in unchanged]
        for name, (before, after) in found.templates.items()
        for unchanged in [set(before.splitlines())]
    }
    paths = (path for path in found.folder.rglob("*") if path.is_file())
    return {
        "command": found.arguments,
        "templates": filled,
        "folder": str(found.folder),
        "files": sorted(path.relative_to(found.folder).as_posix() for path in paths),
        "seconds": time.perf_counter() - start,
    }, found.outcome


def _lacking(planner: Planner, run: Run) -> list[str]:
    history = History([run], [])
    try:
        if isinstance(method := planner.hooks.method, Calibration):
            check_comparable(method, planner.space, run)
        elif planner.hooks.optimizes or planner.goal.objectives:
            planner.goal.among(history.output_names, history.numeric_outputs)
    except InputError as error:
        return [str(error).replace("as objective=", "as output, under [task]")]
    return []


def _differing(first: Run, second: Run) -> list[str]:
    items = first.outputs.items()
    return [
        n for n, own in items if not same_outputs({n: own}, {n: second.outputs.get(n, math.nan)})
    ]


def _compared(planner: Planner, first: Run, second: Run, seeded: bool) -> list[str]:
    if second.failure:
        return [f"A second run at the same setting failed: {second.failure}"]
    studied = planner.goal.outputs or first.outputs
    differing = [name for name in _differing(first, second) if name in studied]
    if differing and not (seeded or planner.random):
        return [
            f"{listing(differing)} differed between two runs at one setting. If the simulator is "
            "random, give it {seed}, or write random = true under [simulator]."
        ]
    if not differing and (seeded or planner.random):
        return ["Another seed gave the same outputs. If it is random, does the seed reach it?"]
    return []


def _values(values: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        if isinstance(value, list) and len(value) > _MOST_LINES:
            return f"{len(value)} values, from {shown(value[0])} to {shown(value[-1])}"
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    parts = elements(values)
    return [f"  {name} = {shown(value)}" for name, value in values.items() if name not in parts]


def _shortened(lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_LINES} more"] * (len(lines) > _MOST_LINES)
    return [f"  {line[:200]}" for line in [*lines[:_MOST_LINES], *more]]


def as_text(record: dict[str, Any]) -> str:
    lines = ["Inputs", *_values(record["inputs"])]
    if "command" in record:
        lines += ["Command", f"  {shlex.join(record['command'])}"]
        for name, filled in record["templates"].items():
            lines += [f"Filled in {name}", *(_shortened(filled) or ["  nothing"])]
        lines += [f"Files in {record['folder']}", *_shortened(record["files"])]
        if record["problems"]:
            log = read_tail(Path(record["folder"]) / "stdout.txt").strip().splitlines()
            lines += ["Its output ends in", *_shortened(log[-_MOST_LINES:])] * bool(log)
    lines += ["Outputs", *(_values(record["outputs"]) or ["  none"])]
    lines.append(f"The run took {record['seconds']:.3g} s.")
    if record["differs"]:
        lines += ["A second run differs", *_values(record["second_outputs"])]
    elif record["differs"] is not None:
        lines.append("A second run gave the same outputs.")
    return "\n".join(lines)
