import numpy as np
import pytest
import scipy.stats
import torch
from scipy.stats import norm

import torchdase as td
from tests.support import close, sample, wavy
from torchdase.errors import FitWarning
from torchdase.kriging.uncertainty.paths import Paths

NORMALS = [td.Uncertain(norm())] * 2
SUM = td.vectorized(lambda X: X.sum(1) / X.shape[1] ** 0.5)


def test_plain_samples_give_exact_intervals_that_cover():
    results = [td.risk(SUM, NORMALS, 200, seed=seed) for seed in range(150)]
    found = results[0].probability(above=1)
    exact = scipy.stats.binomtest(round(200 * found.value), 200).proportion_ci(0.9)
    close(found[1:], tuple(exact))
    for estimates, true in [
        ([r.quantile(0.9) for r in results], norm.ppf(0.9)),
        ([r.mean() for r in results], 0),
    ]:
        assert 0.85 < np.mean([low < true < high for _, low, high in estimates]) < 0.98
    assert results[0].quantile(0.999).upper == np.inf


def test_subset_simulation_reaches_one_in_a_million():
    limit = norm.ppf(1e-6)
    results = [td.risk(SUM, NORMALS * 3, 500, below=limit, seed=seed) for seed in range(12)]
    found = np.array([result.probability() for result in results])
    close(np.log(found[:, 0]).mean(), np.log(1e-6), atol=0.5)
    assert ((found[:, 1] < 1e-6) & (found[:, 2] > 1e-6)).mean() >= 0.75
    assert len(results[0].history) < 4000
    close(results[0].quantile(1e-5).value, norm.ppf(1e-5), atol=0.3)


def test_a_metamodel_with_correlated_inputs_and_a_rare_event():
    X = sample(10)[0]
    space = td.Space(NORMALS, correlation={("x1", "x2"): 0.5})
    # The runs fill only the unit square, so both answers trust the plane far beyond them.
    with pytest.warns(FitWarning, match="beyond the runs"):
        result = td.risk(td.Polynomial(X, X.sum(1)).fit(), space, above=5 * 3**0.5)
    close(result.probability().value, norm.sf(5), 0.25)
    with pytest.warns(FitWarning, match="beyond the runs"):
        close(result.quantile(0.9).value, norm.ppf(0.9) * 3**0.5, 0.02)


def test_the_four_branch_system_from_few_runs():
    system = td.problems.four_branch
    true = (system(np.random.default_rng(0).standard_normal((4_000_000, 2))) < 0).mean()
    model = td.explore(system, system.space, 150, threshold=0, batch_size=3).model
    found = td.sensitivity.excursion_set(model, system.space, below=0, n=2**18)
    close(found.volume.value, true, 0.05)
    assert found.volume.lower < true < found.volume.upper
    assert found.contains([[0, 0], [2.3, 2.3], [-2.3, 2.3]]).tolist() == [False, True, True]


def test_an_excursion_sets_uncertainty_shrinks_with_runs():
    new = sample(4000, seed=1)[0]
    sets = [
        td.sensitivity.excursion_set(td.Kriging(*sample(n)).fit(), [(0, 1)] * 2, above=1.5, n=4096)
        for n in (10, 40)
    ]
    assert sets[0].misclassified > 5 * sets[1].misclassified
    assert all(found.volume.lower < (wavy(new) > 1.5).mean() < found.volume.upper for found in sets)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_paths_have_the_posteriors_moments(noise):
    X, y = sample(10)
    model = td.StochasticKriging.from_summary(
        X, np.column_stack([y, y**2]), mean_variances=noise, trend="linear", correlation="matern52"
    ).fit()
    new = torch.tensor(sample(6, seed=3)[0])
    with torch.no_grad():
        paths = Paths.draw(
            model.snapshot().state,
            20_000,
            torch.tensor(sample(200, seed=1)[0]),
            np.random.default_rng(0),
        )
    values, prediction = paths(new), model.predict(new)
    close(values[0], prediction.mean, 1e-6)
    close(values[1:].std(0), prediction.std, 0.05)
    close(paths(new, torch.arange(6)), values[range(6), range(6)], 1e-6)
