"""Other solvers for random simulators. Each starts at the simulator's `start`, and returns x."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import norm, qmc

from benchmarks.simulators import Outputs, Simulator
from benchmarks.traces import kept


def _astro_df(simulator: Simulator, budget: int, seed: int, **factors: Any) -> np.ndarray:
    """On SimOpt's box-constrained problems it also gets the gradients that they give."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Objective, RepResult
    from simopt.directory import problem_directory
    from simopt.models.example import ExampleProblem
    from simopt.solvers.astrodf import ASTRODF

    class Wrapped(ExampleProblem):
        """Any simulator as a problem of SimOpt's, whose stream seeds each run."""

        gradient_available = False

        def before_replicate(self, rng_list: list[MRG32k3a]) -> None:
            self.rng = np.random.default_rng([int(2**32 * rng_list[0].random()) for _ in "ab"])

        def replicate(self, x: tuple[float, ...]) -> RepResult:
            return RepResult([Objective(simulator(x, self.rng)["cost"])])

        def get_random_solution(self, rng: MRG32k3a) -> tuple[float, ...]:
            return tuple(rng.uniform(*ends) for ends in simulator.bounds)

    own = problem_directory.get(simulator.name)
    native = own is not None and own.constraint_type.name == "BOX" and not simulator.integers

    class Boxed(own if native else Wrapped):
        lower_bounds, upper_bounds = zip(*simulator.bounds, strict=True)

    first = tuple(simulator.start.tolist())
    problem = Boxed(fixed_factors={"initial_solution": first, "budget": budget})
    solver = ASTRODF(fixed_factors=factors)
    streams = [MRG32k3a(s_ss_sss_index=[seed + 3, i, 0]) for i in range(problem.model.n_rngs + 3)]
    solver.solution_progenitor_rngs, solver.rng_list = streams[:-3], streams[-3:]
    found = solver.run(problem)["solution"]
    return np.array(found.iloc[-1] if len(found) else first)


def _pybads(simulator: Simulator, budget: int, seed: int, **options: Any) -> np.ndarray:
    """It is told the noise at the first point, from 20 runs that its budget does not pay for.

    Large outputs are rescaled, as it advises: its model cannot hold a deviation above 148.
    """
    from pybads import BADS

    rng, (low, high) = np.random.default_rng(seed), np.transpose(simulator.bounds).astype(float)

    def cost(x: np.ndarray) -> float:
        return simulator(np.ravel(x), rng)["cost"]

    noise = np.std([cost(simulator.start) for _ in range(20)], ddof=1) or 1.0
    unit = noise if noise > 30 else 1.0
    options |= {"max_fun_evals": budget, "random_seed": seed, "noise_size": noise / unit}
    logging.getLogger("BADS").setLevel(logging.ERROR)
    box = (simulator.start, low, high, low, high)
    solver = BADS(lambda x: cost(x) / unit, *box, options=options | {"display": "off"})
    return np.ravel(solver.optimize()["x"])


def _qlognei(
    simulator: Simulator, budget: int, seed: int, replications: int, q: int, assurance: float
) -> np.ndarray:
    """Means of a few runs with inferred noise, and the cheapest point that is likely feasible."""
    torch.manual_seed(seed)
    rng, (low, high) = np.random.default_rng(seed), np.transpose(simulator.bounds)

    def observed(unit: np.ndarray) -> list[float]:
        """Minus the cost, and then outputs that are at most 0 where they meet their limit."""
        runs = [simulator(low + unit * (high - low), rng) for _ in range(replications)]
        mean = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
        ends = simulator.limits.items()
        return [-mean["cost"], *(a - mean[n] if b is None else mean[n] - b for n, (a, b) in ends)]

    def snapped(unit: np.ndarray) -> np.ndarray:
        return (np.array([simulator.rounded(low + u * (high - low)) for u in unit]) - low) / (
            high - low
        )

    k, points = len(low), budget // replications
    design = qmc.LatinHypercube(k, rng=seed).random(min(2 * k + 1, points // 3))
    X = snapped(np.vstack([(simulator.start - low) / (high - low), design]))
    Y = np.array([observed(x) for x in X])
    constraints = [lambda samples, j=j: samples[..., j] for j in range(1, Y.shape[1])]
    while True:
        model = SingleTaskGP(torch.tensor(X), torch.tensor(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) == points:
            break
        criterion = qLogNoisyExpectedImprovement(
            model,
            torch.tensor(X),
            SobolQMCNormalSampler(torch.Size([128])),
            GenericMCObjective(lambda samples, X: samples[..., 0]),
            constraints=constraints,
            eta=1e-3 * torch.tensor(Y[:, 1:].std(0) + 1e-9),
        )
        cube = torch.tensor([[0.0] * k, [1.0] * k], dtype=torch.float64)
        size = min(q, points - len(X))
        new = optimize_acqf(criterion, cube, size, 5, 256, {"maxiter": 50})[0].numpy()
        X = np.vstack([X, snapped(new)])
        Y = np.vstack([Y, [observed(x) for x in X[-size:]]])
    with torch.no_grad():
        posterior = model.posterior(torch.tensor(X)[:, None])
    mean, std = posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()
    feasibility = norm.cdf(-mean[:, 1:] / std[:, 1:]).prod(1)
    likely = feasibility >= min(assurance, feasibility.max())
    return low + X[np.where(likely, mean[:, 0], -np.inf).argmax()] * (high - low)


class Peer(NamedTuple):
    package: str
    solver: Callable[..., np.ndarray]
    settings: dict[str, Any]

    def solve(self, simulator: Simulator, budget: int, seed: int) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return simulator.rounded(self.solver(simulator, budget, seed, **self.settings))

    def truth(self, simulator: Simulator, budget: int, seed: int) -> Outputs:
        """The true outputs at its answer."""

        def answer() -> dict[str, Any]:
            x = self.solve(simulator, budget, seed)
            return {"x": x.round(6).tolist(), "truth": simulator.truth(x)}

        key = {"settings": self.settings, "budget": budget, "seed": seed, **simulator.key}
        return kept(self.package, answer, **key)["truth"]


ASTRO_DF = Peer("simoptlib", _astro_df, {"crn_across_solns": True, "use_gradients": True})
PYBADS = Peer("PyBADS", _pybads, {"uncertainty_handling": True})
QLOGNEI = Peer("botorch", _qlognei, {"replications": 4, "q": 2, "assurance": 0.9})
