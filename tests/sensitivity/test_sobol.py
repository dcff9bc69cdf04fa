import numpy as np
import pandas as pd
import pytest
from scipy.stats import expon, norm

import torchdase as td
from tests.support import close
from torchdase._data.columns import Outputs
from torchdase.errors import FitWarning, InputError
from torchdase.sensitivity.indices import Plan, analyse
from torchdase.sensitivity.shares import BLOCKS

ISHIGAMI = td.problems.ishigami
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
PARTS /= PARTS.sum()
FIRST, TOTAL = [PARTS[0], PARTS[1], 0], [PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]
A = np.array([0, 1, 4.5, 9])
G_PARTS = 1 / (3 * (1 + A) ** 2)
G_EXACT = np.append(G_PARTS, G_PARTS * np.prod(1 + G_PARTS) / (1 + G_PARTS)) / (
    np.prod(1 + G_PARTS) - 1
)


def test_a_simulators_indices_of_all_orders():
    result = td.sobol(td.vectorized(ISHIGAMI), ISHIGAMI.space, n=4096, second_order=True)
    close([result.first_order, result.total], [FIRST, TOTAL], atol=0.015)
    close(result.second_order[["x1:x2", "x1:x3", "x2:x3"]], [0, PARTS[2], 0], atol=0.015)
    assert len(result.history) == 4096 * 8


@pytest.mark.parametrize(
    ("f", "space", "exact"),
    [
        (ISHIGAMI, ISHIGAMI.space, FIRST + TOTAL),
        (lambda X: ((abs(4 * X - 2) + A) / (1 + A)).prod(1), td.Space([(0, 1)] * 4), G_EXACT),
    ],
)
def test_90_percent_intervals_hold_the_exact_indices_90_percent_of_the_time(f, space, exact):
    hits = []
    for seed in range(200):
        plan = Plan.read(space, 1024, None, False, seed)
        y = f(plan.points(plan.pairs())).reshape(1, 1, 1024, -1)
        sums = np.array([plan.sums((y - y.mean())[:, :, block::BLOCKS]) for block in range(BLOCKS)])
        table = analyse(plan, sums, Outputs(("y",), True), 300, None, None).interval(0.9)
        hits.append((table["lower"] < exact) & (exact < table["upper"]))
    close(np.mean(hits), 0.9, atol=0.03)


def test_a_metamodels_intervals_include_its_own_uncertainty():
    hits, widths = [], []
    for seed, n in enumerate([60] * 12 + [300]):
        design = td.designs.latin_hypercube(ISHIGAMI.space, n, seed=seed)
        table = td.sobol(
            td.Kriging(design, ISHIGAMI(np.asarray(design))).fit(), ISHIGAMI.space, 2048
        ).interval()
        hits.append((table["lower"] < FIRST + TOTAL) & (table["upper"] > FIRST + TOTAL))
        widths.append((table["upper"] - table["lower"]).mean())
    assert np.mean(hits) > 0.75
    assert widths[-1] < np.mean(widths[:-1]) / 2


def test_groups_distributions_and_several_outputs():
    space = {
        "a": td.Uncertain(norm(0, 2)),
        "b": td.Uncertain(expon()),
        "c": td.Categorical([0, 2]),
        "d": td.Integer(0, 1),
    }
    result = td.sobol(
        lambda x: {"u": x["a"] + x["b"] + x["c"], "v": 1e6 + x["d"]},
        space,
        2048,
        groups={"bc": ["b", "c"]},
    )
    expected = pd.DataFrame({"u": [4 / 6, 0, 2 / 6], "v": [0, 1, 0]}, ["a", "d", "bc"])
    pd.testing.assert_frame_equal(result.total, expected, atol=0.02, check_dtype=False)


def test_a_random_simulators_noise_is_no_inputs_doing():
    result = td.sobol(lambda x, rng: x[0] + rng.normal(), [td.Uncertain(norm())] * 2, 2048)
    close([result.first_order, result.total], [[0.5, 0], [0.5, 0]], atol=0.05)


