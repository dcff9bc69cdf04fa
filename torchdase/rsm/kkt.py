"""A test of the first-order conditions for a constrained optimum of a random simulator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError, check_choice, check_probability
from torchdase.regression.model import Polynomial
from torchdase.resampling.bootstrap import bootstrap
from torchdase.results import Result
from torchdase.rsm.surface import Surface, every_level
from torchdase.space.region import read_limits
from torchdase.space.space import Limits


@dataclass(frozen=True, repr=False, eq=False)
class KKTVerdict(Result):
    """Whether a point can be a constrained optimum.

    Attributes:
        rejected: True if the data speak against it.
        reason: Why, in words.
        binding: The constraints and bounds that the point may lie on.
        multipliers: Their Lagrange multipliers, which an optimum has at least 0.
        residual: The part of the objective's coded gradient that they do not explain, by input.
    """

    rejected: bool
    reason: str
    binding: tuple[str, ...]
    multipliers: pd.Series
    residual: pd.Series
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        return f"{'Rejected' if self.rejected else 'Not rejected'}: {self.reason}"


@grad_mode(False)
def kkt_test(
    model: Polynomial,
    x: Any,
    *,
    objective: str | None = None,
    constraints: Limits | None = None,
    maximize: bool = False,
    alpha: float = 0.1,
    n_resamples: int = 2000,
    seed: int | None = 0,
) -> KKTVerdict:
    """Test whether the Karush-Kuhn-Tucker conditions hold at x.

    t tests decide which constraints bind. A parametric bootstrap of the gradients then tests that
    theirs explain the objective's, with multipliers that are not negative. Bonferroni's inequality
    shares alpha among all these.

    Args:
        model: A local polynomial of all the outputs, usually of degree 2 on a central composite
            design around x.
        x: The point.
        objective: The output to optimise, if more than one is not constrained.
        constraints: Limits (low, high) by output, or by input for its bounds.
        maximize: Whether the objective is maximised.
        alpha: The most often that a true optimum is rejected.
        n_resamples: The size of the bootstrap.
        seed: Reproduces it.
    """
    limits = {
        name: read_limits(f"constraints[{name!r}]", ends)
        for name, ends in (constraints or {}).items()
    }
    free = [name for name in getattr(model, "output_names", ()) if name not in limits]
    if every_level(model, None) != [{}]:
        raise InputError("model must be in numeric inputs; fit one for the level of interest.")
    surface = Surface(model, objective or (free[0] if len(free) == 1 else None))
    observations, share = surface.model.observations, check_probability("alpha", alpha) / 3
    point, outputs = observations.read(x), model.output_names
    if point.shape[:-1] != (1,):
        raise InputError("x must be one point.")
    boot = bootstrap(model, n_resamples, method="parametric", seed=seed).gradient(point)
    shape = (-1, len(outputs), len(surface.names))
    # Coded gradients, with the estimate first and its resamples after it.
    stretch = np.where(observations.inputs.logs, to_numpy(point)[0], 1) / surface.slope
    gradients = (
        np.concatenate([to_numpy(part).reshape(shape) for part in (boot.mean, boot.samples)])
        * stretch
    )
    normals, broken = _binding(surface, point, limits, gradients, stretch, share)
    descent = gradients[:, surface.column] * (-1 if maximize else 1)
    rounding = 1e-9 * np.abs(gradients[0]).max()
    return _verdict(descent, normals, broken, surface.names, rounding, share)


def _binding(
    surface: Surface,
    point: Tensor,
    limits: Mapping[str, tuple[float, float]],
    gradients: np.ndarray,
    stretch: np.ndarray,
    share: float,
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The inward normals of the constraints that may bind, and the names of those that fail."""
    model, outputs = surface.model, surface.model.observations.outputs.names
    low, high = (
        to_numpy(end).ravel()
        for end in model.predict(point).interval(1 - share / max(1, len(limits)))
    )

    normals, broken = dict[str, np.ndarray](), list[str]()
    for name, ends in limits.items():
        check_choice("A key of constraints", name, [*outputs, *surface.names])
        if name in outputs:
            j = outputs.index(name)
            least, most, normal = low[j], high[j], gradients[:, j]
        else:
            j = surface.names.index(name)
            least, most = float(point[0, j]) + np.array([-1e-9, 1e-9]) * abs(stretch[j])
            normal = np.broadcast_to(np.eye(len(stretch))[j] * stretch, gradients[:, 0].shape)
        broken += [name] * bool(least > ends[1] or most < ends[0])
        normals |= {
            f"{name} {sign} {end:g}": side * normal
            for sign, side, end in [(">=", 1, ends[0]), ("<=", -1, ends[1])]
            if least <= end <= most
        }
    return normals, broken


def _verdict(
    descent: np.ndarray,
    normals: dict[str, np.ndarray],
    broken: list[str],
    names: Sequence[str],
    rounding: float,
    share: float,
) -> KKTVerdict:
    """Regress the objective's gradient on the normals, in the estimate and every resample."""
    B = np.stack([*normals.values(), descent], -1)[..., :-1]
    multipliers = (np.linalg.pinv(B) @ descent[..., None])[..., 0]
    residuals = descent - (B @ multipliers[..., None])[..., 0]
    residuals[np.abs(residuals) < rounding] = 0

    def bounds(samples: np.ndarray, tail: float) -> np.ndarray:
        return np.quantile(samples[1:], [tail, 1 - tail], axis=0)

    of_residuals = bounds(residuals, share / 2 / len(names))
    of_multipliers = bounds(multipliers, share / max(1, len(normals)))
    faults = [
        (broken, f"x breaks the constraint on {', '.join(broken)}"),
        (
            (of_residuals.prod(0) > 0).any(),
            "the objective can be improved along the binding constraints",
        ),
        ((of_multipliers[1] < 0).any(), "the objective can be improved by leaving a constraint"),
    ]
    reason = next((text for found, text in faults if found), None)
    labels = [
        *(f"multiplier of {name}" for name in normals),
        *(f"residual in {name}" for name in names),
    ]
    cells = np.vstack(
        [np.append(multipliers[0], residuals[0]), np.hstack([of_multipliers, of_residuals])]
    )
    return KKTVerdict(
        reason is not None,
        reason or "the data agree with an optimum at x",
        tuple(normals),
        pd.Series(multipliers[0], list(normals), dtype=float),
        pd.Series(residuals[0], names),
        pd.DataFrame(cells.T, labels, ["estimate", "lower", "upper"]),
    )
