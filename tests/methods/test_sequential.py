import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchdase as td
from tests.support import close, sample, wavy

SQUARE = [(0, 1)] * 2
NORMAL = td.Uncertain(norm())
NEW = sample(500, seed=1)[0]


def error(model):
    return np.sqrt(np.mean((model.predict(NEW).mean.numpy() - wavy(NEW)) ** 2))


@pytest.mark.parametrize("batch_size", [1, 6])
@pytest.mark.parametrize("criterion", ["integrated", "variance", "bootstrap", "jackknife"])
def test_each_criterion_beats_a_typical_latin_hypercube(criterion, batch_size):
    result = td.explore(wavy, SQUARE, 32, criterion=criterion, batch_size=batch_size)
    assert not result.history.duplicated(["x1", "x2"]).any()
    assert error(result.model) < np.median(
        [error(td.Kriging(*sample(32, seed=seed)).fit()) for seed in range(2, 7)]
    )


def test_it_stops_at_the_cross_validated_accuracy():
    result = td.explore(wavy, SQUARE, 200, tolerance=0.02, batch_size=2)
    assert result.stop_reason == "converged"
    assert len(result.history) < 60
    assert error(result.model) < 0.02 * wavy(NEW).std()


def test_the_bootstrap_sends_runs_to_high_traffic():
    queue = td.problems.mm1
    result = td.explore(queue, queue.space, 150, criterion="bootstrap", replications=10)
    assert (result.history.query("purpose == 'search'")["traffic"] > 0.7).mean() > 0.6


def test_constraints_failures_and_several_outputs():
    def f(x):
        return np.nan if x[0] > 0.8 else {"a": wavy(x), "b": 1e6 * x[1] ** 2}

    result = td.explore(f, SQUARE, 35, input_constraints=[lambda x: 1.5 - x.sum()], batch_size=2)
    assert (result.history["x1"] + result.history["x2"] <= 1.5).all()
    assert (result.history["status"][10:] == "failed").mean() < 0.25
    close(result.model.predict([0.4, 0.5]).mean[0], [wavy(np.array([0.4, 0.5])), 2.5e5], 0.02)


def test_the_closed_forms_equal_refitting():
    (X, y), new = sample(9), torch.tensor(NEW[:5])
    options = {"correlation": "matern52", "lengthscales": 0.4, "process_variance": 1.0}
    model = td.Kriging(X, y, **options).fit()
    without = torch.stack(
        [
            td.Kriging(np.delete(X, i, 0), np.delete(y, i), **options).fit().predict(new).mean
            for i in range(9)
        ]
    )
    pseudovalues = 9 * model.predict(new).mean - 8 * without
    close(td.acquisition.JackknifeVariance(model)(new[:, None]) * y.var(), pseudovalues.var(0) / 9)
    gain = (model.predict(NEW).variance - model.add(new[:1], [0.0]).predict(NEW).variance).mean()
    close(
        td.acquisition.IntegratedVariance(model, torch.tensor(NEW))(new[:1, None]) * y.var(),
        gain,
        1e-6,
    )


def two_modes(x, angle=0.0):
    """A gentle mode at 5σ hides a steep one at 4σ, which is a hundred times as likely."""
    a = np.cos(angle) * x[0] + np.sin(angle) * x[1]
    b = np.cos(angle) * x[1] - np.sin(angle) * x[0]
    return min(5 - a, 8 * (4 + b))


@pytest.mark.parametrize(("k", "angle"), [(2, 0), (2, np.pi / 4), (4, 0)])
def test_the_tails_are_probed_before_it_converges(k, angle):
    space = [NORMAL] * k
    result = td.explore(lambda x: two_modes(x, angle), space, 100, threshold=0, tolerance=0.05)
    assert result.stop_reason == "converged"
    estimate = td.risk(result.model, space, 2**12, below=0).probability()
    close(estimate.value, norm.sf(4) + norm.sf(5), 0.25)


def test_the_tails_are_probed_within_a_budget_or_it_says_that_they_were_not():
    result = td.explore(two_modes, [NORMAL] * 2, 30, threshold=0, batch_size=2)
    assert (result.history.query("purpose == 'probe'")["x2"] < -4).any()
    assert "not probed" not in repr(result)
    assert "not probed" in repr(td.explore(two_modes, [NORMAL] * 2, 12, threshold=0))


def test_probes_keep_to_constraints_and_may_fail():
    def simulate(x):
        return np.nan if x[1] > 0.95 else x[0] - 0.1

    result = td.explore(
        simulate, SQUARE, 40, threshold=0, tolerance=0.05, input_constraints=[lambda x: 0.9 - x[0]]
    )
    assert result.stop_reason == "converged"
    assert (result.history.query("purpose == 'probe'")["status"] == "failed").any()
    assert (result.history["x1"] <= 0.9).all()


def test_a_rare_event_in_many_inputs_converges():
    space = [NORMAL] * 10
    result = td.explore(lambda x: 4.5 - x.sum() / 10**0.5, space, 150, threshold=0, tolerance=0.05)
    assert result.stop_reason == "converged"
    _, lower, upper = td.risk(result.model, space, 2**12, below=0).probability()
    assert lower < norm.sf(4.5) < upper < 2 * norm.sf(4.5)
