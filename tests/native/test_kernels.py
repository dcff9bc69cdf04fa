"""The compiled kernels equal the torch path, with each instruction set."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchdase as td
from tests.native.problems import COMPILED, problem
from tests.support import close, sample, wavy
from torchdase.acquisition.ascent import ascend_improvement
from torchdase.kriging.compiled import CompiledKriging, sums_are_compiled, weighted_sums
from torchdase.kriging.correlations import FAMILIES, Correlation

pytestmark = pytest.mark.usefixtures("instruction_set")
SEEDS = st.integers(0, 10**6)


@st.composite
def problems(draw, largest=70):
    # Blocks have eight rows or columns, so the trend also comes to fill more than one.
    q = draw(st.sampled_from([1, 1, 2, 4, 7, 8, 9, 17]))
    return problem(
        n=q + draw(st.integers(2, largest)),
        k=draw(st.integers(1, 11)),
        q=q,
        count=draw(st.integers(1, 11)),
        seed=draw(SEEDS),
        designs=draw(st.sampled_from([1, 3])),
        estimator=draw(st.sampled_from(["ml", "reml"])),
        noisy=draw(st.booleans()),
        prior=draw(st.booleans()),
    )


@given(problems())
@example(problem(2, k=1))
@example(problem(131, k=20, q=21, noisy=True))
def test_the_likelihood_its_gradient_and_the_predictor(case):
    assert case.compiled.serves
    for name in ("evaluate", "solve"):
        found, expected = (getattr(own, name)(*case.members) for own in case[:2])
        for part, reference in zip(found, expected, strict=True):
            close(part, reference, 1e-9, 1e-9 * float(reference.abs().max()) + 1e-14)


@given(st.integers(9, 90), st.floats(0, 2.5), st.sampled_from([0, 1e-9, 1e-5]), SEEDS)
def test_ill_conditioned_matrices_agree_as_far_as_rounding_allows(n, lengthscale, gap, seed):
    case = problem(n, seed=seed, log_lengthscale=lengthscale, log_nugget=-60, gap=gap)
    found, expected = (own.evaluate(*case.members) for own in case[:2])
    assert expected.resolution.min() > 1e-9
    close(found.resolution, expected.resolution, 0.1)
    assert ((found.value - expected.value).abs() <= 30 * expected.resolution).all()
    steepness = expected.gradient.abs().amax(1)
    errors = (found.gradient - expected.gradient).abs().amax(1)
    assert (errors <= 30 * expected.resolution * (1 + steepness)).all()


@pytest.mark.parametrize("fault", ["indefinite", "not a number"])
@given(n=st.integers(3, 40), bad=st.integers(0, 8), seed=SEEDS)
def test_a_failing_member_leaves_the_others_untouched(fault, n, bad, seed):
    case = problem(n, count=9, seed=seed, noisy=True)
    x, sample, choice = case.members

    def results():
        solved, own = case.compiled.solve(x, sample, choice), case.compiled
        return solved, own.evaluate(x, sample, choice), own.minimize(*case.members, box, 1e-4)

    box, good = case.box, torch.arange(9) != bad
    before = results()
    case.reference.samples.noise[sample[bad], seed % n] = -1e6 if fault == "indefinite" else np.nan
    assert case.reference.solve(x, sample, choice).value[bad] == np.inf
    for found, expected in zip(results(), before, strict=True):
        assert found.value[bad] == np.inf
        assert all(own[good].equal(old[good]) for own, old in zip(found, expected, strict=True))
    assert not found.converged[bad]


@given(problems(20), st.booleans())
def test_descents_take_the_same_steps(case, warm):
    x = case.members[0]
    hessian = 3 * torch.eye(x.shape[1]).double().expand(len(x), -1, -1) if warm else None
    at_start = case.reference.evaluate(*case.members) if warm else None
    found, expected = (
        own.minimize(*case.members, case.box, 1e-4, hessian, at_start, 6) for own in case[:2]
    )
    assert found.converged.equal(expected.converged)
    close(found.x, expected.x, 0, 1e-5)
    close(found.value, expected.value, 0, 1e-5)
    close(found.hessian, expected.hessian, 1e-3, 1e-4)


@given(st.integers(1, 40), st.integers(1, 9), st.integers(1, 30), st.integers(1, 19), SEEDS)
def test_predictions_of_resamples(n, k, points, count, seed):
    rng = np.random.default_rng(seed)
    families, choice = tuple(FAMILIES[name] for name in COMPILED), rng.integers(5, size=count)
    # Some lengthscales are so short that correlations underflow.
    parameters = rng.normal(-1, 2, (count, k))
    correlation = Correlation(families, torch.tensor(choice), torch.tensor(parameters))
    X, centres = (torch.tensor(rng.random((size, k))) for size in (points, n))
    weights = torch.tensor(rng.normal(size=(count, n)))
    assert sums_are_compiled(correlation, X, centres)
    expected = (correlation.matrix(X, centres) * weights[:, None]).sum(-1)
    close(weighted_sums(correlation, X, centres, weights), expected, 1e-9, 1e-9)


def state(n, k, family, seed, noisy=False):
    """Of two outputs in different units, on inputs that do not fill the unit cube."""
    X = 0.2 + 0.5 * sample(n, k, seed)[0]
    y = np.column_stack([wavy(X), 50 * np.cos(9 * X[:, 0]) + 7])
    options = {"correlation": family, "lengthscales": 0.15 * k, "nugget": 1e-4}
    if noisy:
        model = td.StochasticKriging.from_summary(X, y, mean_variances=0.01 + y**2 / 99, **options)
    else:
        model = td.Kriging(X, y, **options)
    return model.fit().requires_grad_(False).snapshot().state


STATES = st.builds(
    state, st.integers(3, 45), st.integers(1, 9), st.sampled_from(COMPILED), SEEDS, st.booleans()
)


@given(STATES, st.integers(1, 21))
def test_means_and_variances(model, count):
    X = torch.tensor(sample(count, model.data.points.X.shape[-1], 5)[0])
    for found, expected in zip(CompiledKriging.of(model).moments(X), model.moments(X), strict=True):
        close(found, expected, 1e-6, 1e-8)


LIMITS = st.sampled_from([{}, {1: (0.0, np.inf)}, {1: (-np.inf, -200.0)}, {1: (5.0, 9.0)}])


@given(STATES, st.integers(1, 11), st.integers(0, 2), LIMITS, st.sampled_from([0.0, 2.0, 30.0]))
def test_climbs_take_the_same_steps_as_with_autograd(model, count, objectives, limits, best):
    starts = torch.tensor(sample(count, model.data.points.X.shape[-1], 5)[0])
    limits = limits or ({} if objectives else {0: (best, np.inf)})
    arguments = (np.full((1, objectives), best), limits, starts, 0 * starts, 0 * starts + 1, 3)
    found, expected = (
        ascend_improvement(own, *arguments) for own in (CompiledKriging.of(model), model)
    )
    close(found, expected, 0, 1e-4)


def test_a_climb_keeps_each_starts_category():
    space = td.Space({"kind": td.Categorical(["a", "b", "c"]), "x": (0, 1), "z": (0, 1)})
    X = sample(18)[0]
    runs = pd.DataFrame({"kind": list("abc") * 6, "x": X[:, 0], "z": X[:, 1]})
    fitted = td.Kriging(runs, wavy(X) + [0, 1, 3] * 6, space=space, correlation="matern52").fit()
    model = fitted.requires_grad_(False).snapshot().state
    starts = model.data.points.X[:6] + torch.tensor([0, 0.02, 0.02])
    low, high = starts.clone(), starts.clone()
    low[:, 1:], high[:, 1:] = 0, 1.1
    arguments = (np.array([[4.0]]), {}, starts, low, high, 4)
    found = ascend_improvement(CompiledKriging.of(model), *arguments)
    close(found, ascend_improvement(model, *arguments), 0, 1e-5)
    assert found[:, 0].equal(starts[:, 0])
    assert (found != starts).any(1).all()
