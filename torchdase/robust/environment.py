"""The environment as a weighted set of points, over which outputs are averaged."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.stats
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase._numerics.streams import sobol_points
from torchdase.errors import InputError, check_choice, check_positive
from torchdase.space.inputs import Real, Uncertain, from_unit
from torchdase.space.space import Space, coding

# A table with at most this many scenarios is used whole.
_MAX_SCENARIOS = 5000
# With more bounded inputs than this, their corners are too many to add.
_MAX_CORNER_INPUTS = 6


class _Share(Uncertain):
    """An error in proportion to the decision, as a component's is."""


def read_tolerances(tolerances: Mapping[str, Any] | None, decisions: Space) -> dict[int, Uncertain]:
    """The error of each decision that has one. A number t stands for any error within ±t."""
    found: dict[int, Uncertain] = {}
    for name, error in (tolerances or {}).items():
        check_choice("A key of tolerances", name, decisions.names)
        if not isinstance(decisions[name], Real):
            raise InputError(f"Only a real decision can have a tolerance, and {name!r} is none.")
        kind = Uncertain
        if isinstance(error, str):
            match = re.fullmatch(r"±?\s*(\d\d?(?:\.\d*)?|\.\d+)\s*%", error.strip())
            if match is None:
                raise InputError(f"tolerances[{name!r}] must be like 0.5 or '5%', not {error!r}.")
            kind, error = _Share, float(match[1]) / 100
        if isinstance(error, numbers.Real):
            error = scipy.stats.uniform(
                -check_positive(f"tolerances[{name!r}]", error), 2 * float(error)
            )
        found[decisions.names.index(name)] = error if isinstance(error, Uncertain) else kind(error)
    return found


@dataclass(frozen=True)
class Environment:
    values: np.ndarray  # (S, uncertain inputs)
    errors: np.ndarray | None  # (S, decisions), where decisions have tolerances
    noise: np.ndarray  # (S,), uniform numbers that stand for the simulator's own randomness
    weights: np.ndarray  # (S,); zero for the corners, which only the worst case looks at
    observation: np.ndarray | None = None  # (S,), the row of historical data behind each point
    relative: tuple[int, ...] = ()  # the decisions whose errors are shares of them

    @classmethod
    def build(
        cls,
        space: Space,
        tolerances: dict[int, Uncertain],
        size: int,
        rng: np.random.Generator,
        random: bool,
    ) -> Environment:
        """By quasi-Monte Carlo, or from a table of scenarios itself if it is all there is."""
        columns, k = coding(space).uncertain, len(space)
        unit = _matched(sobol_points(size, len(columns) + len(tolerances) + 1, rng))
        whole = np.full((size, k), 0.5)
        whole[:, columns] = unit[:, : len(columns)]
        values, weights, observation = (
            coding(space).draw(whole)[:, columns],
            np.full(size, 1 / size),
            None,
        )
        if len(coding(space).scenarios) == 1:
            ((table, own),) = coding(space).scenarios.items()
            rows = table.rows(
                coding(space).joined(whole)[:, own[0]] if len(own) == 1 else whole[:, own[0]]
            )
            if len(own) == len(columns) and len(table.table) <= _MAX_SCENARIOS:
                repeats = max(1, size // len(table.table)) if tolerances or random else 1
                rows = np.arange(len(table.table)).repeat(repeats)
                order = [space[space.names[j]].distribution.column for j in own]  # type: ignore[union-attr]
                values, weights = table.table[rows][:, order], table.probabilities[rows] / repeats
                unit = sobol_points(len(rows), unit.shape[1], rng)
            observation = rows if table.observed else None
        errors = np.zeros((len(values), k - len(columns)))
        for j, column in zip(tolerances, unit[:, len(columns) :].T, strict=False):
            errors[:, j] = from_unit(tolerances[j], column)
        found = cls(values, errors if tolerances else None, unit[:, -1], weights, observation)
        relative = tuple(j for j, own in tolerances.items() if isinstance(own, _Share))
        return replace(found._with_corners(space, tolerances), relative=relative)

    def setter(self, device: torch.device) -> Callable[[Tensor], Tensor]:
        """From decisions (a, k) to what they turn out as, (a, S, k)."""
        if self.errors is None:
            return lambda d: d[:, None].expand(-1, len(self.values), -1)
        shares = self.errors * np.isin(range(self.errors.shape[1]), self.relative)
        factors, shifts = as_float64(1 + shares, device), as_float64(self.errors - shares, device)
        return lambda d: d[:, None] * factors + shifts

    def _with_corners(self, space: Space, tolerances: dict[int, Uncertain]) -> Environment:
        """A sample never quite reaches the ends of a bounded distribution."""
        items: list[Any] = [
            *(space[space.names[j]] for j in coding(space).uncertain),
            *tolerances.values(),
        ]
        ends = [
            getattr(item.distribution, "support", lambda: (-np.inf, np.inf))() for item in items
        ]
        if not 0 < len(items) <= _MAX_CORNER_INPUTS or not np.isfinite(ends).all():
            return self
        corners, c = np.array(list(itertools.product(*ends)), dtype=float), self.values.shape[1]
        errors, extra = self.errors, (0, len(corners))
        if errors is not None:
            errors = np.pad(errors, (extra, (0, 0)))
            errors[len(self.values) :, list(tolerances)] = corners[:, c:]
        noise = np.pad(self.noise, extra, constant_values=0.5)
        return Environment(
            np.vstack([self.values, corners[:, :c]]), errors, noise, np.pad(self.weights, extra)
        )

    def at(self, values: np.ndarray, weights: np.ndarray) -> Environment:
        """Other scenarios, with the decisions exact and the simulator at its mean."""
        return replace(
            self,
            values=values,
            errors=None,
            noise=0 * weights + 0.5,
            weights=weights,
            observation=None,
        )

    def corrected(self, resampled: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Resampled (mean, deviation, ...), mended for the small number of observations.

        Resampling understates their spread once more, so that shift is undone twice. The resamples
        then spread as Student's t does. A deviation's own error rests on fourth powers, which give
        normal data a seventh of the degrees of freedom.
        """
        if self.observation is None or len(resampled) == 0:
            return resampled
        n, centre = self.observation.max() + 1, resampled.mean(0)
        freedom = np.maximum((n - 1) / np.where(np.arange(centre.shape[-1]) == 1, 7, 1), 2)
        stretch = np.sqrt(n / (n - 1)) * scipy.stats.t.isf(0.05, freedom) / ndtri(0.95)
        return 2 * estimate - centre + stretch * (resampled - centre)

    def resampled_weights(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(1 + count, S) if the scenarios are a sample, and else (1, S)."""
        if self.observation is None or count == 0:
            return self.weights[None]
        size = self.observation.max() + 1
        drawn = (
            rng.multinomial(size, np.full(size, 1 / size), count)[:, self.observation]
            * self.weights
        )
        return np.vstack([self.weights, drawn / drawn.sum(1, keepdims=True)])


def _matched(unit: np.ndarray) -> np.ndarray:
    """Nudged so that their normal scores have mean 0 and covariance I, which makes a linear
    response to normal inputs exact."""
    scores = ndtri(unit.clip(1e-12, 1 - 1e-12))
    if len(unit) <= 4 * unit.shape[1]:
        return unit
    left, _, right = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
    return ndtr(left @ right * np.sqrt(len(unit)))
