"""Every path that takes a device, on a stand-in or on the one that --device names."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RQKernel
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from tests import stand_in
from tests.support import close, replicated, sample, wavy
from torchdase._numerics.linalg import qr
from torchdase.kriging.fitting.likelihood import Likelihood
from torchdase.kriging.linked import calibration
from torchdase.methods.search import tuning

NEW = sample(5, seed=3)[0]
BOX = [(0, 1)] * 2
# Searches amplify rounding, which differs between devices.
RTOL, ATOL = 1e-3, 1e-5


@pytest.fixture
def counted(monkeypatch):
    if not stand_in.is_registered():
        pytest.skip("the stand-in device needs a recent torch, and no real one beside it")
    monkeypatch.setattr(stand_in.MEMORY, "free", 2**33)
    with stand_in.activated() as device:
        yield device


@pytest.fixture
def device(request):
    name = request.config.getoption("--device")
    return torch.empty(0, device=name).device if name else request.getfixturevalue("counted")


def kriging(device, **options):
    return td.Kriging(*sample(14), **{"correlation": "matern32"} | options, device=device).fit()


def stochastic(device, **options):
    return td.StochasticKriging(
        *replicated(), correlation="gaussian", **options, device=device
    ).fit()


def linked(device):
    X, y = replicated()
    outputs = np.column_stack([np.exp(2 * y), y > np.median(y)])
    link = {"y1": "log"}
    return td.StochasticKriging(X, outputs, link=link, correlation="gaussian", device=device).fit()


def polynomial(device, **options):
    return td.Polynomial(*replicated(), 2, **options, device=device).fit()


def fidelities(device):
    (A, y), (B, z) = sample(14), sample(6, seed=1)
    runs = [A, B], [y, 2 * z + B[:, 0] ** 2]
    return td.MultiFidelityKriging(*runs, correlation="matern32", device=device).fit()


def columns(count):
    X, y = sample(12)
    return X, y[:, None] + np.sin(np.arange(count) * X[:, :1])


MODELS = {
    "auto": lambda d: kriging(d, correlation="auto", trend="linear"),
    "user_kernel": lambda d: kriging(d, correlation=RQKernel(), nugget=1e-3),
    "gradients": lambda d: kriging(d, correlation="matern52", gradients=np.cos(sample(14)[0])),
    "inducing": lambda d: kriging(d, inducing_points=8),
    "bounded": lambda d: kriging(d, output_bounds=(-9, 9), n_resamples=30),
    "stochastic": stochastic,
    "joint_noise": lambda d: stochastic(d, noise="joint"),
    "crn": lambda d: stochastic(d, noise="sample", crn=True),
    "quantile": lambda d: stochastic(d, noise="sample", quantile=0.6),
    "polynomial": polynomial,
    "links": linked,
    "fidelities": fidelities,
    "cokriging": lambda d: td.CoKriging(*columns(2), correlation="matern32", device=d).fit(),
    "curves": lambda d: td.CurveKriging(
        *columns(9), components=2, correlation="matern32", device=d
    ).fit(),
    "resampled_polynomial": lambda d: polynomial(d, inference="bootstrap", n_resamples=30),
}


def answers(model):
    found, boot = model.predict(NEW), td.bootstrap(model, 24)
    return [
        *(found.mean, found.variance, *found.interval(), found.noise_variance),
        *(model.gradient(NEW), model.leave_one_out().mean),
        *(*boot.predict(NEW).interval(), boot.gradient(NEW).variance),
    ]


@pytest.fixture(autouse=True)
def one_fold(monkeypatch):
    """A linked model's folds all take the same path, and each is slow on the stand-in."""
    folds = calibration._folds
    monkeypatch.setattr(calibration, "_folds", lambda *given: folds(*given)[:1])


@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_bootstrap_stay_on_the_device_and_agree_with_the_cpu(name, device):
    for found, expected in zip(*(answers(MODELS[name](d)) for d in (device, "cpu")), strict=True):
        assert found.device == device
        close(found, expected, RTOL, ATOL)


@pytest.mark.parametrize("name", ["auto", "bounded", "joint_noise", "links", "fidelities"])
def test_a_model_moves_whole(name, device):
    model = MODELS[name]("cpu")
    expected = model.predict(NEW).interval(future_run=True)[1]
    found = model.to(device).predict(NEW).interval(future_run=True)[1]
    assert found.device == device
    close(found, expected, RTOL, ATOL)


def test_a_model_follows_its_data(device):
    X, y = (torch.tensor(part, device=device) for part in sample(14))
    model = td.Kriging(X, y, correlation="matern32").fit()
    larger = model.add(NEW[:2], wavy(NEW[:2]))
    found = [larger.posterior(NEW).variance, larger.sample(NEW, 3), model.lengthscales]
    assert {part.device for part in found} == {device}


