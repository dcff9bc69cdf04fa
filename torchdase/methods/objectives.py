"""Which outputs are optimised, and which are constrained."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdase.errors import InputError, check_choice, listing
from torchdase.space.region import read_limits
from torchdase.space.space import Limits


def _read_names(name: str, given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(item, str) for item in names):
        raise InputError(f"{name} must be an output's name or a list of names, not {given!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"{name} names an output twice: {given!r}.")
    return tuple(names)


@dataclass(frozen=True)
class Objectives:
    objectives: tuple[str, ...]  # empty while it is left to the simulator's only output
    maximized: tuple[bool, ...]  # for each objective, or for the unnamed one
    constraints: dict[str, tuple[float, float]]
    # Whether the method reads whole curves, and itself judges which parts of them must be finite.
    takes_curves: bool = False

    @classmethod
    def read(cls, objective: Any, maximize: Any, constraints: Limits | None) -> Objectives:
        names = () if objective is None else _read_names("objective", objective)
        if isinstance(maximize, bool):
            maximized = (maximize,) * max(1, len(names))
        else:
            chosen = _read_names("maximize", maximize)
            if not names or not set(chosen) <= set(names):
                raise InputError(f"maximize must name outputs of objective, not {maximize!r}.")
            maximized = tuple(name in chosen for name in names)
        if not isinstance(constraints, Mapping | None):
            raise InputError(
                "constraints must be a dict such as {'fill_rate': (0.9, None)}. Constraints on "
                "the inputs go in input_constraints."
            )
        limits = {
            name: read_limits(f"constraints[{name!r}]", ends)
            for name, ends in (constraints or {}).items()
        }
        for name, (low, high) in limits.items():
            if low == high:
                raise InputError(f"constraints[{name!r}] allows a single value; give it a margin.")
        return cls(names, maximized, limits)

    def among(self, outputs: Sequence[str], further: Sequence[str] = ()) -> Objectives:
        """This goal with its objective named, given the outputs that the simulator has.

        `further` ones count only if they are named.
        """
        for name in self.objectives:
            check_choice("objective", name, further or outputs)
        for name in self.constraints:
            check_choice("A key of constraints", name, further or outputs)
        if self.objectives:
            return self
        free = [name for name in outputs if name not in self.constraints] or list(outputs)
        if len(free) != 1:
            raise InputError(f"The outputs are {listing(outputs)}; name one as objective=.")
        return replace(self, objectives=(free[0],))

    @property
    def outputs(self) -> tuple[str, ...]:
        """The objectives, and then the constrained outputs. One may be both."""
        return (*self.objectives, *self.constraints)

    @property
    def signs(self) -> np.ndarray:
        """What turns each of `outputs` into one that is minimised, or leaves it alone."""
        return np.array([*np.where(self.maximized, -1.0, 1.0), *[1.0] * len(self.constraints)])

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(list(self.constraints.values())).reshape(-1, 2).T
        return low, high

    @property
    def limited(self) -> list[str]:
        """The output of each finite limit: first the lower ones, and then the upper."""
        names, finite = [*self.constraints] * 2, np.isfinite(np.concatenate(self.limits))
        return [name for name, own in zip(names, finite, strict=True) if own]

    def costs_and_slacks(self, values: np.ndarray) -> np.ndarray:
        """From the `outputs` (..., outputs) of one objective: its cost, and then the slack to each
        limit of `limited`, which is positive where that is met."""
        low, high = self.limits
        slacks = np.concatenate([values[..., 1:] - low, high - values[..., 1:]], -1)
        cost = self.signs[0] * values[..., :1]
        return np.concatenate([cost, slacks[..., np.isfinite([*low, *high])]], -1)

    def violation(self, values: np.ndarray) -> np.ndarray:
        """For rows of `outputs`: how far they break the constraints, in standard deviations."""
        constrained = values[:, len(self.objectives) :]
        excess = np.abs(constrained - constrained.clip(*self.limits))
        spread = constrained.std(0)
        return (excess / np.where(spread > 0, spread, 1)).sum(-1)
