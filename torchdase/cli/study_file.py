"""The TOML file that describes a study."""

from __future__ import annotations

import difflib
import importlib
import importlib.util
import sys
import tomllib
from contextlib import chdir
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import scipy.stats
from pydantic import BaseModel, ConfigDict, Field, model_validator

import torchdase as td
from torchdase._files.reading import read_table
from torchdase.cli import data
from torchdase.errors import InputError, check_choice
from torchdase.methods.fixed import FixedDesign
from torchdase.study.intake import read_inputs
from torchdase.study.study import stored_seed

Count = Annotated[int, Field(ge=1)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Limits(_Section):
    low: float | None = None
    high: float | None = None


class _Input(_Limits):
    integer: bool = False
    log: bool = False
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
        kinds = [self.levels, self.distribution, self.low if self.high is None else self.high]
        if sum(kind is not None for kind in kinds) != 1:
            raise InputError("give either low and high, or levels, or a distribution")
        if self.levels is not None:
            return td.Categorical(self.levels)
        if self.distribution is None:
            return (td.Integer if self.integer else td.Real)(self.low, self.high, log=self.log)  # type: ignore[arg-type]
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
    start: dict[str, float] | None = None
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
            if task.table is None:
                table = data.make_design(
                    task.design, self.space, task.runs, task.levels, task.resolution, seed
                ).to_frame()
            else:
                table = data.named(
                    read_table(self.folder / task.table), self.space.names, Path(task.table)
                )
            return FixedDesign.read(read_inputs(table, self.space), task.replications or 1, True)
        if task.method == "krimp":
            return td.KrIMP(min_replications=task.replications or 5)
        return (
            td.EGO(task.batch_size, **repeated)
            if task.method == "ego"
            else td.RSM(task.start, **repeated)
        )

    def open(self, seed: int | None, device: str) -> td.Study:
        """A seed from the command line wins over the file's, and a stored one over the default."""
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
            storage=self.storage,
            device=device,
        )

    def simulator(self) -> tuple[Any, float | None]:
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
                    own.command, templates=own.templates, output=own.output, timeout=own.timeout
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