@pytest.mark.parametrize("name", ["auto", "bounded", "joint_noise", "polynomial"])
def test_a_model_saved_on_one_device_loads_on_another(name, device, tmp_path):
    model = MODELS[name](device)
    model.save(tmp_path / "there")
    here = td.load(tmp_path / "there")
    here.save(tmp_path / "here")
    back = td.load(tmp_path / "here", device=device)
    assert (here.device.type, back.predict(NEW).mean.device) == ("cpu", device)
    for other in (here, back):
        close(other.predict(NEW).mean, model.predict(NEW).mean, 1e-6)


def optimize(device, method, budget, problem=td.problems.branin, **options):
    result = td.minimize(problem, problem.space, budget, method=method, device=device, **options)
    return result.history[list(problem.space)], result.model


def dual(device, **options):
    problem = td.problems.order_quantity
    runs = td.designs.full_factorial(problem.space, 4).to_frame()
    fitted = td.DualResponse(runs, problem(runs), space=problem.space, device=device, **options)
    fitted.fit()
    with warnings.catch_warnings():
        # The factorial's demands end at one deviation, so the tail lies beyond the runs.
        warnings.simplefilter("ignore", td.errors.ExtrapolationWarning)
        solution = fitted.solve(td.robust.CVaR())
    tables = solution.to_frame(), fitted.frontier(2, n_resamples=4).x
    return pd.concat(tables).fillna(0), fitted.model


def analysis(function, **options):
    def job(device):
        model = kriging(device)
        found = function(model, **options)
        return found if isinstance(found, pd.DataFrame) else found.to_frame(), model

    return job


def explore(device):
    result = td.explore(wavy, BOX, 10, batch_size=2, device=device)
    return result.history[["x1", "x2"]], result.model


def constrained(method, budget):
    problem = td.problems.constrained_quadratic
    return lambda d: optimize(
        d, method, budget, problem, constraints={"first": (None, 8)}, objective="cost"
    )


def by_fidelity(device):
    method, space = td.EGO(fidelity="x2", costs=[1, 4]), [(0, 1), td.Integer(0, 1)]
    result = td.minimize(
        lambda x: np.sin(9 * x[0]) + x[0] ** 2 * x[1], space, 26, method=method, device=device
    )
    return result.history[["x1", "x2"]].round(2), result.model


