"""From a user's data and options to the rows and terms of a polynomial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase._data.observations import Rows
from torchdase._data.terms import Term, all_terms, parse_terms
from torchdase._numerics.devices import (
    as_float64,
    grad_mode,
    to_numpy,
)
from torchdase._numerics.linalg import dependent_columns
from torchdase.errors import (
    InputError,
    check_choice,
    listing,
)
from torchdase.space.space import Space, coding


def read_rows(
    X: Any, y: Any, space: Space | None, blocks: Any, log: bool, device: torch.device
) -> Rows:
    """The block, if there is one, becomes a last categorical input."""
    label = "block"
    if isinstance(blocks, str):
        check_choice("blocks", blocks, list(getattr(X, "columns", ())))
        label, blocks, X = blocks, X[blocks], X.drop(columns=blocks)
    inputs = Inputs.infer(X, device) if space is None else coding(space).inputs
    if log:
        inputs = replace(inputs, logs=tuple(not levels for levels in inputs.levels))
    rows = Rows.read(X, y, device, inputs)
    if blocks is None:
        return rows
    labels = to_numpy(blocks) if isinstance(blocks, Tensor) else np.asarray(blocks)
    if labels.shape != rows.y.shape[-2:-1] or pd.isna(labels).any():
        raise InputError(f"blocks must have a label for each of the {rows.y.shape[-2]} runs.")
    codes, levels = pd.factorize(labels)
    inputs = Inputs(
        (*inputs.names, label),
        inputs.named,
        (*inputs.logs, False),
        (*inputs.levels, tuple(levels.tolist())),
        inputs.space,
        inputs.details,
    )
    column = as_float64(codes, device)[:, None].expand(*rows.X.shape[:-1], 1)
    return replace(rows, inputs=inputs, X=torch.cat([rows.X, column], -1))


def choose_terms(
    rows: Rows,
    blocked: bool,
    degree: int,
    powers: bool,
    names: Sequence[str] | None,
    intercept: bool | None,
) -> list[Term]:
    inputs, sources = rows.inputs, rows.inputs.feature_sources
    occurs = to_numpy((inputs.features(rows.X) != 0).flatten(0, -2).any(0))
    present = [j for j, source in enumerate(sources) if occurs[j] or not inputs.levels[source]]
    block = [j for j in present if blocked and sources[j] == sources[-1]]
    own = [j for j in present if j not in block]
    terms = (
        all_terms(inputs, own, degree, powers) if names is None else parse_terms(names, inputs, own)
    )
    shares = set() if intercept else _shares(rows)
    if shares and names is None and degree:
        terms = [term for term in terms if _is_scheffe(term, shares, degree)]
    if intercept is None:
        intercept = not shares or any((j,) not in terms for j in shares)
    whole = dict.fromkeys([(), *((j,) for j in block[1:]), *terms])
    if not (chosen := [term for term in whole if term or intercept]):
        raise InputError("Without an intercept, a polynomial needs at least one other term.")
    return chosen


def _shares(rows: Rows) -> set[int]:
    """The features whose sum is constant but for rounding, as that of a mixture's parts is."""
    inputs, X = rows.inputs, to_numpy(rows.inputs.features(rows.X.detach()).flatten(0, -2))
    plain = [not (inputs.levels[own] or inputs.logs[own]) for own in inputs.feature_sources]
    columns = np.flatnonzero(plain & (X.min(0) >= 0) & (np.ptp(X, axis=0) > 0))
    X = np.unique(X[:, columns], axis=0)
    if not 1 < len(columns) <= len(X):
        return set()
    spread = X.std(0)
    weights = np.linalg.svd((X - X.mean(0)) / spread, full_matrices=False)[2][-1]
    parts = np.abs(weights) > 0.02
    constant = parts.sum() > 1 and X[:, parts].sum(1).std() < 0.02 * spread[parts].mean()
    # With no more points than columns, some sum is always constant; a sum of 1 or 100 is not.
    usual = len(X) > len(columns) + 1 or np.isclose(X[:, parts].sum(1).mean(), [1, 100], 0.01).any()
    return set(columns[parts].tolist()) if constant and usual else set()


def _is_scheffe(term: Term, shares: set[int], degree: int) -> bool:
    """The other terms are sums of these, as x₁² is x₁ less its products with the other shares."""
    own = [j for j in term if j in shares]
    return len(set(own)) == len(own) and bool(own or len(term) == degree)


@grad_mode(False)
def check_rank(F: Tensor, names: list[str]) -> None:
    n, q = F.shape[-2:]
    if q > 2 * n + 50:
        raise InputError(f"There are {q} terms and only {n} distinct points. Use fewer terms.")
    if not (dependent := dependent_columns(F)):
        return
    matrix, kept = to_numpy(F.reshape(-1, n, q)[0]), [j for j in range(q) if j not in dependent]
    weights = np.linalg.lstsq(matrix[:, kept], matrix[:, dependent[:6]])[0].T
    partners = (
        listing(names[kept[i]] for i in np.flatnonzero(np.abs(row) > 1e-6)) for row in weights
    )
    aliases = [
        f"{names[j]!r} with {others or 'zero'}"
        for j, others in zip(dependent, partners, strict=False)
    ]
    more = f"; and {len(dependent) - 6} more" * (len(dependent) > 6)
    raise InputError(
        f"These {n} distinct points cannot separate the {q} terms. They alias "
        f"{'; '.join(aliases)}{more}. Add runs, or leave terms out with powers=False or terms=."
    )
