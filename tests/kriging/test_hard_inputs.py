import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchdase as td
from tests.support import close, python, replicated, sample, wavy
from torchdase.errors import FitWarning, InputError, NotFittedError

NEW = sample(9, seed=5)[0]


def test_a_dense_grid_gets_a_tiny_nugget_and_reports_it():
    X = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), -1).reshape(-1, 2)
    model = td.Kriging(X, wavy(X), correlation="gaussian").fit()
    assert 0 < model.nugget < 1e-10
    assert model.summary().to_frame().loc["nugget", "y"] == float(model.nugget)
    close(model.predict(NEW).mean, wavy(NEW), atol=1e-5)


def test_two_points_almost_on_top_of_each_other():
    X = sample(30)[0]
    X[1] = X[0] + 1e-10
    model = td.Kriging(X, wavy(X)).fit()
    assert 0 < model.nugget < 1e-10
    close(model.predict(NEW).mean, wavy(NEW), atol=0.05)


def test_a_repeated_point_is_merged_if_its_outputs_agree():
    X, y = sample()
    rows = [*range(20), 3, 3]
    close(
        td.Kriging(X[rows], y[rows]).fit().predict(NEW).mean,
        td.Kriging(X, y).fit().predict(NEW).mean,
    )
    with pytest.raises(InputError, match=r"Rows 3, 20, 21 .* StochasticKriging"):
        td.Kriging(X[rows], y[rows] + np.arange(22))


def test_equal_outputs_are_predicted_with_a_warning():
    with pytest.warns(FitWarning, match="are equal"):
        prediction = td.Kriging(sample()[0], np.full(20, 4.2)).fit().predict(NEW)
    close(prediction.mean, 4.2)
    close(prediction.std, 0, atol=1e-9)


def test_a_constant_input_is_ignored():
    X, y = sample()
    model = td.Kriging(np.insert(X, 1, 7.0, 1), y, trend="linear").fit()
    plain = td.Kriging(X, y, trend="linear").fit()
    close(model.predict(np.insert(NEW, 1, -3.0, 1)).mean, plain.predict(NEW).mean, atol=1e-4)
    assert model.lengthscales[1] == np.inf


def test_sizes_out_of_range_are_refused():
    with pytest.raises(InputError, match="at least 2 distinct points"):
        td.Kriging([[1.0, 2.0]], [3.0])
    with pytest.raises(InputError, match="GB"):
        td.Kriging(*sample(60_000))
    with pytest.raises(NotFittedError):
        td.Kriging(*sample()).predict(NEW)


@pytest.mark.parametrize(
    "convert",
    [np.float32, np.int64, np.ndarray.tolist, lambda a: torch.tensor(a, dtype=torch.float32)],
)
def test_any_kind_of_numbers_gives_the_float64_result(convert):
    X, y = (np.round(100 * part) for part in sample())
    expected = td.Kriging(X, y).fit().predict(X + 1)
    found = td.Kriging(convert(X), convert(y)).fit().predict(convert(X + 1))
    assert torch.equal(found.mean, expected.mean)
    assert found.variance.dtype == torch.float64


def test_variances_on_a_straight_line_are_the_covariances_diagonal():
    X = np.linspace(0, 1, 15)[:, None]
    model = td.Kriging(X, 2 * X[:, 0] + 1).fit()
    new = torch.linspace(-0.2, 1.2, 50).double()[:, None]
    variance = model.predict(new).variance
    assert (variance.isfinite() & (variance >= 0)).all()
    diagonal = model.posterior(new).distribution.covariance_matrix.diagonal()
    close(variance, diagonal, atol=1e-14 * float(model.process_variance))


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's memory limit")
def test_200_000_predictions_fit_in_a_small_allowance():
    # One matrix of these points by the 500 runs would be 0.8 GB.
    printed = python("""
        import resource, numpy as np, psutil, torchdase as td
        X = np.random.default_rng(0).random((200_000, 3))
        model = td.Kriging(X[:500], X[:500].sum(1), correlation="matern32", lengthscales=1).fit()
        model.predict(X[:5000])
        allowance = psutil.Process().memory_info().vms + 400 * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (allowance, -1))
        print(np.abs(model.predict(X).mean.numpy() - X.sum(1)).mean())
    """)
    assert float(printed) < 1e-3


