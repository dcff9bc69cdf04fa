"""Each library's default Kriging, behind one call: fit on the unit cube, and return a predictor."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import egobox
import numpy as np
import pylibkriging
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ProductKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchdase as td
from benchmarks.measure import device

Predictor = Callable[[np.ndarray], np.ndarray]


@contextmanager
def wide_bounds() -> Iterator[None]:
    """Lets libKriging's lengthscales reach 1,000 times the range, as an inert input needs."""
    default = pylibkriging.Optim.get_theta_upper_factor()
    pylibkriging.Optim.set_theta_upper_factor(1000)
    try:
        yield
    finally:
        pylibkriging.Optim.set_theta_upper_factor(default)


def fit_torchdase(X: np.ndarray, y: np.ndarray, correlation: str = "auto") -> Predictor:
    model = td.Kriging(X, y, correlation=correlation, device=device()).fit()
    return lambda new: model.predict(new).mean.cpu().numpy()


def fit_libkriging(X: np.ndarray, y: np.ndarray, kernel: str = "gauss") -> Predictor:
    """The likelier of two fits: its starts depend on its bounds, so wide ones can also do harm."""
    with wide_bounds():
        wide = pylibkriging.Kriging(y, X, kernel)
    model = max(pylibkriging.Kriging(y, X, kernel), wide, key=lambda fit: fit.logLikelihood())
    return lambda new: model.predict(new, False, False, False)[0].ravel()


def fit_egobox(X: np.ndarray, y: np.ndarray) -> Predictor:
    model = egobox.Gpx.builder(seed=0).fit(X, y)
    return lambda new: model.predict(new).ravel()


def botorch_model(
    X: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray | None = None,
    device: str | torch.device = "cpu",
) -> SingleTaskGP:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        known = None if noise is None else torch.tensor(noise)[:, None]
        # With known noise, the default kernel has no variance to fit, and is too smooth.
        factors = (MaternKernel(1.5, active_dims=[j]) for j in range(X.shape[1]))
        kernel = None if noise is None else ScaleKernel(ProductKernel(*factors))
        model = SingleTaskGP(
            torch.tensor(X), torch.tensor(y)[..., None], known, covar_module=kernel
        )
        model = model.to(torch.device(device))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_botorch(X: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Predictor:
    model = botorch_model(X, y, noise)
    return lambda new: model.posterior(torch.tensor(new)[:, None]).mean.detach().numpy().ravel()


# libKriging has no default correlation, so it enters with each of its smooth ones.
PEERS: dict[str, Callable[[np.ndarray, np.ndarray], Predictor]] = {
    "libKriging Gaussian": fit_libkriging,
    "libKriging Matérn 5/2": lambda X, y: fit_libkriging(X, y, "matern5_2"),
    "libKriging Matérn 3/2": lambda X, y: fit_libkriging(X, y, "matern3_2"),
    "egobox": fit_egobox,
    "BoTorch": fit_botorch,
}


def _noisy_libkriging(X: np.ndarray, y: np.ndarray, noise: np.ndarray) -> Predictor:
    model = pylibkriging.Kriging(y, X, "matern3_2", noise=noise)
    return lambda new: model.predict(new, False, False, False)[0].ravel()


# These also take the known variance of each output.
NOISY_PEERS = {"libKriging Matérn 3/2": _noisy_libkriging, "BoTorch Matérn 3/2": fit_botorch}
