"""Rare events: whether an answer is right, or else says that it lies beyond the runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import ndtr, ndtri
from scipy.stats import gumbel_r, lognorm, norm, triang, uniform

import torchdase as td
from torchdase.errors import ExtrapolationWarning

SEEDS = 4
# The probability of the event that counts as ordinary.
ORDINARY = 0.1
# The points in each level of a metamodel's risk: as many as by default where the error is of
# interest, and fewer, which is quicker, where only the warning is.
POINTS, FEW_POINTS = 20_000, 2**11


class Problem(NamedTuple):
    """It fails where `margin` is below 0."""

    margin: Callable[..., np.ndarray]  # of a column for each input
    distributions: list[Any]
    correlation: float = 0.0  # between all pairs of inputs, in a normal copula
    runs: int = 100  # of the hypercube and of the design for the tails

    def __call__(self, X: Any) -> np.ndarray:
        return self.margin(*np.asarray(X).T)

    @property
    def matrix(self) -> np.ndarray:
        return self.correlation + (1 - self.correlation) * np.eye(len(self.distributions))

    @property
    def space(self) -> td.Space:
        return td.Space([*map(td.Uncertain, self.distributions)], correlation=self.matrix)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        unit = ndtr((scores @ np.linalg.cholesky(self.matrix).T).clip(-8, 8))
        pairs = zip(self.distributions, unit.T, strict=True)
        return self.margin(*(distribution.ppf(column) for distribution, column in pairs))

    def truth(self) -> tuple[float, float]:
        """The probability of failure by a widened sample, and the ordinary event's threshold."""
        k = len(self.distributions)
        scores = ndtri(scipy.stats.qmc.Sobol(k, rng=0).random(2**21).clip(1e-12))
        wider = 2.0 if k <= 6 else 1.5
        weights = wider**k * np.exp((1 - wider**2) * (scores**2).sum(1) / 2)
        probability = np.mean(weights * (self.at_scores(wider * scores) < 0))
        return probability, np.quantile(self.at_scores(scores[: 2**17]), ORDINARY)


def _four_branch(*columns: np.ndarray) -> np.ndarray:
    return np.asarray(td.problems.four_branch(np.stack(columns, -1)))


def _oscillator(*columns: np.ndarray) -> np.ndarray:
    mass, first_spring, second_spring, limit, force, duration = columns
    stiffness = first_spring + second_spring
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * limit - np.abs(swing)


NAMED = {
    "hat": Problem(
        lambda a, b: 0.5 * (a - 2) ** 2 - 1.5 * (b - 5) ** 3 - 3, [norm()] * 2, runs=200
    ),
    "four-branch": Problem(_four_branch, [norm()] * 2),
    "steep mode": Problem(lambda a, b: np.minimum(5 - a, 8 * (4 + b)), [norm()] * 2),
}
NEW = {
    "hyperbola": Problem(lambda a, b: 8 - a * b, [norm()] * 2),
    "cliff": Problem(lambda a, b: np.where(b > 3.7, -1, 4.6 - a), [norm()] * 2),
    "skewed load, 3 inputs": Problem(
        lambda strength, area, load: strength * area - load,
        [lognorm(0.15, scale=5), lognorm(0.1), gumbel_r(1, 0.25)],
    ),
    "dependent, 3 inputs": Problem(
        lambda a, b, c: np.minimum(12 - a - b - c, 6 * (3.4 + a - c)), [norm()] * 3, 0.6
    ),
    "bounded, 4 inputs": Problem(
        lambda a, b, c, d: 2.6 - a * b - c**2 - d, [uniform()] * 2 + [triang(0.5)] * 2
    ),
    "oscillator, 6 inputs": Problem(
        _oscillator,
        [*map(norm, [1, 1, 0.1, 0.5, 0.6, 1], [0.05, 0.1, 0.01, 0.05, 0.1, 0.2])],
    ),
    "two modes, 10 inputs": Problem(
        lambda *x: np.minimum(4.3 - sum(x[:9]) / 3, 5 * (3.6 - x[9])), [norm()] * 10, runs=200
    ),
}


