"""The sections and keys of a study file, and what to say about a wrong one."""

from __future__ import annotations

import difflib
from typing import Annotated, Any, Literal

import pydantic
import scipy.stats
from pydantic import BaseModel, ConfigDict, Field, model_validator

import torchdase as td
from torchdase.errors import InputError, check_choice

Count = Annotated[int, Field(ge=1)]
Setting = dict[str, bool | int | float | str]
_MOST_VALUES = 10_000


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Limits(_Section):
    low: float | None = None
    high: float | None = None


class _Chance(_Limits):
    probability: float = 0.95


def _frozen(name: str, parameters: dict[str, float]) -> Any:
    kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    families = {own: item for own, item in vars(scipy.stats).items() if isinstance(item, kinds)}
    check_choice("distribution", name, families)
    try:
        return families[name](**parameters)
    except TypeError:
        shapes = families[name].shapes
        raise InputError(
            f"the parameters of {name} are {shapes + ', ' if shapes else ''}loc and scale"
        ) from None


class Distribution(_Section):
    distribution: str
    parameters: dict[str, float] = Field(default_factory=dict)

    def build(self) -> Any:
        return _frozen(self.distribution, self.parameters)


class _Input(_Limits):
    integer: bool = False
    log: bool = False
    step: float | None = None
    values: list[str | int | float | bool] | None = None
    value: str | int | float | bool | None = None
    levels: list[str | int | float | bool] | None = None
    distribution: str | None = None
    parameters: dict[str, float] = Field(default_factory=dict)
    correlation: dict[str, float] = Field(default_factory=dict)  # with other inputs, by name
    unit: str | None = None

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
        if self.correlation and self.distribution is None:
            raise InputError("correlation goes with a distribution")
        if self.value is not None:
            return td.Fixed(self.value)
        if self.values is not None:
            return td.Ordinal(self.values)
        if self.levels is not None:
            return td.Categorical(self.levels)
        if self.distribution is None:
            return self._range(self.low, self.high)
        return td.Uncertain(_frozen(self.distribution, self.parameters))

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


class _Pattern(_Section):
    pattern: str
    file: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return {"pattern": given} if isinstance(given, str) else given


class _Simulator(_Section):
    command: list[str] | None = None
    function: str | None = None
    templates: list[str] = Field(default_factory=list)
    files: list[str] = Field(default_factory=list)
    output: str | None = None
    patterns: dict[str, _Pattern] = Field(default_factory=dict)
    exit_codes: list[int] = Field(default_factory=lambda: [0])
    environment: dict[str, str] = Field(default_factory=dict)
    timeout: float | None = None
    random: bool | None = None


class Task(_Section):
    """Keys that are left out take the library's defaults. `tasks` says which go with which kind."""

    kind: Literal[
        "minimize", "maximize", "robust", "select_best", "screen", "morris", "sobol", "shapley",
        "risk", "explore", "design", "calibrate",
    ]  # fmt: skip
    output: str | list[str] | None = None
    replications: Count | None = None
    # Searches
    maximize: bool | list[str] = False
    constraints: dict[str, _Limits] = Field(default_factory=dict)
    input_constraints: list[str] = Field(default_factory=list)
    method: Literal["ego", "krimp", "rsm"] = "ego"
    batch_size: Count = 1
    initial_points: Count | None = None
    start: Setting | None = None
    fidelity: str | None = None
    costs: dict[str, float] | list[float] | None = None
    assurance: float | None = None
    confirmation: int | None = None
    trust_region: bool | None = None
    transform: bool = True
    strategy: str = "believer"
    acquisition: Literal["ei", "bootstrap_ei"] = "ei"
    # Robust goals
    goal: str = "min_mean"
    chances: dict[str, _Chance] = Field(default_factory=dict)
    tolerances: dict[str, float | str | Distribution] = Field(default_factory=dict)
    of: str | None = None
    max_std: float | None = None
    target: float | None = None
    max_mean: float | None = None
    min_mean: float | None = None
    probability: float | None = None
    weight: float | None = None
    p: float | None = Field(None, allow_inf_nan=True)
    ratio: Literal["smaller", "larger", "nominal"] | None = None
    # Selection
    alternatives: list[Setting] | None = None
    indifference: float | None = None
    level: float = 0.95
    first_runs: Count = 10
    # Analyses
    threshold: float | None = None
    signs: dict[str, int] = Field(default_factory=dict)
    mirror: bool = False
    detect: float | None = None
    trajectories: Count | None = None
    groups: dict[str, list[str]] | None = None
    samples: Count | None = None
    second_order: bool = False
    above: float | None = None
    below: float | None = None
    criterion: str | None = None
    tolerance: float | None = None
    # Calibration
    measured: str | dict[str, float | list[float]] | None = None
    error: float | str | dict[str, float | str | list[float]] | None = None
    time: str | None = None
    discrepancy: bool = False
    autocorrelated: bool = False
    measured_runs: float | None = None
    # Designs
    design: str = "latin_hypercube"
    table: str | None = None
    runs: Count | None = None
    levels: Count | None = None
    resolution: Count | None = None
    degree: Count | None = None
    terms: list[str] | None = None

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}


class _Workers(_Section):
    count: Count | None = None
    dask: str | None = None
    asynchronous: bool = False
    retries: int = 0


class Settings(_Section):
    inputs: dict[str, _Input]
    task: Task
    simulator: _Simulator = _Simulator()
    workers: _Workers = _Workers()
    units: dict[str, str] = Field(default_factory=dict)
    title: str | None = None
    budget: Count | None = None
    seed: int = 0
    crn: bool | None = None
    storage: str | None = None


def explain(error: pydantic.ValidationError) -> str:
    # A misspelt key also shows as a missing one, so it comes first.
    fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    place = [str(part) for part in fault["loc"]]
    if fault["type"] != "extra_forbidden":
        return f"{'.'.join(place[:3])}: {fault['msg'].lower()}"
    sections: dict[str, type[BaseModel]] = {
        "inputs": _Input,
        "task": Task,
        "simulator": _Simulator,
        "workers": _Workers,
    }
    own: type[BaseModel] = Settings
    if len(place) > 1:
        inner: dict[str, type[BaseModel]] = {
            "constraints": _Limits,
            "chances": _Chance,
            "patterns": _Pattern,
            "tolerances": Distribution,
        }
        own = (inner.get(place[1]) if place[0] != "inputs" and place[2:] else None) or sections[
            place[0]
        ]
    if near := difflib.get_close_matches(place[-1].lower(), own.model_fields, 1):
        return f"{'.'.join(place)} is unknown. Did you mean {near[0]!r}?"
    homes = [f"under [{name}]" for name, kind in sections.items() if place[-1] in kind.model_fields]
    homes += ["above the first section"] * (place[-1] in Settings.model_fields)
    return f"{'.'.join(place)} is unknown. " + (
        f"It belongs {homes[0]}." if homes else f"The keys here are {', '.join(own.model_fields)}."
    )