def test_runs_and_their_summaries_give_the_same_fit():
    X, y = replicated()
    runs, points = y.reshape(12, 6), X[::6]
    means, variances, kind = runs.mean(1), runs.var(1, ddof=1), td.StochasticKriging
    expected = kind(X, y, noise="sample").fit().predict(NEW)
    for model in (
        kind.from_replications(points, runs, noise="sample"),
        kind.from_summary(points, means, run_variances=variances, counts=6, noise="sample"),
        kind.from_summary(points, means, mean_variances=variances / 6),
    ):
        close(model.fit().predict(NEW).mean, expected.mean, atol=1e-5)
        close(model.predict(NEW).variance, expected.variance, 1e-4)


def test_bad_numbers_are_named_with_their_row():
    X, y = sample()

    def with_cell(values, cell):
        values = values.copy()
        values[4] = cell
        return values

    for cell in (-1, np.nan):
        with pytest.raises(InputError, match=r"mean_variances .* row 4"):
            td.StochasticKriging.from_summary(X, y, mean_variances=with_cell(y**2, cell))
    with pytest.raises(InputError, match=r"mean_variances has shape \(3,\)"):
        td.StochasticKriging.from_summary(X, y, mean_variances=[1, 2, 3])
    with pytest.raises(InputError, match=r"y is NaN or infinite in row 4"):
        td.Kriging(X, with_cell(y, np.nan))
    with pytest.raises(InputError, match=r"X is NaN or infinite in row 4"):
        td.Kriging(with_cell(X, np.inf), y)
    with pytest.raises(InputError, match=r"y has shape \(19,\), but X has 20 rows"):
        td.Kriging(X, y[1:])


def test_a_point_with_zero_variance_is_interpolated():
    X, y = sample()
    model = td.StochasticKriging.from_summary(X, y, mean_variances=np.arange(20) / 100).fit()
    close(model.predict(X[0]).mean, y[0], atol=1e-6)


def test_single_runs_take_their_noise_from_other_points():
    X, y = replicated(m=30)
    runs = [row[: 1 if i < 3 else 30] for i, row in enumerate(y.reshape(12, 30))]
    model = td.StochasticKriging.from_replications(X[::30], runs).fit()
    close(model.likelihood.noise[:3].sqrt(), 0.2 * (1 + X[::30][:3, 0]), 0.4)


def test_an_output_100_times_as_large_has_100_times_the_standard_deviation():
    X, y = sample()
    model = td.Kriging(X, np.column_stack([y, 100 * y])).fit()
    for std in (model.predict(NEW).std, model.posterior(torch.tensor(NEW)).variance.sqrt()):
        close(std[:, 1], 100 * std[:, 0], 1e-4)


def test_data_frames_are_matched_by_name_and_may_hold_categories():
    X, y = sample(30)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "rule": ["fifo", "spt"] * 15})
    y = y + 3 * (frame["rule"] == "spt")
    model = td.Kriging(frame, y).fit()
    close(model.predict(frame[["rule", "b", "a"]].assign(other=1)).mean, y, atol=1e-4)
    with pytest.raises(InputError, match="lacks the column 'b'"):
        model.predict(frame.drop(columns="b"))
    with pytest.raises(InputError, match="'edd' in row 0"):
        model.predict(frame.assign(rule="edd"))


def test_a_log_scaled_input_is_modelled_in_its_logarithm():
    X, y = sample()
    space = [td.Real(1, 1e4, log=True)] * 2
    model = td.Kriging(1e4**X, y, space=space).fit()
    close(model.predict(1e4**NEW).mean, td.Kriging(X, y).fit().predict(NEW).mean, atol=1e-5)