def _judged(true: float, below: float, source: Any, *arguments: Any, **options: Any) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = td.risk(source, *arguments, below=below, **options)
    value, lower, upper = result.probability()
    verdict = {
        "error": abs(value / true - 1),
        "covered": lower <= true <= upper,
        "warned": any(warning.category is ExtrapolationWarning for warning in caught),
    }
    return verdict if result.history is None else verdict | {"runs": len(result.history)}


def _trials(problem: Problem) -> Iterator[dict]:
    space, (true, threshold) = problem.space, problem.truth()
    simulate = td.vectorized(lambda X: problem(X))
    for seed in range(SEEDS):
        plain = np.asarray(td.designs.latin_hypercube(space, problem.runs, seed=seed))
        wide = np.asarray(td.designs.tail_covering(space, problem.runs, seed=seed))
        options: dict[str, Any] = {"seed": seed, "progress": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.errors.FitWarning)
            kriging = td.Kriging(plain, problem(plain)).fit()
            quadratic = td.Polynomial(plain, problem(plain), degree=2).fit()
            of_tails = td.Kriging(wide, problem(wide)).fit()
            explored = td.explore(
                simulate,
                space,
                150,
                threshold=0,
                tolerance=0.05,
                batch_size=len(space) // 2,
                **options,
            )
        routes = {
            "hypercube": (kriging, true, 0, problem.runs),
            "hypercube, quadratic": (quadratic, true, 0, problem.runs),
            "hypercube, ordinary event": (kriging, ORDINARY, threshold, problem.runs),
            "design for the tails": (of_tails, true, 0, problem.runs),
            "explore": (explored.model, true, 0, len(explored.history)),
        }
        for route, (model, probability, below, runs) in routes.items():
            points = FEW_POINTS if route.startswith("hypercube") else POINTS
            verdict = _judged(probability, below, model, space, points, seed=seed)
            yield {"route": route, "runs": runs} | verdict
        yield {"route": "simulator"} | _judged(true, 0, simulate, space, 500, **options)


def _summary(trials: pd.DataFrame) -> dict[str, float]:
    return {
        "% covered or warned": 100 * (trials["covered"] | trials["warned"]).mean(),
        "% covered": 100 * trials["covered"].mean(),
        "% warned": 100 * trials["warned"].mean(),
        "median error, %": 100 * trials["error"].median(),
        "worst error, %": 100 * trials["error"].max(),
        "median runs": trials["runs"].median(),
    }


def tails() -> pd.DataFrame:
    """Rare events, and answers beyond the runs.

    Four seeds of each problem, with 90% intervals, against two million weighted points. The hat,
    four-branch and steep-mode problems were used in development. The seven others were first run
    when the methods were finished, and since then the design for the tails has changed from a ball
    to a cube. Their rows are pooled by route, and then shown singly for the three routes that are
    meant to reach the event.

    A hypercube has no run near these events, so it should warn. Its ordinary event has a
    probability of 0.1, and a warning there is a false alarm. The model is Kriging unless named.
    `explore` has a tolerance of 0.05 and a budget of 150. The simulator has n = 500.
    """
    trials = pd.DataFrame(
        {"problem": name} | trial
        for name, problem in (NAMED | NEW).items()
        for trial in _trials(problem)
    )
    is_new = trials["problem"].isin(NEW)
    reaches = trials["route"].isin(["design for the tails", "explore", "simulator"])
    pooled = trials[is_new].assign(problem="all new problems")
    shown = pd.concat([trials[~is_new], pooled, trials[is_new & reaches]])
    groups = shown.groupby(["problem", "route"], sort=False)
    return pd.DataFrame({": ".join(key): _summary(group) for key, group in groups}).T
