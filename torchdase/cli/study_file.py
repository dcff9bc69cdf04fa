"""The TOML file that describes a study."""

from __future__ import annotations

import difflib
import importlib
import importlib.util
import itertools
import os
import shlex
import sys
import tomllib
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import scipy.stats
from pydantic import BaseModel, ConfigDict, Field, model_validator

import torchdase as td
from torchdase._files.archive import write_atomically
from torchdase._files.tables.reading import load_table
from torchdase.cli import designing
from torchdase.errors import DataWarning, InputError, check_choice, warn
from torchdase.methods.fixed import FixedDesign
from torchdase.space.space import as_space, coding
from torchdase.study.intake import read_inputs
from torchdase.study.storage.identity import DifferentStudyError
from torchdase.study.study import planner_of, stored_seed

Count = Annotated[int, Field(ge=1)]
_MOST_VALUES = 10_000


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Limits(_Section):
    low: float | None = None
    high: float | None = None


class _Input(_Limits):
    integer: bool = False
    log: bool = False
    step: float | None = None
    values: list[str | int | float | bool] | None = None
    value: str | int | float | bool | None = None
    levels: list[str | int | float | bool] | None = None
    distribution: str | None = None
    parameters: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, given: Any) -> Any:
        return (
            {"low": given[0], "high": given[1]}
            if isinstance(given, list) and len(given) == 2
            else given
        )

    def build(self) -> Any:
        ends = self.low if self.high is None else self.high
        kinds = [self.levels, self.values, self.value, self.distribution, ends]
        if sum(kind is not None for kind in kinds) != 1:
            raise InputError("give one of: low and high, levels, values, value, or distribution")
        if self.step is not None and ends is None:
            raise InputError("step goes with low and high")
        if self.value is not None:
            return td.Fixed(self.value)
        if self.values is not None:
            return td.Ordinal(self.values)
        if self.levels is not None:
            return td.Categorical(self.levels)
        if self.distribution is None:
            return self._range(self.low, self.high)
        families = {
            n: v
            for n, v in vars(scipy.stats).items()
            if isinstance(v, scipy.stats.rv_continuous | scipy.stats.rv_discrete)
        }
        check_choice("distribution", self.distribution, families)
        try:
            return td.Uncertain(families[self.distribution](**self.parameters))
        except TypeError:
            shapes = families[self.distribution].shapes
            raise InputError(
                f"the parameters of {self.distribution} are {shapes + ', ' if shapes else ''}loc "
                "and scale"
            ) from None

    def _range(self, low: Any, high: Any) -> Any:
        if not self.integer:
            return td.Real(low, high, log=self.log, step=self.step)
        whole = td.Integer(low, high, log=self.log)
        if self.step in (None, 1):
            return whole
        if self.step % 1 or not 1 <= (whole.high - whole.low) / (self.step or -1) <= _MOST_VALUES:
            raise InputError(
                f"an integer's step must be whole, and give 2 to {_MOST_VALUES} values"
            )
        return td.Ordinal(range(whole.low, whole.high + 1, int(self.step)))


class _Simulator(_Section):
    command: list[str] | None = None
    function: str | None = None
    templates: list[str] = Field(default_factory=list)
    output: str | None = None
    timeout: float | None = None
    random: bool | None = None


class _Task(_Section):
    kind: Literal["minimize", "maximize", "screen", "design"]
    output: str | list[str] | None = None
    constraints: dict[str, _Limits] = Field(default_factory=dict)
    method: Literal["ego", "krimp", "rsm"] = "ego"
    batch_size: Count = 1
    start: dict[str, float | str | bool] | None = None
    threshold: float | None = None
    signs: dict[str, int] = Field(default_factory=dict)
    mirror: bool = False
    design: str = "latin_hypercube"
    table: str | None = None
    runs: Count | None = None
    levels: Count | None = None
    resolution: Count | None = None
    replications: Count | None = None


class _Workers(_Section):
    count: Count | None = None
    dask: str | None = None
    asynchronous: bool = False
    retries: int = 0


_KEYS = {
    "ego": {"constraints", "method", "batch_size", "replications"},
    "krimp": {"constraints", "method", "replications"},
    "rsm": {"constraints", "method", "start", "replications"},
    "screen": {"threshold", "signs", "mirror", "replications"},
    "design": {"design", "table", "runs", "levels", "resolution", "replications"},
}


class _File(_Section):
    inputs: dict[str, _Input]
    task: _Task
    simulator: _Simulator = _Simulator()
    workers: _Workers = _Workers()
    budget: Count | None = None
    seed: int = 0
    crn: bool | None = None
    storage: str | None = None


def _explain(error: pydantic.ValidationError) -> str:
    # A misspelt key also shows as a missing one, so it comes first.
    fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    place = [str(part) for part in fault["loc"]]
    if fault["type"] != "extra_forbidden":
        return f"{'.'.join(place[:3])}: {fault['msg'].lower()}"
    sections: dict[str, type[BaseModel]] = {
        "inputs": _Input,
        "task": _Task,
        "simulator": _Simulator,
        "workers": _Workers,
    }
    own: type[BaseModel] = _File
    if len(place) > 1:
        own = _Limits if "constraints" in place[:-1] else sections[place[0]]
    if near := difflib.get_close_matches(place[-1].lower(), own.model_fields, 1):
        return f"{'.'.join(place)} is unknown. Did you mean {near[0]!r}?"
    homes = [f"under [{name}]" for name, kind in sections.items() if place[-1] in kind.model_fields]
    homes += ["above the first section"] * (place[-1] in _File.model_fields)
    return f"{'.'.join(place)} is unknown. " + (
        f"It belongs {homes[0]}." if homes else f"The keys here are {', '.join(own.model_fields)}."
    )


