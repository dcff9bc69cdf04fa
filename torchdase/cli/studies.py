"""The commands that work on a study."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from torchdase._files.atomic import write_atomically
from torchdase.cli.common import (
    Data,
    Device,
    Format,
    Json,
    Out,
    note,
    noted_warnings,
    plain,
    reads_tables,
    show,
    show_table,
    space_file,
)
from torchdase.cli.remembered import Remembered, packed, unpacked
from torchdase.errors import InputError, NotFittedError, listing

StudyPath = Annotated[Path, typer.Argument(help="The study's .toml file.")]
StudySeed = Annotated[int | None, typer.Option(help="In place of the file's seed.")]
WorkerCount = Annotated[int | None, typer.Option(help="In place of the file's count.")]
AcceptChanges = Annotated[
    bool, typer.Option("--accept-changes", help="Go on although the command has changed.")
]


def open_study(
    path: Path, seed: int | None, device: str, existing: bool = False
) -> tuple[Any, Any]:
    from torchdase.cli.study_file import StudyFile

    if path.suffix.lower() == ".db":
        raise InputError(f"Give the study's .toml file, not {path}, which lacks its method.")
    file = StudyFile(path)
    if existing and not file.storage.exists():
        raise InputError(f"{path} has no runs yet. Start with run or ask.")
    return file, file.open(seed, device)


def _answer(study: Any, result_of: Callable[[], Any]) -> dict[str, Any]:
    """In both of its forms, with the warnings that came with it."""
    from torchdase.cli.answers import of_study

    with warnings.catch_warnings(record=True) as caught:
        record, texts = of_study(study.history, result_of())
        text = "\n\n".join(map(str, texts))
    said = list(dict.fromkeys(str(own.message) for own in caught))
    return {"record": plain(record), "text": text, "warnings": said}


def _show_answer(answer: dict[str, Any], as_json: bool) -> None:
    for message in answer["warnings"]:
        note(f"Warning: {message}")
    show(as_json, answer["record"], answer["text"])


def _exported(path: Path, replaced: bool = False) -> dict[str, Any]:
    from torchdase.cli.sources import origin_record, stored_study
    from torchdase.methods.history import history_frame

    stored, origin = stored_study(path)
    runs = history_frame(stored.replaced if replaced else stored.runs, stored.space)
    return {"columns": packed(_with_ids(runs)), "origin": origin_record(origin)}


def _remember(path: Path, memory: Remembered, **answers: Any) -> None:
    with suppress(InputError):
        answers["export"] = _exported(path)
    memory.keep(**answers)


def _with_ids(runs: Any) -> Any:
    if "run" in runs:
        raise InputError("Tables need the name 'run' for the ids; rename that input or output.")
    return runs.reset_index()


def init(path: StudyPath = Path("study.toml")) -> None:
    """Write a commented study file to start from."""
    if path.exists():
        raise InputError(f"{path} exists already; choose another name.")
    path.write_text(files(__package__).joinpath("template.toml").read_text("utf-8"), "utf-8")
    note(f"Wrote {path}. Edit it, and then: torchdase check {path}")


def check(
    path: StudyPath,
    once: Annotated[bool, typer.Option("--once", help="Make no second run.")] = False,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Try the simulator, and show what it gets and what is read from it.

    A second run at the same setting shows whether it is random. Neither is part of the study.
    """
    from torchdase.cli import checking
    from torchdase.cli.study_file import StudyFile

    record = checking.check(StudyFile(path), once, seed, device)
    show(as_json, record, checking.as_text(record))
    for line in record["notes"]:
        note(f"Warning: {line}")
    if record["problems"]:
        note("\n".join(f"Error: {line.strip()}" for line in record["problems"]))
        raise typer.Exit(1)
    note(f"Next: torchdase run {path}")


