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
    rows: Rows, blocked: bool, degree: int, powers: bool, names: Sequence[str] | None
) -> list[Term]:
    inputs, sources = rows.inputs, rows.inputs.feature_sources
    occurs = to_numpy((inputs.features(rows.X) != 0).flatten(0, -2).any(0))
    present = [j for j, source in enumerate(sources) if occurs[j] or not inputs.levels[source]]
    block = [j for j in present if blocked and sources[j] == sources[-1]]
    own = [j for j in present if j not in block]
    terms = (
        all_terms(inputs, own, degree, powers) if names is None else parse_terms(names, inputs, own)
    )
    return list(dict.fromkeys([(), *((j,) for j in block[1:]), *terms]))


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
