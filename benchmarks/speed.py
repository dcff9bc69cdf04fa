"""The time to fit, bootstrap and predict with Kriging, beside the peers."""

from __future__ import annotations

import warnings
from functools import partial

import egobox
import numpy as np
import pandas as pd
import pylibkriging
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchdase as td
from benchmarks import peers
from benchmarks.functions import FUNCTIONS
from benchmarks.kriging import rmse
from benchmarks.measure import device, peak_flops, raced, timed

_KERNELS = {"gaussian": "gauss", "product_matern52": "matern5_2", "product_matern32": "matern3_2"}
# libKriging refits this many of the resamples, and its time is scaled up.
_LOOPED = 250


def _bootstrap_row(name: str, n: int, family: str, noisy: bool = False) -> dict[str, float]:
    X, y = FUNCTIONS[name].sample(n, 0)
    options = {"correlation": family, "estimator": "ml", "device": device()}
    known, start = {}, {}
    if noisy:
        runs = y[:, None] + 0.2 * y.std() * np.random.default_rng(0).normal(size=(n, 10))
        known["noise"] = runs.var(1, ddof=1) / 10
        model = td.StochasticKriging.from_summary(
            X, runs.mean(1), mean_variances=known["noise"], **options
        ).fit()
        start["sigma2"] = float(model.process_variance)
    else:
        model = td.Kriging(X, y, **options).fit()
    start["theta"] = model.lengthscales.cpu().numpy()[None]
    ours = partial(td.bootstrap, model, 1000)
    resamples = ours().resamples.cpu().numpy()[:_LOOPED]

    def loop() -> list[pylibkriging.Kriging]:
        return [
            pylibkriging.Kriging(row, X, _KERNELS[family], parameters=start, **known)
            for row in resamples
        ]

    (seconds, boot), (theirs, fits) = raced({"ours": ours, "theirs": loop}, 5).values()
    new = FUNCTIONS[name].sample(1000, 1)[0]
    intervals = {
        "ours": lambda: ours(calibrate=False).predict(new).interval(),
        "theirs": lambda: np.quantile([f.predict(new, False)[0] for f in fits], [0.05, 0.95], 0),
    }
    (whole, _), (predicting, _) = raced(intervals, 3).values()
    parameters = boot.to_frame().to_numpy()[:, : X.shape[1] + noisy]
    pairs = zip(fits, parameters, strict=False)
    gains = np.array([f.logLikelihoodFun(x, False, False)[0] - f.logLikelihood() for f, x in pairs])
    return {
        "seconds": seconds,
        "times as fast as libKriging": theirs * 1000 / _LOOPED / seconds,
        "with intervals": (theirs + predicting) * 1000 / _LOOPED / whole,
        "median gain in log likelihood": np.median(gains),
        "% better by 0.1": 100 * (gains > 0.1).mean(),
        "% worse by 0.1": 100 * (gains < -0.1).mean(),
    }


def bootstrap() -> pd.DataFrame:
    """1,000 bootstrap refits.

    By maximum likelihood; the correlation is Gaussian unless another is named, and Matérn's are
    the product forms that libKriging has. libKriging refits 250 of the same resamples in a loop,
    from the same parameters, and its time is scaled to 1,000. It computes both likelihoods.
    Stochastic Kriging has known noise. With intervals, both also predict at 1,000 points from
    every refit, and take quantiles. libKriging keeps its default bounds on the lengthscales, which
    cost it likelihood on borehole.
    """
    # Until a process has freed a large block, glibc maps fresh pages for each of libKriging's
    # temporaries, which would slow its first rows several times.
    np.ones(3_000_000).sum()
    rows = {}
    for name, n in [("Hartmann 3", 40), ("Ishigami", 40), ("borehole", 80), ("robot arm", 80)]:
        rows[f"{name}, n = {n}, k = {FUNCTIONS[name].k}"] = _bootstrap_row(name, n, "gaussian")
    for name, n in [("Hartmann 3", 40), ("borehole", 80)]:
        rows[f"{name}, Matérn 5/2"] = _bootstrap_row(name, n, "product_matern52")
        rows[f"{name}, Matérn 3/2"] = _bootstrap_row(name, n, "product_matern32")
        rows[f"{name}, stochastic"] = _bootstrap_row(name, n, "gaussian", noisy=True)
    return pd.DataFrame(rows).T