class StudyFile:
    """Paths in it are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        try:
            self.settings = _File.model_validate(tomllib.loads(path.read_text("utf-8-sig")))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
        except pydantic.ValidationError as error:
            raise InputError(f"{path}: {_explain(error)}") from None
        items, task = {}, self.settings.task
        for name, item in self.settings.inputs.items():
            try:
                items[name] = item.build()
            except InputError as error:
                raise InputError(f"{path}: inputs.{name}: {error}") from None
        self.space = td.Space(items)
        use = task.kind if task.kind in _KEYS else task.method
        if unused := task.model_fields_set - _KEYS[use] - {"kind", "output"}:
            raise InputError(f"{path}: task.{min(unused)} has no meaning for {use!r}.")
        self.storage = self.folder / (self.settings.storage or f"{path.stem}.db")

    def _method(self, seed: int) -> Any:
        task = self.settings.task
        repeated: dict[str, Any] = (
            {} if task.replications is None else {"replications": task.replications}
        )
        if task.kind == "screen":
            return td.Bifurcation(task.threshold, signs=task.signs, mirror=task.mirror, **repeated)  # type: ignore[arg-type]
        if task.kind == "design":
            table: Any
            if task.table is None:
                table = designing.make_design(
                    task.design, self.space, task.runs, task.levels, task.resolution, seed
                ).to_frame()
            else:
                table = load_table(self.folder / task.table, coding(self.space).expected)
                for line in table.notes:
                    warn(line, DataWarning)
            return FixedDesign.read(
                read_inputs(table, as_space(self.space)), task.replications or 1, True
            )
        if task.method == "krimp":
            return td.KrIMP(min_replications=task.replications or 5)
        return (
            td.EGO(task.batch_size, **repeated)
            if task.method == "ego"
            else td.RSM(task.start, **repeated)
        )

    def open(self, seed: int | None, device: str) -> td.Study:
        """A seed from the command line wins over the file's, and a stored one over the default."""
        try:
            return self._study(self.storage, seed, device)
        except DifferentStudyError as error:
            fill = "".join(f" --fill {shlex.quote(f'{name}=...')}" for name in error.new_inputs)
            own = shlex.join([str(self.path), os.path.relpath(self.storage)])
            remedy = f"Undo the change, or carry its runs over: torchdase add {own}{fill}"
            raise DifferentStudyError(error.finding, remedy) from None

    @contextmanager
    def successor(self, seed: int | None, device: str) -> Iterator[tuple[td.Study, Path]]:
        """A new study that takes the stored one's place if all goes well, and where that goes."""
        old = self.storage
        names = (old.with_stem(f"{old.stem}-{number}") for number in itertools.count(1))
        kept, new = (
            next(own for own in names if not own.exists()),
            old.with_name(f".{old.name}.new"),
        )
        new.unlink(missing_ok=True)
        try:
            with closing(planner_of(study := self._study(new, seed, device)).ledger.database):
                yield study, kept
            write_atomically(kept, old.read_bytes())
            new.replace(old)
        finally:
            new.unlink(missing_ok=True)

    def _study(self, storage: Path, seed: int | None, device: str) -> td.Study:
        settings, task = self.settings, self.settings.task
        if seed is None and ("seed" in settings.model_fields_set or not self.storage.exists()):
            seed = settings.seed
        if seed is None:
            seed = stored_seed(self.storage)
        return td.Study(
            self.space,
            method=self._method(seed),
            objective=task.output,
            maximize=task.kind == "maximize",
            constraints={name: (ends.low, ends.high) for name, ends in task.constraints.items()},
            random=settings.simulator.random,
            crn=settings.crn,
            seed=seed,
            storage=storage,
            device=device,
        )

    def simulator(self, accept_changes: bool = False) -> tuple[Any, float | None]:
        """What to run, and the time-out that the study itself must keep."""
        own = self.settings.simulator
        if (own.command is None) == (own.function is None):
            raise InputError(
                f"{self.path}: [simulator] needs either command or function. Without, use ask and "
                "tell."
            )
        if own.command is not None:
            with chdir(self.folder):
                return td.Command(
                    own.command,
                    templates=own.templates,
                    output=own.output,
                    timeout=own.timeout,
                    accept_changes=accept_changes,
                ), None
        source, _, name = str(own.function).rpartition(":")
        try:
            return getattr(self._module(source), name), own.timeout
        except Exception as error:
            raise InputError(
                f"{self.path}: cannot load the function {own.function!r} ({type(error).__name__}: "
                f"{error}). Write it as 'model.py:simulate'."
            ) from error

    def _module(self, source: str) -> Any:
        sys.path.insert(0, str((self.folder / source).parent))
        if not source.endswith(".py"):
            return importlib.import_module(source)
        # A module that is not registered is sent to workers whole, so they need not have the file.
        spec = importlib.util.spec_from_file_location("torchdase_simulator", self.folder / source)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        finally:
            del sys.modules[spec.name]
        return module