JOBS = {
    "fidelities": by_fidelity,
    "ego": lambda d: optimize(d, td.EGO(), 9),
    "batches": lambda d: optimize(d, td.EGO(6), 12),
    "thompson": lambda d: optimize(d, td.EGO(6, strategy="thompson"), 12),
    "joint": lambda d: optimize(d, td.EGO(2, strategy="joint"), 8),
    "noisy_constrained": constrained(td.EGO(2), 18),
    "noisy_selection": constrained(td.EGO(8), 64),
    "krimp": constrained(td.KrIMP(initial_points=6, min_replications=2, max_replications=2), 20),
    "rsm": constrained(td.RSM([2.55, -0.95]), 30),
    "robust_ego": lambda d: optimize(d, td.RobustEGO(), 9, td.problems.order_quantity),
    "integrated": dual,
    "two_models": lambda d: dual(d, route="two_models"),
    "regression": lambda d: dual(d, metamodel="polynomial"),
    "explore": explore,
    "sobol": analysis(td.sobol, n=256),
    "risk": analysis(td.risk, n=1024),
    "derivatives": analysis(td.sensitivity.derivative_measures, n=64),
    "validate": analysis(td.validate),
    "folds": analysis(td.validation.cross_validate, folds=2),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_method_works_on_the_device_and_agrees_with_the_cpu(name, device):
    (found, model), (expected, _) = JOBS[name](device), JOBS[name]("cpu")
    assert model.device == device
    close(found.to_numpy(float), expected.to_numpy(float), RTOL, ATOL)


def test_a_vectorized_simulator_gets_its_batch_on_the_device(device):
    simulate = td.vectorized(lambda X: X.sum(1) + (X.device != device))
    close(td.evaluate(simulate, NEW, device=device)["y"], NEW.sum(1))


def test_the_stand_in_refuses_what_cuda_refuses(counted):
    there = torch.ones(2, device=counted)
    with pytest.raises(RuntimeError, match="two devices"):
        there + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        there.numpy()


BUILDS = {
    "deterministic": kriging,
    "stochastic": stochastic,
    "trend": lambda d: kriging(d, trend="quadratic"),
    "several_families": lambda d: kriging(d, correlation="auto"),
}


@pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
def test_a_round_of_the_bootstrap_costs_the_same_for_any_number_of_resamples(
    build, counted, monkeypatch
):
    model, evaluate, marks = build(counted), Likelihood.evaluate, []

    def marked(*arguments):
        marks.append([stand_in.COUNTS["operations"], stand_in.COUNTS["waits"]])
        return evaluate(*arguments)

    monkeypatch.setattr(Likelihood, "evaluate", marked)
    largest = {}
    for count in (40, 4000):
        marks.clear()
        td.bootstrap(model, count)
        largest[count] = np.diff(marks[2:], axis=0).max(0)
    assert largest[4000].tolist() == largest[40].tolist()
    assert largest[40][1] <= 2


@pytest.mark.parametrize("name", ["batches", "noisy_constrained", "sobol", "integrated"])
def test_no_sum_depends_on_the_order_of_a_gpus_threads(name, counted):
    stand_in.COUNTS.clear()
    JOBS[name](counted)
    assert stand_in.COUNTS["operations"] > 0 == stand_in.COUNTS["irreproducible"]


@given(st.integers(1, 9), st.integers(1, 5), st.integers(0, 99))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_a_batch_of_qr_factors_is_lapacks(device, n, q, seed):
    matrix = torch.tensor(np.random.default_rng(seed).normal(size=(6, n, q)))
    for found, expected in zip(qr(matrix.to(device)), torch.linalg.qr(matrix), strict=True):
        close(found, expected, 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("goal", "small", "large"),
    [
        ({}, 64, 1024),
        ({"constraints": {"size": (None, 0.6)}}, 64, 512),
        ({"objective": ["y", "size"]}, 16, 128),
    ],
)
def test_a_batch_does_not_wait_for_each_pick(goal, small, large, counted):
    X, y = sample(40)
    runs, waits = td.Space(BOX).from_unit(X).assign(y=y, size=np.square(X - 0.6).sum(1)), {}
    for count in (small, large):
        study = td.Study(BOX, **{"objective": "y"} | goal, device=counted)
        study.add(runs)
        stand_in.COUNTS.clear()
        assert len(study.ask(count)[["x1", "x2"]].drop_duplicates()) == count
        waits[count] = stand_in.COUNTS["waits"]
    assert waits[large] <= 500
    assert waits[large] - waits[small] < (large - small) / 2


def test_a_regression_bootstrap_costs_the_same_for_any_number_of_resamples(counted):
    model, costs = polynomial(counted), []
    for count in (40, 4000):
        stand_in.COUNTS.clear()
        td.bootstrap(model, count).predict(NEW).interval()
        costs.append(dict(stand_in.COUNTS))
    assert costs[0] == costs[1]


def test_chunks_follow_the_free_memory_and_change_no_result(counted):
    model, operations, found = polynomial(counted), [], []
    for stand_in.MEMORY.free in (2**33, 2**20):
        stand_in.COUNTS.clear()
        found.append(td.bootstrap(model, 400, method="parametric").resamples)
        operations.append(stand_in.COUNTS["operations"])
    assert operations[1] > 2 * operations[0]
    close(*found)


def test_chunks_shrink_after_running_out_of_memory(counted, monkeypatch):
    model, points = kriging(counted), sample(4000, seed=1)[0]
    expected = model.predict(points).variance, td.bootstrap(model, 200).predict(NEW).variance
    monkeypatch.setattr(stand_in.MEMORY, "largest_array", 200_000)
    close(model.predict(points).variance, expected[0])
    close(td.bootstrap(model, 200).predict(NEW).variance, expected[1], RTOL)
    assert stand_in.COUNTS["refusals"] >= 2
    monkeypatch.setattr(stand_in.MEMORY, "largest_array", 100)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        model.predict(points)


def test_auto_takes_cuda_or_the_cpu_and_never_mps(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert kriging("auto").device.type == "cpu"
    for name, reason in [("cuda", "needs CUDA"), ("mps", "no float64")]:
        with pytest.raises(td.errors.InputError, match=reason):
            td.Study(BOX, device=name)


def test_a_calibration_samples_on_the_device_and_agrees_with_the_cpu(device, monkeypatch):
    for name in ("ROUGH_SAMPLE", "FINAL_SAMPLE"):
        monkeypatch.setattr(tuning, name, tuning.SampleSize(256, 1, 4))
    monkeypatch.setattr(tuning, "EMULATOR_ROUNDS", 2)
    times = np.linspace(0, 3, 70)

    def simulate(x, rng):
        curve = x["count"] * x["dose"] * np.exp(-x["rate"] * times)
        return curve + 0.01 * rng.normal(size=70) if x["rate"] < 1.6 else np.nan

    doses = np.repeat([1, 2], 70)
    level = 2 * doses * np.exp(-np.tile(times, 2)) + np.random.default_rng(0).normal(0, 0.1, 140)
    space = {"count": td.Integer(1, 4), "rate": td.Uncertain(norm(1, 0.3)), "dose": (1, 2)}
    options = {"measured": {"dose": doses, "y": level}, "discrepancy": True, "autocorrelated": True}
    fit, expected = (
        td.calibrate(simulate, space, 17, **options, device=place) for place in (device, "cpu")
    )
    assert fit.x["count"] == expected.x["count"] == 2
    close(fit.x["rate"], expected.x["rate"], 0.02)
