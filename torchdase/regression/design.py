"""A polynomial's runs and terms, before any coefficient is estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import Rows, pool
from torchdase._data.scales import OutputScale, Transform
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase.metamodel.observations import Observations
from torchdase.regression.basis import Basis
from torchdase.regression.setup import check_rank


@dataclass(frozen=True)
class Options:
    """With the rows, all that defines a model. Each can be written as JSON."""

    terms: Sequence[Sequence[int]]
    ends: Sequence[Sequence[float]] | None  # where the first inputs are coded −1 and 1
    blocked: bool  # whether the rows' last input is the block
    transform: Transform | None
    ranked_inputs: bool
    inference: str
    crn: bool
    quantile: float | None
    n_resamples: int


@dataclass(frozen=True, eq=False)
class Design:
    given: Rows  # with the outputs on their own scale
    options: Options
    observations: Observations
    basis: Basis
    F: Tensor  # (..., n, q): the terms at the distinct points

    @classmethod
    def of(cls, given: Rows, options: Options) -> Design:
        scale = options.transform and OutputScale(options.transform, given.y, given.outputs.names)
        rows = replace(given, y=scale(given.y)) if scale else given
        points = pool(rows)
        if options.quantile is not None:
            points = replace(points, means=replications.quantiles(rows, points, options.quantile))
        basis = Basis.around(rows.inputs, rows.X, options.ranked_inputs, options.ends)
        basis = basis.with_terms([tuple(term) for term in options.terms])
        check_rank(F := basis(points.X), basis.names)
        own, k = rows.inputs, len(rows.inputs.names) - options.blocked
        inputs = replace(own, names=own.names[:k], logs=own.logs[:k], levels=own.levels[:k])
        return cls(
            given, options, Observations(rows, points, inputs, options.quantile, scale), basis, F
        )

    def terms_at(self, X: Tensor) -> Tensor:
        """(..., a, q), in the first block."""
        return self.basis(torch.cat([X, 0 * X[..., :1]], -1) if self.options.blocked else X)

    def term_gradients(self, X: Tensor) -> Tensor:
        """(..., k, a, q)."""

        def of_term(j: int) -> Tensor:
            return pointwise_gradient(lambda x: self.terms_at(x)[..., j] + 0 * x[..., 0], X)

        columns = [*map(of_term, range(self.F.shape[-1]))]
        return torch.stack(columns, -1).movedim(-2, -3)

    def values(self, beta: Tensor, X: Tensor) -> Tensor:
        """(..., a, m), on the outputs' own scale."""
        return self.observations.restore(self.terms_at(X) @ beta)

    def gradients(self, beta: Tensor, X: Tensor) -> Tensor:
        """(..., a, m, k), for points that have the whole batch shape."""

        def of_output(j: int) -> Tensor:
            return pointwise_gradient(lambda x: self.values(beta, x)[..., j], X)

        return torch.stack([of_output(j) for j in range(beta.shape[-1])], -2)
