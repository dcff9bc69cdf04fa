"""Several fidelities and correlated outputs."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import gmean, qmc
from smt.applications.mfk import MFK

import torchdase as td
from benchmarks.fidelity_pairs import PAIRS, Pair
from benchmarks.measure import device, timed

SEEDS = range(6)


def relative_error(mean: object, true: np.ndarray) -> float:
    return np.sqrt(np.mean((np.ravel(torch.as_tensor(mean).cpu()) - true) ** 2)) / true.std()


def covered(found: td.Prediction, true: np.ndarray) -> np.ndarray:
    lower, upper = (end.cpu().numpy() for end in found.interval(0.9))
    return 100 * ((lower <= true) & (true <= upper)).mean(0)


def _table(rows: dict[str, list[dict[str, float]]]) -> pd.DataFrame:
    """Means of the percentages and geometric means of the rest, by problem and over all."""
    rows = rows | {"all": [own for some in rows.values() for own in some]}
    return pd.DataFrame(
        {
            name: pd.DataFrame(own).apply(lambda v: v.mean() if "%" in v.name else gmean(v))
            for name, own in rows.items()
        }
    ).T


def _ours(X: list[np.ndarray], y: list[np.ndarray]) -> td.MultiFidelityKriging:
    return td.MultiFidelityKriging(X, y, device=device()).fit()


def fitted_mfk(X: list[np.ndarray], y: list[np.ndarray]) -> MFK:
    model = MFK(theta0=[1.0] * X[0].shape[1], print_global=False)
    model.set_training_values(X[0], y[0], name=0)
    model.set_training_values(X[1], y[1])
    with warnings.catch_warnings(action="ignore"):
        model.train()
    return model


def multi_fidelity() -> pd.DataFrame:
    """Multi-fidelity Kriging beside SMT's MFK.

    With k inputs there are 10k + 2 cheap runs and 3k + 2 fine ones, in Latin hypercubes that are
    nested for half of six seeds. The error is the RMSE at 500 random points over the output's
    standard deviation, as a geometric mean. MFK starts from θ = 1, with its ten starts. For the
    useless level, the cheap outputs are replaced by an unrelated wave. Intervals are for 90%.
    """
    rows = {name: [] for name in PAIRS}
    for name, pair in PAIRS.items():
        for seed in SEEDS:
            rng, nested = np.random.default_rng(100 + seed), seed % 2
            fine = qmc.LatinHypercube(pair.k, rng=rng).random(3 * pair.k + 2)
            cheap = qmc.LatinHypercube(pair.k, rng=rng).random(10 * pair.k + 2 - nested * len(fine))
            X = [np.vstack([cheap, fine]) if nested else cheap, fine]
            y, new = [pair.cheap(X[0]), pair.fine(fine)], rng.random((500, pair.k))
            (ours, model), (theirs, peer) = (
                timed(partial(f, X, y), 1) for f in (_ours, fitted_mfk)
            )
            true, found = pair.fine(new), model.predict(new)
            wave = np.sin(X[0] @ rng.normal(size=pair.k) * 6 / pair.k**0.5 + seed)
            error, useless, plain = (
                relative_error(own.predict(new).mean, true)
                for own in (model, _ours(X, [wave, y[1]]), td.Kriging(fine, y[1]).fit())
            )
            rows[name].append(
                {
                    "error": error,
                    "over MFK's": error / relative_error(peer.predict_values(new), true),
                    "over Kriging's": error / plain,
                    "the same, useless level": useless / plain,
                    "times as fast as MFK": theirs / ours,
                    "% covered": covered(found, true),
                }
            )
    return _table(rows)


def _cost_to_reach(pair: Pair, seed: int, levels: bool, budget: float = 80) -> float:
    space = [(0, 1)] * pair.k + [td.Ordinal([0, 1])] * levels
    method = td.EGO(fidelity=f"x{pair.k + 1}", costs=[0.1, 1]) if levels else td.EGO()
    study, cost = td.Study(space, method=method, seed=seed, random=False, device=device()), 0.0
    while cost < budget:
        run = study.ask()
        x = run.to_numpy(float)
        fine = not levels or x[0, -1] == 1
        y = (pair.fine if fine else pair.cheap)(x[:, : pair.k])
        study.tell(run.assign(y=y))
        cost += 1 if fine else 0.1
        if fine and y[0] <= pair.least + 0.01 * abs(pair.least):
            return cost
    return budget


def fidelity_search() -> pd.DataFrame:
    """The cost of coming within 1% of the optimum, with a level that costs a tenth.

    Medians over seven seeds, in fine runs, first designs included. Only a fine run counts as having
    reached it, and a search stops at a cost of 80. The search's constants were chosen with other
    seeds, and without the oscillator and the borehole. The last row has geometric means.
    """
    rows = {
        name: {
            label: np.median([_cost_to_reach(pair, seed, levels) for seed in range(20, 27)])
            for label, levels in (("two levels", True), ("fine level alone", False))
        }
        for name, pair in PAIRS.items()
        if pair.least is not None
    }
    table = pd.DataFrame(rows).T
    table["ratio"] = table["two levels"] / table["fine level alone"]
    table.loc["all"] = gmean(table)
    return table


def _multi_task(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> torch.Tensor:
    centre, scale, (run, task) = np.nanmean(Y, 0), np.nanstd(Y, 0), np.nonzero(~np.isnan(Y))
    y = torch.tensor(((Y - centre) / scale)[run, task, None])
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        model = MultiTaskGP(torch.tensor(np.c_[X[run], task]), y, -1)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model.posterior(torch.tensor(new)).mean.detach()[:, 1] * scale[1] + centre[1]


def cokriging() -> pd.DataFrame:
    """Co-Kriging beside BoTorch's MultiTaskGP and separate Kriging models.

    A problem's cheap and fine versions serve as two outputs, at 8k + 4 points of a Latin
    hypercube. Cells are the second output's RMSE over that of the peer, as geometric means over
    four seeds, when it is missing from half of the runs and when it is complete. MultiTaskGP has
    its defaults and outputs that are standardised one by one. Intervals are for 90%.
    """
    rows = {name: [] for name in PAIRS}
    for name, pair in PAIRS.items():
        for seed in SEEDS[:4]:
            rng, row = np.random.default_rng(100 + seed), {}
            X = qmc.LatinHypercube(pair.k, rng=rng).random(8 * pair.k + 4)
            new = rng.random((500, pair.k))
            true = np.c_[pair.cheap(new), pair.fine(new)]
            for case, known in (("half", np.arange(len(X)) % 2 == 1), ("complete", X[:, 0] >= 0)):
                Y = np.c_[pair.cheap(X), np.where(known, pair.fine(X), np.nan)]
                found = td.CoKriging(X, Y, device=device()).fit().predict(new)
                alone = td.Kriging(X[known], Y[known, 1]).fit().predict(new).mean
                error, theirs, separate = (
                    relative_error(own, true[:, 1])
                    for own in (found.mean[:, 1], _multi_task(X, Y, new), alone)
                )
                row[f"{case}: MultiTaskGP"] = error / theirs
                row[f"{case}: separate"] = error / separate
                row[f"{case}: % covered"] = covered(found, true)[1]
            rows[name].append(row)
    return _table(rows)
