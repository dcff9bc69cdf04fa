"""The compiled kernels beside the torch path, and beside the processor's peak."""

from __future__ import annotations

import os
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchdase as td
from benchmarks.functions import FUNCTIONS
from benchmarks.measure import peak_flops, raced
from torchdase._native import loader
from torchdase.kriging.compiled import CompiledKriging, weighted_sums
from torchdase.kriging.correlations import FAMILIES, Correlation
from torchdase.kriging.fitting.compiled import CompiledLikelihood
from torchdase.kriging.fitting.likelihood import Likelihood, Samples

_ARM = FUNCTIONS["robot arm"]
# The additions and multiplications of one Gaussian correlation: its distance and its exponential.
_CORRELATION = 3 * _ARM.k + 35


def _row(
    compiled: Callable[[], Tensor], reference: Callable[[], Tensor], flops: float
) -> dict[str, float]:
    def on_torch() -> Tensor:
        with patch.dict(os.environ, {loader.SWITCH: "torch"}):
            return reference()

    (ours, found), (theirs, expected) = raced({"ours": compiled, "torch": on_torch}, 7).values()
    return {
        "milliseconds": 1e3 * ours,
        "% of peak": 100 * flops / ours / peak_flops(),
        "times as fast as torch": theirs / ours,
        "difference": float((found - expected).abs().max() / expected.abs().max()),
    }


def _likelihoods(n: int, count: int, gradient: bool) -> dict[str, float]:
    (X, y), rng = _ARM.sample(n, 0), np.random.default_rng(0)
    samples = Samples.ordinary(torch.tensor(X), torch.tensor(rng.normal(y, 0.1, (count, n))))
    x = torch.tensor(rng.normal([0] * (_ARM.k + 1) + [-8], 0.2, (count, _ARM.k + 2)))
    members = x, torch.arange(count), torch.zeros(count, dtype=torch.long)

    def call(kind: type[Likelihood]) -> Callable[[], Tensor]:
        own = kind(samples, (FAMILIES["gaussian"],), "ml", True)
        return lambda: own.evaluate(*members).gradient if gradient else own.solve(*members).weights

    algebra = n**3 + 2 * _ARM.k * n**2 if gradient else n**3 / 3
    flops = count * (algebra + _CORRELATION * n**2 / 2)
    return _row(call(CompiledLikelihood), call(Likelihood), flops)


def _resamples(n: int, count: int, points: int) -> dict[str, float]:
    X, new = (torch.tensor(_ARM.sample(size, size)[0]) for size in (n, points))
    rng, choice = np.random.default_rng(0), torch.zeros(count, dtype=torch.long)
    parameters, weights = (torch.tensor(rng.normal(0, 0.2, (count, size))) for size in (_ARM.k, n))
    correlation = Correlation((FAMILIES["gaussian"],), choice, parameters)

    def call(size: int) -> Callable[[], Tensor]:
        parts = new.split(size)
        return lambda: torch.cat([weighted_sums(correlation, own, X, weights) for own in parts], 1)

    # Torch's arrays then stay in the cache.
    return _row(call(points), call(10), count * points * n * (_CORRELATION + 2))


def _moments(n: int, points: int) -> dict[str, float]:
    model = td.Kriging(*_ARM.sample(n, 0), correlation="gaussian").fit().requires_grad_(False)
    state, new = model.snapshot().state, torch.tensor(_ARM.sample(points, 1)[0])
    compiled, flops = CompiledKriging.of(state), points * n * (n + _CORRELATION + 6)
    return _row(lambda: compiled.moments(new)[1], lambda: state.moments(new)[1], flops)


def kernels() -> pd.DataFrame:
    """The compiled kernels, and the floor.

    The Gaussian correlation in 8 inputs. The peak is the measured rate of multiply-adds in
    registers, on all threads, so no time can fall below its share. Only the textbook's operations
    count: n³/3 for a Cholesky factor, n³ with the inverse, and 35 for an exponential. The
    difference from the torch path is the largest, relative to the largest value.
    """
    rows = {}
    for n, count in [(40, 1000), (80, 1000), (400, 20)]:
        rows[f"{count:,} likelihoods with gradients, n = {n}"] = _likelihoods(n, count, True)
    rows["1,000 likelihoods with predictors, n = 80"] = _likelihoods(80, 1000, False)
    rows["1,000 resamples' predictions at 1,000 points, n = 80"] = _resamples(80, 1000, 1000)
    rows["EGO's means and variances at 5,000 points, n = 200"] = _moments(200, 5000)
    peak = f"the peak: {peak_flops() / 1e9:.0f} GFLOP/s with {loader.instruction_set()}"
    return pd.DataFrame(rows | {peak: {"% of peak": 100.0}}).T
