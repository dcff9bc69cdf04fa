"""A metamodel as the linear smoother that it is for given parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data import replications
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError, check_probability
from torchdase.metamodel.links import IDENTITY
from torchdase.metamodel.protocol import Metamodel, snapshot_of
from torchdase.results import Result


class View:
    """Arrays are (distinct points, outputs), on the scale of the fit."""

    @grad_mode(False)
    def __init__(self, model: Metamodel) -> None:
        self.model = snapshot_of(model)
        self.observations = own = self.model.observations
        if own.batch_shape:
            raise InputError("Validation takes a model without batch dimensions.")
        self.smoother = self.model.smoother
        on_scale = self.smoother.working or own
        self.rows, self.points = on_scale.rows, on_scale.points
        self.link = self.smoother.working.link if self.smoother.working else IDENTITY
        self.means, self.counts = to_numpy(self.points.means), to_numpy(self.points.counts)
        self.variances, self.fitted = to_numpy(self.points.run_variances), self.smoother.fitted
        self.replicated, self.has_runs, self.crn = own.replicated, own.has_runs, self.smoother.crn

    def original(self, values: np.ndarray) -> np.ndarray:
        """In the outputs' own units."""
        restored = self.observations.restore(self.points.means.new_tensor(values))
        return to_numpy(self.link.inverse(restored))

    @cached_property
    def observed(self) -> np.ndarray:
        """Each point's response in the output's own units."""
        return to_numpy(self.observations.responses())

    @cached_property
    def left_out(self) -> np.ndarray:
        """In the outputs' own units."""
        return to_numpy(self.model.leave_one_out().mean).reshape(self.means.shape)

    @cached_property
    def leave_one_out_weights(self) -> np.ndarray:
        return self.smoother.leave_one_out_weights()

    @cached_property
    def residual_freedom(self) -> np.ndarray:
        """(m,): the points, less the trace of the hat matrix, which counts the parameters."""
        return self.smoother.residual_shares.sum(0).round(8)

    @cached_property
    def noise_root(self) -> np.ndarray:
        """(m, n, r): a root of the means' covariance, as the replications estimate it."""
        if self.crn:
            return to_numpy(replications.stream_errors(self.rows, self.points))
        return np.sqrt(self.variances.T / self.counts)[..., None] * np.eye(len(self.means))

    @cached_property
    def runs(self) -> list[np.ndarray]:
        """Each point's runs, (runs, m), which have not gone through any link."""
        return self.by_point(to_numpy(self.observations.rows.y))

    def by_point(self, values: np.ndarray) -> list[np.ndarray]:
        """Values that have a row for each run, split into those of each point."""
        order = to_numpy(self.points.point_of_row).argsort(stable=True)
        return np.split(values[order], self.counts.cumsum()[:-1].astype(int))

    def _of_link(self, attribute: str, default: bool) -> np.ndarray:
        if self.smoother.working is None:
            return np.full(self.means.shape[1], default)
        return to_numpy(getattr(self.link, attribute)).ravel()

    @property
    def has_link(self) -> np.ndarray:
        """(m,): which outputs have a link other than the identity."""
        return ~self._of_link("is_identity", True)

    @property
    def is_discrete(self) -> np.ndarray:
        """(m,): which outputs the model takes for flags or counts."""
        return self._of_link("is_discrete", False)

    @property
    def is_flag(self) -> np.ndarray:
        """(m,): which outputs the model takes for flags."""
        return self._of_link("is_flag", False)

    def by_output(self, values: Any) -> Any:
        """A number if y was a vector, and else a Series by output."""
        values = np.broadcast_to(values, len(self.rows.outputs.names))
        return (
            values[0].item()
            if self.rows.outputs.flat
            else pd.Series(values, self.rows.outputs.names)
        )

    def verdict(
        self,
        name: str,
        statistic: np.ndarray,
        p_value: np.ndarray,
        alpha: float,
        details: pd.DataFrame | None = None,
    ) -> Verdict:
        p_value = np.minimum(p_value, 1)
        parts = (statistic, p_value, p_value < check_probability("alpha", alpha))
        return Verdict(name, alpha, *map(self.by_output, parts), details, self.rows.outputs.names)  # type: ignore[call-arg]


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Result):
    """A test. With several outputs each has its own, and the numbers are Series by output.

    Attributes:
        name: What was tested.
        alpha: The test's size.
        statistic: Its statistic.
        p_value: With Bonferroni's correction, where the test has many parts.
        rejected: Whether the p-value is below alpha.
        details: Each point's statistic, where it has one.
    """

    name: str
    alpha: float
    statistic: Any
    p_value: Any
    rejected: Any
    details: pd.DataFrame | None
    _outputs: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in ("statistic", "p_value", "rejected")}
        return pd.DataFrame(columns, index=list(self._outputs))

    def _heading(self) -> str:
        return f"{self.name}, at alpha = {self.alpha:g}"
