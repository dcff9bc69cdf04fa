"""Kriging through a link: its choice, its formulas, and what it promises about the mean."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import qmc

import torchdase as td
from tests.support import close, correlation, textbook
from torchdase.errors import ExtrapolationWarning, FitWarning, InputError
from torchdase.metamodel.discrete import discrete_quantiles
from torchdase.metamodel.links import RangeLink

NEW = qmc.Sobol(2, rng=0).random(64)
SQUARE = [(0, 1)] * 2


def latent(X):
    return 2 * np.sin(3 * X[..., 0]) + 3 * X[..., 1] ** 2 + 2 * X[..., 0] * X[..., 1] - 2.8


def steep(X):
    return np.exp(3 * X[..., 0] + 2 * X[..., 1])


# Each has its mean, and a function that draws runs from means.
OUTPUTS = {
    "waits": (steep, lambda mean, rng: rng.exponential(mean)),
    "flags": (lambda X: expit(2 * latent(X)), lambda mean, rng: 1.0 * rng.binomial(1, mean)),
    "counts": (lambda X: np.exp(latent(X) - 1), lambda mean, rng: 1.0 * rng.poisson(mean)),
    "shares": (lambda X: expit(latent(X)), lambda mean, rng: rng.beta(9 * mean, 9 - 9 * mean)),
    "losses": (
        lambda X: np.exp(latent(X)),
        lambda mean, rng: rng.gamma(2.0 * rng.poisson(mean**0.5), mean**0.5 / 2),
    ),
}
LINKS = {"waits": "log", "flags": "logit", "counts": "log", "shares": "logit", "losses": "log"}


def runs(kind, points=20, replications=8, seed=0, repetitions=None):
    mean, draw = OUTPUTS[kind]
    X = qmc.LatinHypercube(2, rng=seed).random(points).repeat(replications, 0)
    means = mean(X) if repetitions is None else np.tile(mean(X), (repetitions, 1))[..., None]
    return X, draw(means, np.random.default_rng(seed))


def link_of(low, high, power=2.0, discrete=False):
    fields = (torch.tensor([[value]], dtype=torch.float64) for value in (low, high, power))
    return RangeLink(*fields, torch.tensor([[discrete]]), torch.tensor([[1.0 * discrete]]))


@given(
    st.sampled_from([(2, np.inf), (-np.inf, -3), (-1, 4), (-np.inf, np.inf)]), st.floats(-12, 12)
)
def test_a_link_inverts_and_has_the_derivatives_of_its_inverse(ends, value):
    link = link_of(*ends)
    point = torch.tensor([[value]], dtype=torch.float64, requires_grad=True)
    mean = link.inverse(point)
    (slope,) = torch.autograd.grad(mean, point, create_graph=True)
    assert ends[0] < mean < ends[1]
    close(link(mean), value, atol=1e-8)
    close(link.slope(point), slope)
    if np.isfinite(ends).any():
        close(link.curvature(point), torch.autograd.grad(slope, point)[0] / slope, atol=1e-9)


def test_the_logarithms_squared_error_is_the_lognormal_one():
    moments = torch.tensor([1.5, 0.3], dtype=torch.float64).view(2, 1, 1)
    mean, variance = link_of(0, np.inf).moments(*moments)
    close(variance, mean**2 * (np.exp(2 * 0.3) - 2 * np.exp(0.3 / 2) + 1), 1e-6)


@pytest.mark.parametrize(
    "law", [scipy.stats.poisson(2.5), scipy.stats.nbinom(3, 0.4), scipy.stats.binom(8, 0.25)]
)
def test_a_counts_quantiles_follow_from_its_mean_and_variance(law):
    probabilities = np.linspace(0.013, 0.987, 40)[:, None]
    moments = (torch.tensor(value) for value in (law.mean(), law.var(), probabilities))
    close(discrete_quantiles(link_of(0, np.inf, 1, True), *moments), law.ppf(probabilities))


def test_a_deterministic_log_model_is_the_textbooks_model_of_the_logarithms():
    X = qmc.LatinHypercube(2, rng=0).random(15)
    model = td.Kriging(X, np.exp(latent(X)), link="log", correlation="matern32").fit()
    parameters = model.lengthscales.numpy(), float(model.process_variance)
    logs, _ = textbook(X, latent(X), NEW, "matern32", *parameters)
    close(model.predict(NEW).mean, np.exp(logs), 1e-6)
    plain = td.Kriging(X, latent(X), correlation="matern32").fit()
    close(model.log_likelihood, plain.log_likelihood - latent(X).sum(), 1e-6)


@pytest.mark.parametrize("kind", ["flags", "counts"])
def test_single_events_give_the_mode_of_the_exact_posterior(kind):
    X, y = runs(kind, 40, 1)
    fixed = {"correlation": "matern32", "lengthscales": 0.6, "process_variance": 3.0}
    model = td.StochasticKriging(X, y, link=LINKS[kind], nugget=1e-12, **fixed).fit()
    root = np.linalg.cholesky(3 * correlation("matern32", X, X, 0.6))
    cumulant, mean = {"flags": (lambda f: np.logaddexp(0, f), expit)}.get(kind, (np.exp, np.exp))

    def minus_log_posterior(z):
        f = z[0] + root @ z[1:]
        slope = mean(f) - y
        value = (cumulant(f) - y * f).sum() + z[1:] @ z[1:] / 2
        return value, np.r_[slope.sum(), root.T @ slope + z[1:]]

    mode = scipy.optimize.minimize(minus_log_posterior, np.zeros(41), jac=True, tol=1e-10).x
    close(model.predict(X).mean, mean(mode[0] + root @ mode[1:]), 1e-5)


@pytest.mark.parametrize("kind", OUTPUTS)
@pytest.mark.parametrize(("points", "replications"), [(20, 8), (90, 1)])
def test_the_data_choose_the_link_and_nothing_leaves_the_range(kind, points, replications):
    model = td.StochasticKriging(*runs(kind, points, replications)).fit()
    assert model.link == model.summary().to_frame().loc["link"].item() == LINKS[kind]
    far = np.vstack([NEW, [[-0.3, -0.3], [1.3, 1.3]]])
    prediction, resampled = model.predict(far), td.bootstrap(model, 10).predict(far)
    risk = td.risk(model, SQUARE, 1024)
    values = [
        prediction.mean,
        *prediction.interval(0.99),
        *prediction.interval(0.99, future_run=True),
        *prediction.interval(0.99, textbook=True),
        *resampled.interval(0.99),
        resampled.samples,
        model.leave_one_out().mean,
        model.sample(far, 5),
        risk.samples,
        risk.quantile(0.05),
    ]
    values = np.concatenate([np.ravel(part) for part in values])
    assert values.min() >= 0
    assert values.max() <= (1 if LINKS[kind] == "logit" else 1e9)
    assert risk.probability(below=0).value == 0
    if kind in ("flags", "counts"):
        assert (risk.samples % 1 == 0).all()
    close(risk.mean().value, OUTPUTS[kind][0](NEW).mean(), 0.3)


@pytest.mark.parametrize("noise", ["exponential", "lognormal"])
def test_skewed_waits_are_predicted_without_bias_and_covered_where_they_are_large(noise):
    X, y = runs("waits", 20, 10, repetitions=30)
    if noise == "lognormal":
        y = steep(X)[:, None] * np.random.default_rng(0).lognormal(-0.72, 1.2, y.shape)
    prediction, true = td.StochasticKriging(X, y).fit().predict(NEW), steep(NEW)[:, None]
    top = true[:, 0] > np.quantile(true, 0.8)
    lower, upper = (end.numpy() for end in prediction.interval(0.9))
    assert abs(prediction.mean.mean() / true.mean() - 1) < 0.08
    assert abs(prediction.mean[:, top].mean() / true[top].mean() - 1) < 0.15
    assert 0.8 < ((lower < true) & (true < upper))[:, top].mean() < 0.98


@pytest.mark.parametrize("kind", ["flags", "counts"])
def test_events_are_predicted_better_than_without_a_link_and_covered(kind):
    (X, y), true = runs(kind, 30, 8, repetitions=20), OUTPUTS[kind][0](NEW)[:, None]
    linked, plain = (
        td.StochasticKriging(X, y, link=link).fit().predict(NEW) for link in ("auto", "identity")
    )
    errors = [(prediction.mean.numpy() - true).std() for prediction in (linked, plain)]
    lower, upper = (end.numpy() for end in linked.interval(0.9))
    assert errors[0] < 0.8 * errors[1]
    assert 0.84 < ((lower < true) & (true < upper)).mean() < 0.97


def test_a_future_wait_falls_inside_its_interval_at_the_promised_rate():
    X, y = runs("waits", 20, 10, repetitions=12)
    ends = td.StochasticKriging(X, y).fit().predict(NEW).interval(0.8, future_run=True)
    below, above = (scipy.stats.expon.cdf(end[..., 0] / torch.tensor(steep(NEW))) for end in ends)
    close((above - below).mean(), 0.8, atol=0.05)


def test_outputs_that_span_orders_of_magnitude_choose_their_link():
    X = qmc.LatinHypercube(2, rng=0).random(20)

    def outputs(X):
        columns = steep(X), -steep(X), expit(9 * X[:, 0] - 5 * X[:, 1] - 2), 3 + latent(X)
        return np.column_stack(columns)

    model = td.Kriging(X, outputs(X)).fit()
    assert model.link == ["log", "log", "logit", "identity"]
    close(model.predict(NEW).mean[:, :3], outputs(NEW)[:, :3], 1e-2)
    close(model.predict(X).mean, outputs(X), 1e-3)


@pytest.mark.parametrize("spread", [0.03, 0.2])
def test_normal_noise_that_grows_with_a_straight_mean_keeps_the_identity(spread):
    X = qmc.LatinHypercube(2, rng=0).random(20).repeat(6, 0)
    errors = np.random.default_rng(0).normal(size=(8, len(X), 1))
    y = (0.05 + X.sum(1, keepdims=True)) * (1 + spread * errors)
    assert set(np.ravel(td.StochasticKriging(X, y).fit().link)) == {"identity"}


def test_a_mean_that_runs_straight_into_zero_is_not_blown_up():
    X = qmc.LatinHypercube(2, rng=0).random(30).repeat(5, 0)
    hinge = np.maximum(X.sum(1) - 0.8, 0)[:, None]
    y = hinge * np.random.default_rng(0).normal(1, 0.05, (4, len(X), 1))
    for link in ("auto", "log"):
        errors = td.StochasticKriging(X, y, link=link).fit().predict(X).mean.numpy() - hinge
        assert abs(errors).max() < 0.15


@settings(max_examples=4)
@given(st.sampled_from(["waits", "losses"]), st.sampled_from([-1e6, -1, 1e-5, 3.7]))
def test_units_sign_and_order_do_not_matter(kind, factor):
    X, y = runs(kind)
    order = np.random.default_rng(1).permutation(len(y))
    plain = td.StochasticKriging(X, y).fit().predict(NEW)
    other = td.StochasticKriging(X[order], factor * y[order]).fit().predict(NEW)
    close(other.mean / factor, plain.mean, 2e-2)


def test_outputs_of_several_kinds_are_one_batch_and_equal_their_own_fits():
    X = runs("waits")[0]
    y = pd.DataFrame({kind: runs(kind)[1] for kind in ("waits", "flags", "counts")})
    y["exact"] = X.sum(1) - 1
    together = td.StochasticKriging(X, y).fit()
    assert together.link == ["log", "logit", "log", "identity"]
    for j, name in enumerate(y):
        alone = td.StochasticKriging(X, y[name]).fit().predict(NEW).mean
        close(together.predict(NEW).mean[:, j], alone, 0.05, 1e-3)
    close(together.subset_output([1]).predict(NEW).mean, together.predict(NEW).mean[:, 1:2])


def test_summaries_of_flags_give_the_fit_of_their_runs():
    X, y = runs("flags")
    table = y.reshape(-1, 8)
    summary = {"run_variances": table.var(1, ddof=1), "counts": 8}
    summarised = td.StochasticKriging.from_summary(X[::8], table.mean(1), **summary).fit()
    close(summarised.predict(NEW).mean, td.StochasticKriging(X, y).fit().predict(NEW).mean, 1e-3)


def test_known_bounds_become_the_links_ends_and_need_no_resamples():
    X, y = runs("shares")
    model = td.StochasticKriging(X, 100 * y, output_bounds=(0, 100)).fit()
    assert (model.link, model.acceptance_rate) == ("logit", 1)
    close(model.predict(NEW).mean, 100 * td.StochasticKriging(X, y).fit().predict(NEW).mean, 1e-3)
    for kind, bounds in [("flags", (0, 1)), ("counts", (0, None))]:
        assert td.StochasticKriging(*runs(kind), output_bounds=bounds).fit().acceptance_rate == 1


def test_a_monotone_model_with_a_link_is_monotone():
    model = td.StochasticKriging(*runs("waits"), monotone="increasing", n_resamples=60).fit()
    line = np.linspace(0.1, 0.9, 9)[:, None] * [1, 1]
    prediction = model.predict(line)
    assert model.link == "log"
    assert (prediction.mean.diff() > 0).all()
    assert (prediction.interval()[0] > 0).all()
    close(prediction.mean, steep(line), 0.35)


def test_a_flag_that_never_showed_has_an_interval_with_width():
    X = runs("flags")[0]
    lower, upper = td.StochasticKriging(X, 0 * X[:, 0], link="logit").fit().predict(NEW).interval()
    assert (lower < 1e-3).all()
    assert ((upper > 0.005) & (upper < 0.5)).all()


def test_tiny_outputs_are_no_counts_and_a_named_link_stays_with_its_output():
    X, y = runs("waits")
    upper = td.StochasticKriging(X, 1e-12 * y).fit().predict(NEW).interval(future_run=True)[1]
    assert (upper > 1e-12 * torch.tensor(steep(NEW))).all()
    nothing = pd.DataFrame(0.0, range(len(X)), ["late", "lost", "other"])
    with pytest.warns(FitWarning, match="All values of 'other' are equal"):
        model = td.StochasticKriging(X, nothing, link={"late": "logit", "lost": "log"}).fit()
    assert model.link == ["logit", "log", "identity"]


def test_the_advice_for_outputs_of_several_kinds_can_be_followed():
    X, y = runs("flags")[0], pd.DataFrame({kind: runs(kind)[1] for kind in ("flags", "counts")})
    with pytest.warns(FitWarning, match="link={'flags': 'logit', 'counts': 'log'}"):
        td.StochasticKriging(X, y, trend="linear").fit()
    td.StochasticKriging(X, y, trend="linear", link={"flags": "logit", "counts": "log"}).fit()


def test_gradients_and_their_bootstrap_are_in_the_outputs_units():
    model = td.StochasticKriging(*runs("waits", 20, 30)).fit()
    steps = 1e-3 * np.eye(2)
    differences = [model.predict(NEW + h).mean - model.predict(NEW - h).mean for h in steps]
    close(model.gradient(NEW), torch.stack(differences, -1) / 2e-3, 1e-4)
    models = td.StochasticKriging(*runs("waits", 20, 30, repetitions=12)).fit()
    true = steep(NEW[:8])[:, None, None] * [3, 2]
    for method in ("replications", "conditional"):
        lower, upper = td.bootstrap(models, 10, method=method).gradient(NEW[:8]).interval(0.9)
        assert ((lower.numpy() < true) & (true < upper.numpy())).mean() > 0.82
        assert np.median((upper - lower).numpy() / true) < 1


@pytest.mark.parametrize(
    "options",
    [{"noise": "sample"}, {"estimator": "ml"}, {"trend": "linear"}, {"lengthscales": 1.0}],
    ids=str,
)
def test_a_setting_that_rules_out_a_needed_link_warns_and_keeps_the_textbooks_model(options):
    X, y = runs("waits")
    with pytest.warns(FitWarning, match="link='log'"):
        pinned = td.StochasticKriging(X, y, **options).fit()
    plain = td.StochasticKriging(X, y, link="identity", **options).fit()
    close(pinned.predict(NEW).mean, plain.predict(NEW).mean)
    assert td.StochasticKriging(X, y, link="log", **options).fit().link == "log"


def test_a_deterministic_output_that_clearly_needs_a_link_warns_too():
    with pytest.warns(FitWarning, match="not chosen beside estimator="):
        td.Kriging(NEW, steep(NEW) ** 2, estimator="ml").fit()


@pytest.mark.parametrize(
    ("y", "link", "message"),
    [
        (latent(NEW), "log", "outputs of one sign"),
        (steep(NEW), "logit", "from 0 to 1"),
        (latent(NEW).clip(0), "log", "StochasticKriging"),
        (steep(NEW), "logg", "Did you mean 'log'"),
        (steep(NEW), {"z": "log"}, "A key of link"),
    ],
)
def test_a_link_that_cannot_be_is_refused(y, link, message):
    with pytest.raises(InputError, match=message):
        td.Kriging(NEW, y, link=link).fit()


def test_a_quantile_has_a_link_and_warns_if_the_runs_cannot_reach_it():
    X, y = runs("waits", 20, 20, repetitions=10)
    model = td.StochasticKriging(X, y, quantile=0.8).fit()
    close((model.predict(NEW).mean[..., 0].numpy() / steep(NEW)).mean(), -np.log(0.2), 0.1)
    with pytest.warns(ExtrapolationWarning, match="67 or more"):
        td.StochasticKriging(X, y, quantile=0.99)


def test_sobol_indices_are_those_of_the_mean_and_not_of_its_logarithm():
    X = qmc.LatinHypercube(2, rng=0).random(20)
    first = np.array([np.expm1(rate) / rate for rate in (3, 2)])
    ratios = np.array([np.expm1(2 * rate) / (2 * rate) for rate in (3, 2)]) / first**2
    indices = td.sobol(td.Kriging(X, steep(X)).fit(), SQUARE, 1024)
    close(indices.first_order, (ratios - 1) / (ratios.prod() - 1), atol=0.02)


def test_explore_gains_from_the_link():
    result = td.explore(lambda x: steep(np.asarray(x)) ** 2, SQUARE, 14, progress=False)
    assert result.model.link == "log"
    close(result.model.predict(NEW).mean, steep(NEW) ** 2, 0.01)


def test_points_whose_runs_all_tie_leave_the_intervals_elsewhere_in_proportion():
    """Overtime is rare after long slots, so there the dispersion looks thousands of times less."""
    rng = np.random.default_rng(1018)
    X = (10 + 50 * qmc.LatinHypercube(2, rng=1018).random(20)).repeat(10, 0)
    lengths = 20 * np.exp(0.4 * rng.normal(size=X.shape))
    wait = (lengths[:, 0] - X[:, 0]).clip(0)
    y = X.sum(1) + 2 * wait + 4 * (wait + lengths[:, 1] - X[:, 1]).clip(0)
    model = td.StochasticKriging(X, y, link="log").fit(0)
    lower, upper = model.predict(10 + 50 * rng.random((200, 2))).interval(0.9)
    assert lower.min() > y.min() / 4
    assert upper.max() < 2 * y.max()


def test_single_skewed_runs_get_their_link_even_where_the_identity_would_interpolate_them():
    X, y = runs("waits", 80, 1, repetitions=40)
    assert set(np.ravel(td.StochasticKriging(X, y).fit().link)) == {"log"}
