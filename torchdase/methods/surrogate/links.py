"""Links, as in a generalised linear model: what is smooth is a function g of the *expected* output.

Modelling g of the runs instead would optimise something like their median. So the model is fitted
by Fisher scoring to the working response g(μ) + g′(μ)(y − μ), which is linear in the outputs y.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.blocks import block_predictor, expected_at_rows
from torchdase.methods.method import Context
from torchdase.methods.surrogate.warps import Logit, Warp

# The steps of Fisher scoring for each kind of link.
_WARP_ROUNDS, _LOGIT_ROUNDS = 2, 6


Link = Warp | Logit


class Ties(NamedTuple):
    """The outputs whose runs often agree by chance, which a normal model takes for certainty."""

    flags: dict[int, Logit]  # those with two values
    atoms: list[int]  # others that are random, yet have one value in half the runs, as a rare loss

    @classmethod
    def find(cls, context: Context, rows: np.ndarray) -> Ties:
        goal, ties = context.goal, cls({}, [])
        point = distinct_rows(context.history.X[rows])[1]
        limits = [None, *goal.constraints.values()]
        for j, values in enumerate((context.history.values(goal.outputs) * goal.signs)[rows].T):
            levels, counts = np.unique(values, return_counts=True)
            ends = limits[j]
            if len(levels) == 2 < len(values) / 2:
                if ends is None or any(levels[0] < end < levels[1] for end in ends):
                    ties.flags[j] = Logit(*levels.tolist())
            elif 2 * counts.max() >= len(values) and varies_at_a_point(values, point):
                ties.atoms.append(j)
        return ties


def varies_at_a_point(values: np.ndarray, point: np.ndarray) -> bool:
    """`point` numbers each run's point, from 0."""
    return len(np.unique([point, values], axis=1).T) > point.max() + 1


def linked_predictor(rows: Tensor, means: np.ndarray, links: list[Link], x: Tensor) -> Predictor:
    """For cells with those means (n, outputs), and parameters x as `estimate_blocks` gives them."""
    gains = as_float64(
        [0 * y if isinstance(g, Logit) else g(y) for g, y in zip(links, means.T, strict=True)],
        rows.device,
    )
    noise = torch.zeros_like(gains)
    flags = [j for j, link in enumerate(links) if isinstance(link, Logit)]
    if flags:
        shares = as_float64([links[j].share(means[:, j]) for j in flags], rows.device)  # type: ignore[union-attr]
        gains[flags], noise[flags] = _laplace(rows, shares, x[flags])
    predictor = block_predictor(rows, gains, x, noise).for_outputs(gains)
    rates = [[-link.side * link.spread if isinstance(link, Warp) else 0] for link in links]
    rate, fitted = as_float64(rates, rows.device), expected_at_rows(predictor)
    for _ in range(_WARP_ROUNDS if np.any(rates) else 0):
        expected = fitted(predictor)
        # One run may count as e⁴ times its expectation at most, or a single step would overshoot.
        residuals = (rate * (gains - expected)).clamp_max(4).expm1() / rate
        predictor = predictor.for_outputs(torch.where(rate == 0, gains, expected + residuals))
    predictor.process_variance[flags] = Parameters.of(x).log_variance[flags].exp()
    return predictor


def _laplace(rows: Tensor, shares: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The working response of binomial shares at the posterior mode, and its further variance.

    The variance is 1 / (m·p·(1 − p)), of which the parameters' white noise holds the least, 4 / m.
    """
    # Half a run of each kind, spread over the cells, keeps the mode finite if all runs agree.
    shares = (shares + 0.5 / len(rows)) / (1 + 1 / len(rows))
    gains, fitted = torch.zeros_like(shares), None
    for _ in range(_LOGIT_ROUNDS):
        p = torch.sigmoid(-gains).clamp(1e-4, 1 - 1e-4)
        working = gains - (shares - p) / (p * (1 - p))
        noise = rows[:, -1] * (1 / (p * (1 - p)) - 4)
        predictor = block_predictor(rows, working, x, noise)
        fitted = fitted or expected_at_rows(predictor)
        gains = fitted(predictor)
    return working, noise