def _fit_row(name: str, n: int) -> dict[str, float]:
    X, y = FUNCTIONS[name].sample(n, 0)
    new, true = FUNCTIONS[name].sample(2000, 999)

    def ours() -> td.Kriging:
        return td.Kriging(X, y, correlation="gaussian", estimator="ml", device=device()).fit()

    calls = {"ours": ours, "theirs": partial(pylibkriging.Kriging, y, X, "gauss")}
    (seconds, model), (theirs, fitted) = raced(calls, 12 if n < 1000 else 2).values()
    error = rmse(model.predict(new).mean.cpu().numpy(), true)
    row = {
        "seconds": seconds,
        "times as fast as libKriging": theirs / seconds,
        "gain in log likelihood": float(model.log_likelihood) - fitted.logLikelihood(),
        "error over libKriging's": error / rmse(fitted.predict(new, False)[0].ravel(), true),
    }
    if n < 1000:
        call = partial(pylibkriging.Kriging, y, X, "gauss", optim="BFGS3")
        with peers.wide_bounds():
            wide = timed(call, 5)
        thrice, fitted = max(timed(call, 5), wide, key=lambda found: found[1].logLikelihood())
        row["against its three starts: times as fast"] = thrice / seconds
        row["and gain"] = float(model.log_likelihood) - fitted.logLikelihood()
        others = {"egobox": peers.fit_egobox, "BoTorch": peers.fit_botorch}
        found = raced({peer: partial(fitter, X, y) for peer, fitter in others.items()}, 1)
        row |= {f"times as fast as {peer}": own[0] / seconds for peer, own in found.items()}
    return row


def fit() -> pd.DataFrame:
    """One fit.

    torchdase and libKriging use the Gaussian correlation and maximum likelihood, and the others
    their defaults. By default libKriging takes at most 20 steps from one start; torchdase
    converges from three. Its three starts get the likelier of its default bounds on the
    lengthscales and 100 times those. The error is the RMSE at 2,000 new points.
    """
    cases = [(name, n) for n in (80, 400, 1000) for name in ("borehole", "Hartmann 6")]
    return pd.DataFrame({f"{name}, n = {n:,}": _fit_row(name, n) for name, n in cases}).T


def _prediction_row(n: int) -> dict[str, float]:
    (X, y), new = FUNCTIONS["robot arm"].sample(n, 0), FUNCTIONS["robot arm"].sample(10**5, 1)[0]
    model = td.Kriging(X, y, correlation="gaussian", device=device()).fit()
    theirs, gpx = pylibkriging.Kriging(y, X, "gauss"), egobox.Gpx.builder(seed=0).fit(X, y)
    kernel = kernels.RBF(model.lengthscales.cpu().numpy())
    scikit = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(X, y)
    botorch = peers.botorch_model(X, y)
    # All at once, some peers would need tens of gigabytes.
    parts = np.array_split(new, 50)

    @torch.no_grad()
    def posteriors() -> object:
        found = (botorch.posterior(torch.tensor(part)) for part in np.array_split(new, 400))
        return [(posterior.mean, posterior.variance) for posterior in found]

    ours = partial(model.predict, new)
    calls = {
        "torchdase": ours,
        "scikit-learn": lambda: [scikit.predict(part, return_std=True) for part in parts],
        "libKriging": lambda: [theirs.predict(part, True, False, False) for part in parts],
        "egobox": lambda: [(gpx.predict(part), gpx.predict_var(part)) for part in parts],
        "BoTorch": posteriors,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = {name: found[0] for name, found in raced(calls, 3 if n < 100 else 2).items()}
    seconds = times.pop("torchdase")
    ratios = {f"times as fast as {name}": own / seconds for name, own in times.items()}
    share = 100 * len(new) * n * (n + 65) / seconds / peak_flops()
    return {"seconds": seconds, "% of peak": share} | ratios


def predict() -> pd.DataFrame:
    """Mean and variance at 100,000 points.

    A Gaussian model of the robot arm, k = 8. The peers get the points in parts. The share of the
    processor's peak is as under `kernels`, and `memory` has the memory.
    """
    return pd.DataFrame({f"n = {n}": _prediction_row(n) for n in (80, 400)}).T
