"""Kriging of blocks, against its covariance written out entry by entry."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.support import close, correlation
from torchdase.kriging.variants.block_paths import BlockPaths
from torchdase.kriging.variants.blocks import (
    BlockFamily,
    block_predictor,
    block_prior,
    estimate_blocks,
)

CPU, CENTRE = torch.device("cpu"), torch.full((2,), 0.5, dtype=torch.float64)


def covariance(A, B, x, base="matern52", slopes=(0, 0)):
    """Rows are two features, the cheapness, the block and 1/m."""
    offset, smooth, white, nugget, shift, bias_over_shift = np.exp(x[3:9])
    rho = correlation(base, A[:, :2], B[:, :2], np.exp(x[0] + x[1:3]))
    K = np.empty_like(rho)
    for (i, j), r in np.ndenumerate(rho):
        same = (A[i, :2] == B[j, :2]).all()
        overlap = min(A[i, 4], B[j, 4]) * (A[i, 3] == B[j, 3]) * np.exp(x[9] * A[i, 2])
        overlap *= np.exp((A[i, :2] + B[j, :2] - 1) @ slopes)
        K[i, j] = r + nugget * same + overlap * (offset + smooth * r + white * same)
        K[i, j] += (A[i, 2] == B[j, 2] > 0) * shift * (1 + bias_over_shift * r)
    return K


def cells(x, has_levels):
    rng, blocks = np.random.default_rng(0), np.arange(80) // 8
    points, cheapness = rng.random((50, 2))[np.arange(80) % 50], has_levels * (blocks % 3)
    rows = np.column_stack([points, cheapness, blocks, 1 / rng.integers(1, 4, 80)])
    return rows, np.linalg.cholesky(covariance(rows, rows, x)) @ rng.normal(size=80)


@pytest.mark.parametrize("has_levels", [False, True])
def test_predictions_solve_the_bordered_system(has_levels):
    x = np.array([-1, 0.2, -0.2, 0.5, -1, -2, -3, -1, 0.3, 0.7, 0, -60])
    rows, y = cells(x, has_levels)
    new = np.array([[*rows[3, :2], 0, 0, 0], [0.5, 0.5, 0, 0, 0], [0.5, 0.5, rows[16, 2], 2, 0.5]])
    system = np.block([[covariance(rows, rows, x), np.ones((80, 1))], [np.ones(80), 0]])
    right = np.vstack([covariance(rows, new, x), np.ones(3)])
    weights = np.linalg.solve(system, right)
    tensors = (torch.tensor(part) for part in (rows, y[None], x[None], 0 * y[None]))
    predictor, points = block_predictor(*tensors, BlockFamily(has_levels)), torch.tensor(new)
    seen = predictor.project(points, torch.ones_like(points[:, :1]))
    expected = covariance(new, new, x) - right.T @ weights
    close(seen.mean[0], weights[:80].T @ y)
    close(predictor.covariance(points, seen, points, seen)[0], expected)
    close(predictor.variance(points, seen)[0], expected.diagonal())


@pytest.mark.parametrize("has_levels", [False, True])
def test_the_estimate_is_a_mode_of_the_dense_restricted_likelihood_and_its_prior(has_levels):
    rows, y = cells(np.array([-1, 0.2, -0.2, 0.5, -1, -2, -3, 0.5, 0.3, -0.4]), has_levels)
    prior = block_prior(2, 1.0, CPU)

    def cost(x):
        K = covariance(rows, rows, x)
        inverse = np.linalg.inv(K)
        u = inverse.sum(0)
        squares = y @ inverse @ y - (u @ y) ** 2 / u.sum()
        likelihood = 79 * np.log(squares / 79) + 79 + np.linalg.slogdet(K)[1] + np.log(u.sum())
        return likelihood / 2 + float(prior.penalty(torch.tensor(x)))

    data = torch.tensor(rows), torch.tensor(y[None])
    found = estimate_blocks(*data, prior.mean[None], prior, True, BlockFamily(has_levels), [], 50)
    x = found.x[0].numpy()
    close(found.value, cost(x), 1e-6)
    assert cost(x) < cost(prior.mean.numpy()) - 2
    assert all(
        cost(x + step) > cost(x) - 0.2 for step in 0.4 * np.vstack([np.eye(12), -np.eye(12)])
    )


def test_the_slopes_of_the_noises_size_are_recovered():
    rng, x = np.random.default_rng(2), np.array([-0.5, 0, 0, -1, -2, -4, -9, -60, 0, 0])
    rows = np.column_stack([rng.random((120, 2)), np.zeros(120), np.arange(120) // 3, np.ones(120)])
    y = np.linalg.cholesky(covariance(rows, rows, x, slopes=(2, -1))) @ rng.normal(size=120)
    prior, family = block_prior(2, 1.0, CPU, has_slopes=True), BlockFamily(centre=CENTRE)
    data = torch.tensor(rows), torch.tensor(y[None])
    estimate = estimate_blocks(*data, prior.mean[None], prior, True, family, [], 50)
    close(estimate.x[0, :2], [2, -1], atol=0.4)


@pytest.mark.parametrize(("has_levels", "base"), [(False, "gaussian"), (True, "matern52")])
@pytest.mark.parametrize("has_environment", [False, True])
def test_paths_have_the_posterior_without_white_noise(has_levels, base, has_environment):
    x, slopes = np.array([-1, 0.2, -0.2, -1, -1, -3, -60, -1, 0.3, 0.7, 0, -60]), (1.5, -1)
    rows, y = cells(x, has_levels)
    rows[:, -1] = 1
    dense = partial(covariance, base=base, slopes=slopes)
    tensors = map(torch.tensor, (rows, y[None], np.append(slopes, x)[None], 0 * y[None]))
    predictor = block_predictor(*tensors, BlockFamily(has_levels, CENTRE, base))
    rng = np.random.default_rng(1)
    streams, second = (
        np.array([0, 3, 77.0]),
        np.array([0.2, 0.5, 0.9] if has_environment else [0.4] * 3),
    )
    environment = torch.tensor(second[:, None]) if has_environment else None
    features = torch.tensor([[[0.3, 0.4], [0.35, 0.4]]], dtype=torch.float64)[
        ..., : 2 - has_environment
    ]
    paths = (BlockPaths.draw(predictor, streams, environment, 50, rng) for _ in range(60))
    draws = np.vstack([path(features)[0].flatten(1) for path in paths])

    new = np.array(
        [[a, b, 0, s, 1] for a in (0.3, 0.35) for b, s in zip(second, streams, strict=True)]
    )
    shared = np.where(np.arange(len(x)) == 5, -60, x)
    cross = np.column_stack([dense(new, rows, shared), np.ones(len(new))])
    ones = np.ones((len(rows), 1))
    inverse = np.linalg.inv(np.block([[dense(rows, rows, x), ones], [ones.T, 0 * ones[:1]]]))
    expected = dense(new, new, shared) - cross @ inverse @ cross.T
    close(draws.mean(0), cross @ inverse @ np.append(y, 0), 1e-6)
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    close(np.cov(draws.T) / scales, expected / scales, atol=0.15)