def test_a_small_sample_warns_and_is_not_clipped():
    with pytest.warns(FitWarning, match="64 base samples are few"):
        results = [td.sobol(ISHIGAMI, ISHIGAMI.space, 64, seed=seed) for seed in range(4)]
    assert min(result.first_order["x3"] for result in results) < 0
    assert (results[0].interval()["upper"] > results[0].interval()["lower"]).all()


def test_a_nan_is_an_error_that_names_the_runs_and_loses_nothing(tmp_path):
    calls = []

    def f(x):
        calls.append(x)
        return np.nan if len(calls) in (4, 10) else x[0]

    options = {"n": 256, "storage": tmp_path / "study.db"}
    with pytest.raises(InputError, match="Run 3, 9 gave no number"):
        td.sobol(f, [(0, 1)] * 2, **options)
    close(td.sobol(f, [(0, 1)] * 2, retries=1, **options).total, [1, 0], atol=0.02)
    assert len(calls) == 256 * 4 + 2


def test_a_table_of_runs_goes_through_a_metamodel():
    space = {"a": (0, 1), "b": (0, 1)}
    history = td.evaluate(lambda x: x["a"] + 2 * x["b"], td.designs.latin_hypercube(space, 16))
    result = td.sobol(history, space)
    assert isinstance(result.model, td.Kriging)
    close(result.first_order, [0.2, 0.8], atol=0.005)
    polynomial = td.Polynomial(history[["b", "a"]], history["y"]).fit()
    close(td.sobol(polynomial, space).total, [0.2, 0.8], atol=0.005)
    with pytest.warns(td.errors.DataWarning, match="row 5"):
        td.sobol(history.assign(y=history["y"].mask(history.index == 5)), space)


def test_dependent_inputs_are_refused_with_the_reason():
    space = td.Space([td.Uncertain(norm())] * 2, correlation=[[1, 0.5], [0.5, 1]])
    with pytest.raises(InputError, match=r"no unique split.*td\.shapley"):
        td.sobol(np.sum, space)


def test_dependent_inputs_may_be_in_one_group():
    rows = pd.DataFrame({"c": [-1, 1], "d": [-1, 1]})
    inputs = {"a": td.Uncertain(norm()), "b": td.Uncertain(norm()), **td.Uncertain.jointly(rows)}
    space = td.Space(inputs, correlation={("a", "b"): -0.5})
    simulate = td.vectorized(lambda X: X.sum(1))
    result = td.sobol(simulate, space, 2048, groups={"ab": ["a", "b"], "cd": ["c", "d"]})
    close([result.first_order, result.total], [[0.2, 0.8]] * 2, atol=0.02)
    with pytest.raises(InputError, match="'c', 'd' are dependent"):
        td.sobol(simulate, space, groups={"ab": ["a", "b"]})


def test_main_effects_and_derivative_measures():
    design = td.designs.latin_hypercube(ISHIGAMI.space, 300)
    model = td.Kriging(design, ISHIGAMI(np.asarray(design)), correlation="gaussian").fit()
    curve = td.sensitivity.main_effects(model, ISHIGAMI.space)["x2"]
    close(curve["mean"], 7 * np.sin(curve["value"]) ** 2, atol=0.15)
    assert (curve["lower"] <= curve["upper"]).all()
    measures = td.sensitivity.derivative_measures(model, ISHIGAMI.space)
    close(measures.loc["x2", "mean_square"], 24.5, 0.02)
    assert (measures["total_bound"] > TOTAL).all()
    # For a line in normal inputs, the bound is the index.
    line = td.Polynomial(design, np.asarray(design) @ [1, 2, 0]).fit()
    close(
        td.sensitivity.derivative_measures(line, [td.Uncertain(norm(3, 2))] * 3)["total_bound"],
        [0.2, 0.8, 0],
        atol=0.005,
    )
