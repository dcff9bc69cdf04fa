import random

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchdase as td
from tests.support import python, replicated, sample


def kriging():
    model = td.Kriging(*sample(), trend="linear").fit()
    boot = td.bootstrap(model, 20)
    return pd.concat([boot.predict([0.3, 0.4]).to_frame(), boot.gradient([0.3, 0.4]).to_frame()])


def stochastic():
    model = td.StochasticKriging(*replicated()).fit()
    return td.bootstrap(model, 20).predict([0.3, 0.4]).to_frame()


def optimize(method=None, **options):
    problem = td.problems.constrained_quadratic
    options = {"objective": "cost", "constraints": problem.constraints} | options
    return td.minimize(problem, problem.space, 22, method=method, **options).history


JOBS = {
    "kriging": kriging,
    "stochastic": stochastic,
    "ego": lambda: td.minimize(td.problems.branin, td.problems.branin.space, 12).history,
    "batches": lambda: optimize(td.EGO(3), constraints={"first": (None, 8)}),
    "joint": lambda: optimize(td.EGO(3, strategy="joint"), constraints={"first": (None, 8)}),
    "pareto": lambda: optimize(td.EGO(3), objective=["cost", "first"], constraints=None),
}


def generators():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


@pytest.mark.parametrize("name", JOBS)
def test_results_neither_read_nor_change_global_state(name):
    expected = JOBS[name]()
    random.seed(5), np.random.seed(5), torch.manual_seed(5)
    before, threads = generators(), torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    try:
        # A tensor that is made without a device lands on "meta", and fails.
        with torch.device("meta"), torch.inference_mode(), gpytorch.settings.max_cholesky_size(1):
            found = JOBS[name]()
    finally:
        torch.set_default_dtype(torch.float32)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert (generators(), torch.get_num_threads()) == (before, threads)


def test_the_package_and_a_worker_do_not_import_torch():
    code = """
        import sys, torchdase, torchdase.study.execution.workers, torchdase.simulators.command
        print("torch" in sys.modules)
    """
    assert python(code).strip() == "False"
