"""Tests under their own hypotheses, and the intervals of RSM, the searches and selection."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import torchdase as td
from benchmarks.coverage.cases import Case
from benchmarks.coverage.metamodels import quadratic, spread
from benchmarks.coverage.trials import SEARCHES, Experiment, cycled, intervals, verdicts

Tables = Iterator[pd.DataFrame]


def tests(group: str) -> Tables:
    """Of a polynomial that has the right terms."""
    checks = td.validation
    for seed, case, rng in cycled(group):
        X, (y,), streams = case.runs(1, rng)
        model = td.Polynomial(X, y - case.own.mean(X) + quadratic(X), 2, streams=streams).fit()
        new = spread(case.own.k, 4).repeat(case.replications, 0)
        runs = quadratic(new) + case.std(new) * case.errors(rng.normal(size=len(new)))
        found = {
            "Studentized errors": checks.studentized_test(model),
            "lack of fit": checks.lack_of_fit_test(model),
            "new scenarios": checks.new_scenario_test(model, new, runs),
        }
        if group == "normal":
            found["normality"] = checks.normality_test(model)
        same = quadratic(X) + case.scores(1, len(case.own.points), rng)[0]
        same = td.Polynomial(X, same, 2, streams=streams).fit()
        found["equal variances"] = checks.equal_variance_test(same)
        for name, verdict in found.items():
            yield verdicts(f"Test: {name}", group, verdict.rejected)
        slope = td.bootstrap(model, 200, seed=seed).gradient([0.5, 0.0][-case.own.k :])
        if case.own.k == 2:
            yield verdicts("Test: zero slope", group, slope.p_value[0, 1] < 0.1)
        else:
            flat = td.Polynomial(X, y - case.own.mean(X), 2, streams=streams).fit()
            slope = td.bootstrap(flat, 200, seed=seed).gradient([0.5])
            yield verdicts("Test: zero slope", group, slope.p_value[0, 0] < 0.1)


def _noise(case: Case, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    scores = case.scores(1, len(X) // case.replications, rng)[0]
    return 0.4 * (1 + 0.5 * X[:, 0] * case.varying) * scores


def surfaces(group: str) -> Tables:
    points = np.asarray(td.designs.full_factorial(2, 3))
    best, slopes = np.array([0.3, -0.2]), np.array([-0.6, -0.8])
    for seed, case, rng in cycled(group):
        X, streams = points.repeat(case.replications, 0), case.streams(len(points))
        plane = td.Polynomial(X, -X @ slopes + _noise(case, X, rng), streams=streams).fit()
        found = td.rsm.steepest_descent(plane, seed=seed)
        yield intervals(
            "Steepest descent: direction",
            group,
            found.direction,
            found.interval().T.to_numpy(),
            slopes,
        )
        angle = np.degrees(np.arccos(min(1, found.direction @ slopes)))
        yield verdicts("Steepest descent: cone", group, angle > found.angle())
        y = (X - best) ** 2 @ [2, 1] + _noise(case, X, rng)
        bowl = td.Polynomial(X, y, 2, streams=streams).fit()
        table = td.rsm.canonical_analysis(bowl, seed=seed).to_frame()
        ends = table["lower"], table["upper"]
        yield intervals("Canonical analysis", group, table["estimate"], ends, [*best, 2, 1])
        yield verdicts(
            "Test: KKT, at least", group, td.rsm.kkt_test(bowl, best, seed=seed).rejected
        )


def searches(group: str) -> Tables:
    table = pd.DataFrame({"a": [0.3, 0.5, 0.6, 0.9]})
    for seed, case, _ in cycled(group, SEARCHES):

        def simulate(x: Any, rng: np.random.Generator, case: Case = case) -> float:
            return 4 * (x["a"] - 0.3) ** 2 + (0.2 + 0.3 * x["a"]) * float(case.errors(rng.normal()))

        options: dict[str, Any] = {"seed": seed, "progress": False, "crn": case.crn}
        for name, method in [("EGO", td.EGO(batch_size=10)), ("RSM", td.RSM())]:
            found = td.minimize(
                simulate, {"a": (0, 1)}, 60, method=method, start={"a": 0.9}, **options
            )
            true = 4 * (found.x["a"] - 0.3) ** 2
            yield intervals(f"{name}: answer", group, found.value, found.interval(), true)
            value, *ends = found.improvement
            yield intervals(f"{name}: improvement", group, value, ends, 1.44 - true)
        choice = td.select_best(simulate, table, budget=60, level=0.9, **options)
        missed = 0.3 not in pd.DataFrame(choice.contenders)["a"].tolist()
        yield verdicts("Selection: contenders, at least", group, missed)


def screening(group: str) -> Tables:
    """Input b has just the effect of the threshold, and a just the one to be detected."""
    space = dict.fromkeys("abc", (0, 1))
    for seed, case, _ in cycled(group):

        def simulate(x: Any, rng: np.random.Generator, case: Case = case) -> float:
            noise = case.errors(rng.normal(size=2)) @ [x["a"] + x["b"], 0.5 + x["c"]]
            return 2 * x["a"] + x["b"] + noise

        def screened(method: Any, simulate: Any = simulate, seed: int = seed) -> Any:
            return td.Study(space, method=method, seed=seed).run(simulate, progress=False)

        found = screened(td.Bifurcation(1.0, detect=2.0, alpha=0.1, power=0.9))
        yield verdicts("Bifurcation: size, at least", group, "b" in found.important)
        yield verdicts("Bifurcation: power, at least", group, "a" not in found.important)
        # So large an effect never changes its sign, which makes its mean size known.
        table = screened(td.Morris(), lambda x, rng, f=simulate: f(x, rng) + 3 * x["a"]).to_frame()
        size, *ends = table.loc["a", ["mu_star", "lower", "upper"]]
        yield intervals("Morris: mean size of an effect", group, size, ends, 5)


def sample_sizes(group: str) -> Tables:
    """The rule for replications, and the set of distributions that data leave possible."""
    shares = np.array([0.4, 0.3, 0.2, 0.1])
    for seed, case, rng in cycled(group):
        runs = td.evaluate(
            lambda x, rng, case=case: 4 + float(case.errors(rng.normal())),
            [[0.0]],
            td.designs.RelativePrecision(0.05),
            seed=seed,
            progress=False,
        )
        yield verdicts("Relative precision", group, abs(runs["y"].mean() - 4) > 0.2)
        if group == "normal":
            found = td.robust.DivergenceSet(rng.choice(4, 100, p=shares))
            own = shares[found.scenarios.to_numpy()[:, 0].astype(int)]
            distance = own @ np.log(own / found.frequencies)
            yield verdicts("Divergence set", "none", distance > found.radius)


EXPERIMENTS: list[Experiment] = [
    partial(own, group)
    for own in (tests, surfaces, searches, screening, sample_sizes)
    for group in ("normal", "skewed")
]
