"""What torchdase raises and warns with."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from types import FrameType
from typing import ParamSpec, TypeVar

__all__ = [
    "DataWarning",
    "ExtrapolationWarning",
    "FitError",
    "FitWarning",
    "InputError",
    "NotFittedError",
    "SimulatorError",
    "StorageError",
    "StudyWarning",
]

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class InputError(ValueError):
    """An argument is unusable. The message names it and the remedy."""


class NotFittedError(InputError):
    """A model or study was asked for an answer before it had one."""


class StorageError(InputError):
    """A file is not what it should be, or cannot be read or written."""


class FitError(RuntimeError):
    """No parameters could be estimated from valid data."""


class SimulatorError(RuntimeError):
    """The simulator gives no usable output."""


class DataWarning(UserWarning):
    """Something in a table was left out, or is in doubt."""


class FitWarning(UserWarning):
    """A model was fitted, but deserves doubt."""


class ExtrapolationWarning(FitWarning):
    """An answer is decided where no run lies."""


class StudyWarning(UserWarning):
    """A study did not end as it was meant to."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the first caller outside this package, however deep the call is."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals["__name__"] == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is none of the choices, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    near = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.{hint}")


def checks_options(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Answer an unknown keyword with the nearest known one, where Python would only refuse it."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        for name in options:
            check_choice("An option", name, known)
        return function(*arguments, **options)

    return wrapper


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return a whole number that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_probability(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def read_percentage(value: object) -> float | None:
    """The number in a text such as "5%", or None for any other value."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value) if isinstance(value, str) else None
    return None if match is None else float(match[1])


def check_flag(name: str, value: object) -> bool | None:
    if value not in (None, True, False):
        raise InputError(f"{name} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def check_level(level: float) -> float:
    """Return the probability in each tail outside a central interval."""
    return (1 - check_probability("level", level)) / 2


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Name the first few items for a message, and count the rest."""
    items = list(items)
    shown = ", ".join(map(repr, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"
