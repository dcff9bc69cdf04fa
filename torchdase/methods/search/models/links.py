"""The links of a search's outputs, and Fisher scoring through them.

A search works on gains: latent values that are standardised, and larger where better. Its links
and their working responses are those of the metamodels, in `metamodel.links`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.blocks import BlockFamily, block_predictor, expected_at_rows
from torchdase.metamodel.links import RangeLink
from torchdase.methods.method import Context
from torchdase.methods.surrogate.warps import Logit, Warp

# The steps of Fisher scoring for each kind of link.
_WARP_ROUNDS, _LOGIT_ROUNDS = 2, 6
# One run may count as this many times its expectation at most, or a single step would overshoot.
_LARGEST_RATIO = math.exp(4)
# A flag is linearised at a logit within this, a probability of 1e-4, so its noise stays finite.
_LARGEST_LOGIT = math.log(1e4 - 1)
# An output is taken for exact once so many replications have agreed with their point's first run.
_REPLICATIONS_FOR_EXACT = 3

# From an output to its gain.
GainScale = Warp | Logit


class Ties(NamedTuple):
    """The outputs whose runs often agree by chance, which a normal model takes for certainty."""

    flags: dict[int, Logit]  # those with two values
    atoms: list[int]  # others that are random, yet have one value in half the runs, as a rare loss

    @classmethod
    def find(cls, context: Context, rows: np.ndarray) -> Ties:
        goal, ties = context.goal, cls({}, [])
        point = distinct_rows(context.history.X[rows])[1]
        limits = [*[None] * len(goal.objectives), *goal.constraints.values()]
        for j, values in enumerate((context.history.values(goal.outputs) * goal.signs)[rows].T):
            levels, counts = np.unique(values, return_counts=True)
            ends = limits[j]
            if len(levels) == 2 < len(values) / 2:
                if ends is None or any(levels[0] < end < levels[1] for end in ends):
                    ties.flags[j] = Logit(*levels.tolist())
            elif 2 * counts.max() >= len(values) and varies_at_a_point(values, point):
                ties.atoms.append(j)
        return ties


def exact_outputs(context: Context, rows: np.ndarray) -> list[int]:
    """Those without noise, such as a cost that follows from the inputs.

    The runs at each point agree, although some had other streams. An output that mostly has one
    value may only have missed its rare events, and does not count.
    """
    history, goal = context.history, context.goal
    rows = rows & (history.cheapness == 0)
    if not rows.any():
        return []
    first, point = distinct_rows(history.X[rows])
    replications = len(np.unique([point, history.column("stream")[rows]], axis=1).T) - len(first)
    if context.random and replications < _REPLICATIONS_FOR_EXACT:
        return []
    return [
        j
        for j, values in enumerate(history.values(goal.outputs)[rows].T)
        if not varies_at_a_point(values, point)
        and 2 * np.unique(values[first], return_counts=True)[1].max() < len(first)
    ]


def varies_at_a_point(values: np.ndarray, point: np.ndarray) -> bool:
    """`point` numbers each run's point, from 0."""
    return len(np.unique([point, values], axis=1).T) > point.max() + 1


def linked_predictor(
    rows: Tensor, means: np.ndarray, links: list[GainScale], x: Tensor, family: BlockFamily
) -> Predictor:
    """For cells with those means (n, outputs), and parameters x as `estimate_blocks` gives them.

    A link is of the expected output. If the family has a centre, the cells are single runs, whose
    whole distribution matters, and it transforms each run itself.
    """
    gains = as_float64(
        [0 * y if isinstance(g, Logit) else g(y) for g, y in zip(links, means.T, strict=True)],
        rows.device,
    )
    noise = torch.zeros_like(gains)
    flags = [j for j, link in enumerate(links) if isinstance(link, Logit)]
    if flags:
        shares = as_float64([links[j].share(means[:, j]) for j in flags], rows.device)  # type: ignore[union-attr]
        gains[flags], noise[flags] = _laplace(rows, shares, x[flags], family)
    predictor = block_predictor(rows, gains, x, noise, family).for_outputs(gains)
    warps = [link if isinstance(link, Warp) else Warp(0, 0) for link in links]
    if any(warp.side for warp in warps) and family.centre is None:
        predictor = _scored(predictor, gains, as_float64(means, rows.device), warps)
    predictor.process_variance[flags] = Parameters.of(x).log_variance[flags].exp()
    return predictor


def _scored(predictor: Predictor, gains: Tensor, means: Tensor, warps: list[Warp]) -> Predictor:
    """The predictor of the working responses, for gains (outputs, n) and means (n, outputs).

    A warp with a side is the logarithm of the distance from its pole.
    """
    side, pole, centre, spread = as_float64(warps, means.device).T[:, None]
    link = RangeLink.continuous(pole.where(side > 0, -torch.inf), pole.where(side < 0, torch.inf))
    expected_gains = expected_at_rows(predictor)
    for _ in range(_WARP_ROUNDS):
        latent = -(centre + spread * expected_gains(predictor).T)
        steps = link.working_response(means, latent) - latent
        working = latent + steps.clamp(1 - _LARGEST_RATIO, _LARGEST_RATIO - 1)
        predictor = predictor.for_outputs(
            (-(working + centre) / spread).T.where(side.T != 0, gains)
        )
    return predictor


def _laplace(rows: Tensor, shares: Tensor, x: Tensor, family: BlockFamily) -> tuple[Tensor, Tensor]:
    """The working response of binomial shares at the posterior mode, and its further variance.

    The variance is 1 / (m·p·(1 − p)), of which the parameters' white noise holds the least, 4 / m.
    """
    # Where all runs agree, half a run of each kind, spread over the cells, keeps the mode finite.
    halves = (shares.amin(-1, True) == shares.amax(-1, True)).to(shares) / (2 * len(rows))
    shares = (shares + halves) / (1 + 2 * halves)
    link, gains, expected_gains = RangeLink.of_flag(rows.device), torch.zeros_like(shares), None
    for _ in range(_LOGIT_ROUNDS):
        latent = -gains.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        working = gains - (link.working_response(shares, latent) - latent)
        noise = rows[:, -1] * (link.latent_variance_function(latent) - 4).clamp_min(0)
        predictor = block_predictor(rows, working, x, noise, family)
        expected_gains = expected_gains or expected_at_rows(predictor)
        gains = expected_gains(predictor)
    return working, noise