def run(
    path: StudyPath,
    budget: Annotated[int | None, typer.Option(help="In place of the file's budget.")] = None,
    workers: WorkerCount = None,
    accept_changes: AcceptChanges = False,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Make the runs that a study's task needs. Running it again resumes."""
    _make_runs(path, budget, None, workers, accept_changes, seed, device, as_json)


def confirm(
    path: StudyPath,
    runs: Annotated[int, typer.Option(help="The most further runs.")] = 40,
    workers: WorkerCount = None,
    accept_changes: AcceptChanges = False,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Run a search's answer and its runners-up afresh, until the limits are decided."""
    _make_runs(path, None, runs, workers, accept_changes, seed, device, as_json)


def _make_runs(
    path: Path,
    budget: int | None,
    confirmations: int | None,
    workers: int | None,
    accept_changes: bool,
    seed: int | None,
    device: str,
    as_json: bool,
) -> None:
    """Those of the study's method, or else so many `confirmations`."""
    from torchdase.cli.study_file import StudyFile
    from torchdase.study.study import planner_of

    file = StudyFile(path)
    if confirmations is not None and not file.storage.exists():
        raise InputError(f"{path} has no runs yet. Start with run.")
    (simulator, timeout), settings = file.simulator(accept_changes), file.settings.workers
    file.check_variation(simulator)
    study = file.open(seed, device)
    with ExitStack() as stack, noted_warnings() as doubts:
        executor = None
        if settings.dask is not None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError(
                    "workers.dask needs the package 'distributed'; install the dask extra."
                ) from None
            executor = stack.enter_context(Client(settings.dask))
        running: dict[str, Any] = {
            "workers": settings.count if workers is None else workers,
            "executor": executor,
            "timeout": timeout,
            "retries": settings.retries,
        }
        if confirmations is None:
            budget = file.settings.budget if budget is None else budget
            result = study.run(simulator, budget, asynchronous=settings.asynchronous, **running)
        else:
            result = study.confirm(simulator, confirmations, **running)
    memory, answer = Remembered(path, seed, device), _answer(study, lambda: result)
    _show_answer(answer, as_json)
    if planner_of(study).ledger.setting("stop_reason") == "interrupted":
        raise typer.Exit(130)
    # Another process may have added runs since the result was worked out.
    if len(getattr(result, "history", result)) == len(study.history) and study.pending.empty:
        _remember(path, memory, status=answer | {"warnings": [*doubts, *answer["warnings"]]})


def ask(
    path: StudyPath,
    count: Annotated[int | None, typer.Option("--count", "-n", help="How many runs.")] = None,
    pending: Annotated[bool, typer.Option("--pending", help="List the open runs again.")] = False,
    out: Out = None,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Get the next runs to make by hand. Add a column for each output, and tell them."""
    from torchdase.cli.study_file.tasks import use_of
    from torchdase.study.study import ask_within, planner_of

    if out is not None and out.exists():
        raise InputError(
            f"{out} exists, and may hold results. Tell them, and delete it or choose another name."
        )
    file, study = open_study(path, seed, device)
    task = file.settings.task
    if count is None:
        stepwise = use_of(task) in ("ego", "robust", "explore", "calibrate")
        count = planner_of(study).hooks.batch_size if stepwise else sys.maxsize
    runs = study.pending if pending else ask_within(study, count, file.settings.budget)
    if runs.empty:
        out = None
        note(
            "There are no runs to make: the study has finished, spent its budget, or waits for "
            "pending runs."
        )
    if planner_of(study).random and "seed" not in runs:
        runs = runs.join(study.seeds(runs))
    show_table(_with_ids(runs), out, as_json)


@reads_tables
def tell(
    path: StudyPath,
    results: Data,
    replace: Annotated[
        bool, typer.Option("--replace", help="Correct results that are stored already.")
    ] = False,
    *,
    form: Format,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Store the results of runs from ask.

    A row with no outputs stays open. For a failure, write failed in a column named status.
    Changed inputs are stored as the settings that were really run.
    """
    from torchdase._files.tables.reading import load_table
    from torchdase.study import intake, telling
    from torchdase.study.study import planner_of

    study = open_study(path, seed, device, existing=True)[1]
    planner = planner_of(study)
    expected = intake.expected_columns(planner.space, planner.goal, planner.ledger.outputs)
    told = telling.tell(planner, load_table(results, expected, **form), replace)
    _remember(path, Remembered(path, seed, device))
    record = {"told": told, "pending": len(study.pending)}
    show(as_json, record, "Stored {told} results; {pending} runs are still open.".format(**record))


@reads_tables
def add(
    path: StudyPath,
    runs: Annotated[Path, typer.Argument(help="A table of runs, or a study's .toml or .db file.")],
    fill: Annotated[
        list[str] | None,
        typer.Option(help="name=value, for an input that the runs have no column for."),
    ] = None,
    *,
    form: Format,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Take in runs that were made earlier.

    After a change to the .toml file, add its own .db file to carry the runs over.
    """
    from torchdase.cli.study_file import StudyFile
    from torchdase.study import adding
    from torchdase.study.storage.identity import DifferentStudyError
    from torchdase.study.study import planner_of

    if unclear := [text for text in fill or () if "=" not in text]:
        raise InputError(f"--fill must look like load=2, not {unclear[0]!r}.")
    values, file = dict(text.split("=", 1) for text in fill or ()), StudyFile(path)
    source = StudyFile(runs).storage if runs.suffix.lower() == ".toml" else runs

    def added_to(study: Any) -> int:
        return adding.add(planner_of(study), source, values, **form)

    try:
        count = added_to(file.open(seed, device))
    except DifferentStudyError:
        if not (source.exists() and source.samefile(file.storage)):
            raise
        with file.successor(seed, device) as (study, kept):
            count = added_to(study)
        note(f"The earlier study is kept as {kept}.")
    show(as_json, {"added": count}, f"Added {count} runs.")


def discard(
    path: StudyPath,
    runs: Annotated[list[int], typer.Argument(help="Their ids.")],
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Take wrong results, or open runs, out of a study. export --replaced still shows them."""
    open_study(path, seed, device, existing=True)[1].discard(runs)
    show(as_json, {"discarded": runs}, f"Discarded run {listing(runs)}.")


def status(
    path: StudyPath, seed: StudySeed = None, device: Device = "cpu", as_json: Json = False
) -> None:
    """Show how far a study is, and its result so far."""
    memory = Remembered(path, seed, device)
    if path.suffix.lower() != ".toml" or (answer := memory.get("status")) is None:
        study = open_study(path, seed, device, existing=True)[1]

        def result() -> Any:
            with suppress(NotFittedError):
                return study.result()

        _remember(path, memory, status=(answer := _answer(study, result)))
    _show_answer(answer, as_json)


def export(
    path: Annotated[Path, typer.Argument(help="The study's .toml or .db file.")],
    out: Out = None,
    replaced: Annotated[
        bool, typer.Option("--replaced", help="Only the results that were replaced or discarded.")
    ] = False,
    seed: StudySeed = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write all of a study's runs as a table."""
    memory, name = Remembered(path, seed, device), "replaced" if replaced else "export"
    if (found := memory.get(name)) is None:
        from torchdase._numerics.devices import resolve_device

        resolve_device(device)
        memory.keep(**{name: (found := _exported(path, replaced))})
    show_table(unpacked(found["columns"]), out, as_json)
    if out is not None and not replaced:
        write_atomically(space_file(out), json.dumps(found["origin"]).encode())
