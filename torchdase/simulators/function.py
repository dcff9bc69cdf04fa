"""One call of a simulator. Workers import this module, so it must not import torch."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import InputError, SimulatorError

if TYPE_CHECKING:
    from torchdase.space.space import Space

# The name of an output that came without one.
UNNAMED = "y"
# A longer array is a series, which is kept whole.
_MOST_ELEMENTS = 100


class Task(NamedTuple):
    run: int
    x: Any  # as the simulator gets it
    row: tuple[float, ...]
    seed: int  # the study's
    stream: int

    def rng(self) -> np.random.Generator:
        return stream(self.seed, Purpose.SIMULATOR, self.stream)


class Outcome(NamedTuple):
    outputs: dict[str, Any]
    failure: str | None = None  # the reason on the first line, and details after it
    seconds: float | None = None
    hint: str = ""  # goes on from the reason, if the run fails for lack of an output


class Fingerprint(NamedTuple):
    """By which a study knows a simulator again. Both are hashes, by what they are of."""

    model: dict[str, str]
    files: dict[str, str]  # that it only names, and whose changes are often harmless
    accepts_changes: bool


class Simulator(ABC):
    """What a study runs. It takes up to `_batch_limit` runs in one call."""

    _batch_limit = 1
    _can_share_streams = True  # whether each run gets the random numbers of its own stream

    @property
    @abstractmethod
    def _random(self) -> bool:
        """Whether it asks for random numbers."""

    @property
    def _fingerprint(self) -> Fingerprint | None:
        return None

    def _check_inputs(self, space: Space, varied: Collection[str]) -> None:  # noqa: B027
        """Refuse a set-up by which some of the inputs that will vary cannot reach it."""

    def _prepared(self, space: Space, device: Any, crn: bool, folder: str | None) -> Simulator:
        """The simulator for one study, or an error if it does not suit it."""
        return self

    def _giving_curves(self) -> Simulator:
        """The simulator for a study that compares whole curves."""
        return self

    @abstractmethod
    def _simulate(self, tasks: Sequence[Task]) -> list[Any]:
        """What each run returned."""


def has_parameter(function: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class Function(Simulator):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.takes_rng = function, has_parameter(function, "rng")

    @property
    def _random(self) -> bool:
        return self.takes_rng

    def _simulate(self, tasks: Sequence[Task]) -> list[Any]:
        (task,) = tasks
        return [self.function(task.x, rng=task.rng()) if self.takes_rng else self.function(task.x)]


class Prepared(NamedTuple):
    simulator: Simulator
    random: bool
    shares_streams: bool
    batch_limit: int
    fingerprint: Fingerprint | None


def prepare(
    simulate: Any,
    space: Space,
    varied: Collection[str],
    device: Any,
    crn: bool,
    folder: str | None,
    takes_curves: bool = False,
) -> Prepared:
    """What the user gave as the simulator for one study, and what the study must know of it."""
    if not isinstance(simulate, Simulator):
        if not callable(simulate):
            raise InputError(f"simulate must be a function or a td.Command, not {simulate!r}.")
        simulate = Function(simulate)
    simulate._check_inputs(space, varied)
    simulator = simulate._prepared(space, device, crn, folder)
    if takes_curves:
        simulator = simulator._giving_curves()
    return Prepared(
        simulator,
        simulator._random,
        simulator._can_share_streams,
        simulator._batch_limit,
        simulator._fingerprint,
    )


def call(simulator: Simulator, tasks: Sequence[Task]) -> list[Outcome]:
    """Whatever goes wrong in the simulator becomes the outcome of its runs."""
    start = time.perf_counter()
    try:
        outcomes = [read_outcome(returned) for returned in simulator._simulate(tasks)]
    except (Exception, SystemExit) as error:
        outcomes = [Outcome({}, describe(error))] * len(tasks)
    seconds = (time.perf_counter() - start) / len(tasks)
    return [outcome._replace(seconds=seconds) for outcome in outcomes]


def describe(error: BaseException) -> str:
    if isinstance(error, SimulatorError):
        return str(error)
    return f"{type(error).__name__}: {error}\n{''.join(traceback.format_exception(error))}"


def read_outcome(returned: Any) -> Outcome:
    """Numbers become floats. Other values are kept as far as JSON can hold them."""
    if type(returned) is float:
        return Outcome({UNNAMED: returned})
    if isinstance(returned, Outcome):
        return returned
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    elif dataclasses.is_dataclass(returned):
        returned = {
            item.name: getattr(returned, item.name) for item in dataclasses.fields(returned)
        }
    if hasattr(returned, "items"):
        return Outcome(with_elements({str(name): _plain(own) for name, own in returned.items()}))
    value = _plain(returned)
    if isinstance(value, float):
        return Outcome({UNNAMED: value})
    if isinstance(value, list) and value and all(isinstance(item, float) for item in value):
        return Outcome({f"{UNNAMED}{j + 1}": item for j, item in enumerate(value)})
    return Outcome({}, f"The simulator returned {value!r}, not a number or a dict of numbers.")


def elements(outputs: Mapping[str, Any]) -> dict[str, float]:
    """Those of each short array among the outputs: q1, q2 and so on for q."""
    return {
        f"{name}{j + 1}": item
        for name, value in outputs.items()
        if type(value) is list and len(value) <= _MOST_ELEMENTS
        for j, item in enumerate(value)
        if isinstance(item, float)
    }


def with_elements(outputs: dict[str, Any]) -> dict[str, Any]:
    found = elements(outputs)
    return outputs | found | outputs if found else outputs


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, numbers.Number) and not isinstance(value, complex):
        return float(value)  # type: ignore[arg-type]
    if isinstance(value, list | tuple):
        return _plain(value[0]) if len(value) == 1 else [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    return value if value is None or isinstance(value, str) else repr(value)
