"""Long runs: their warm-up, their verdict, and the coverage of their intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import linregress, sem
from scipy.stats import t as student

import torchdase as td
from tests.support import close
from torchdase.errors import DataWarning, FitWarning, InputError
from torchdase.series.warm_up import mser


def waits(traffic, n, waiting, rng):
    """Lindley's recursion for M/M/1, from so many customers' work."""
    walk = np.r_[0, np.cumsum(rng.exponential(traffic, n - 1) - rng.exponential(1, n - 1))]
    return walk - np.minimum(np.minimum.accumulate(walk), -waiting * traffic)


def settling(n=4000, seed=0):
    return 5 + 20 * (np.arange(n) < 300) + np.random.default_rng(seed).normal(size=n)


def noise(rng, n, correlation=0.5):
    """A stationary autoregression with variance 1."""
    innovations = rng.normal(0, np.sqrt(1 - correlation**2), n + 200)
    return lfilter([1], [1, -correlation], innovations)[200:]


def decay(time_constant, n=4000):
    return np.exp(-np.arange(n) / time_constant)


def analyses(simulate, trials=200):
    rng = np.random.default_rng(0)
    return [td.steady_state(simulate(rng)) for _ in range(trials)]


def coverage(results, truth=0.0, quantile=None):
    lower, upper = np.transpose([result.interval(quantile=quantile) for result in results])
    return np.mean((lower < truth) & (truth < upper))


def share(results, *verdicts):
    return np.mean([result.verdict in verdicts for result in results])


# Among many trials, some are rightly or wrongly warned of.
ignore_verdicts = pytest.mark.filterwarnings(
    "ignore::torchdase.errors.FitWarning", "ignore::torchdase.errors.DataWarning"
)


@ignore_verdicts
@pytest.mark.parametrize("waiting", [0, 100])
@pytest.mark.parametrize(("traffic", "n"), [(0.5, 5000), (0.9, 30_000)])
def test_intervals_cover_a_queue_s_mean_and_quantile(traffic, n, waiting):
    rng, rate = np.random.default_rng(0), (1 - traffic) / traffic
    found = [td.steady_state(waits(traffic, n, waiting, rng)) for _ in range(300)]
    for quantile, true in [(None, traffic / rate), (0.9, np.log(traffic / 0.1) / rate)]:
        lower, upper = np.transpose([own.interval(0.9, quantile=quantile) for own in found])
        assert 0.855 < np.mean((lower < true) & (true < upper)) < 0.945


def test_mser_is_its_definition():
    batches = (values := settling(1000)).reshape(-1, 5).mean(1)
    errors = [batches[cut:].var() / (200 - cut) for cut in range(101)]
    assert mser(values) == (5 * np.argmin(errors), False)


def test_a_transient_is_cut_and_the_correlation_counted():
    found = td.steady_state(settling())
    assert 300 <= found.warm_up <= 650
    close([found.mean, found.quantile(0.8413)], [5, 6], atol=0.06)
    correlated = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=90_000))
    close(td.steady_state(correlated, warm_up=0).effective_size, 10_000, rtol=0.1)


@pytest.mark.parametrize(("traffic", "verdict"), [(0.95, "too short"), (1.1, "does not settle")])
def test_a_short_run_is_told_from_an_unstable_one(traffic, verdict):
    with pytest.warns(FitWarning, match=verdict):
        result = td.steady_state(waits(traffic, 2000, 0, np.random.default_rng(0)))
    assert result.too_short
    assert result.verdict == verdict
    assert ("Try" in str(result)) == (verdict == "too short")


def test_a_far_quantile_warns():
    with pytest.warns(FitWarning, match="0.9999 quantile"):
        td.steady_state(settling()).interval(quantile=0.9999)


# These seeds have a slope by chance, as one steady output in 25 does.
@pytest.mark.filterwarnings("ignore:The run is too short to tell")
def test_replications_in_any_form_narrow_the_interval_and_are_drawn():
    runs = [settling(seed=seed) for seed in range(9)]
    found = td.steady_state(runs)
    close(np.ptp(found.interval()), np.ptp(td.steady_state(runs[0]).interval()) / 3, rtol=0.3)
    for other in (np.array(runs), np.array(runs).T, pd.DataFrame(np.array(runs).T)):
        assert td.steady_state(other).interval() == found.interval()
    ragged = pd.DataFrame({"a": pd.Series(runs[0]), "b": pd.Series(runs[1][:3000])})
    close(td.steady_state(ragged).mean, 5, atol=0.05)
    axes = found.plot()
    assert len([line for line in axes.lines if line.get_label() != "drift"]) == 11
    plt.close(axes.figure)


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_units_do_not_matter(scale, shift, sign):
    values = waits(0.5, 3000, 50, np.random.default_rng(0))
    first, second = td.steady_state(values), td.steady_state(sign * scale * (values + shift))
    assert first.warm_up == second.warm_up
    close(np.sort(np.array(second.interval()) / (sign * scale) - shift), first.interval(), 1e-6)


def test_a_constant_series_and_bad_ones():
    assert td.steady_state([2.0] * 50).interval() == (2, 2)
    for series, message in [([1, 2], "20 or more"), ([*range(30), np.nan], "no number at 30")]:
        with pytest.raises(InputError, match=message):
            td.steady_state(series)


STARTS = {
    "outlier": 5 * decay(150) - 1000 * (np.arange(4000) == 0),
    "overshoot": 8 * decay(200) - 18 * decay(30),
    "oscillation": 10 * decay(150) * np.cos(np.arange(4000) / 30),
    "faint": 0.8 * decay(300),
}


@ignore_verdicts
@pytest.mark.parametrize("start", STARTS)
def test_a_start_of_any_shape_leaves_the_interval_right_and_narrow(start):
    results = analyses(lambda rng: STARTS[start] + noise(rng, 4000, 0), 400)
    assert 0.83 < coverage(results) < 0.96
    # From the whole of a steady run, the width would be 0.053.
    assert np.median([np.ptp(result.interval()) for result in results]) < 0.07


@ignore_verdicts
def test_a_small_drift_is_found_as_often_as_by_a_slope_test_on_ten_batches():
    rng = np.random.default_rng(0)
    runs = [noise(rng, 2000, 0) + np.linspace(0, 0.25, 2000) for _ in range(300)]
    tests = [linregress(range(10), run.reshape(10, -1).mean(1)) for run in runs]
    flagged = [td.steady_state(run).too_short for run in runs]
    # The difference between the two shares has a standard error of about 0.02.
    assert np.mean(flagged) > np.mean([test.pvalue < 0.05 for test in tests]) - 0.04 > 0.7


@ignore_verdicts
@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: noise(rng, 4000) - np.linspace(0, 1, 4000),
        lambda rng: noise(rng, 4000) + np.linspace(0, 10, 4000) + 100 * decay(30),
        lambda rng: waits(1.1, 10_000, 0, rng),
    ],
    ids=["a drift", "a drift after a transient", "an unstable queue"],
)
def test_what_does_not_settle_is_said_not_to(simulate):
    assert share(analyses(simulate, 100), "does not settle") >= 0.88


@ignore_verdicts
@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: noise(rng, 4000, 0.8),
        lambda rng: waits(0.5, 2000, 0, rng),
        lambda rng: waits(0.9, 5000, 0, rng),
        lambda rng: [noise(rng, n) for n in (1000, 800, 800, 800, 300)],
    ],
    ids=["autoregression", "a light queue", "a heavy queue", "unequal replications"],
)
def test_a_steady_output_seldom_raises_an_alarm(simulate):
    results = analyses(simulate, 300)
    assert share(results, "does not settle", "replications disagree") < 0.025
    assert share(results, "does not settle", "may drift") < 0.07


def test_a_slow_transient_needs_a_longer_run_and_a_given_warm_up_hides_no_drift():
    values = noise(np.random.default_rng(0), 4000)
    with pytest.warns(FitWarning, match="levelling off.*Try 20,000"):
        assert td.steady_state(values + 10 * decay(1200)).verdict == "too short"
    with pytest.warns(FitWarning, match="does not settle: it falls by"):
        assert td.steady_state(values - np.linspace(0, 1, 4000), warm_up=10).warm_up == 10


@pytest.mark.parametrize("warm_up", [None, 1000])
def test_a_replication_that_ends_within_the_warm_up_is_left_out(warm_up):
    rng = np.random.default_rng(0)
    runs = [noise(rng, n) + 6 * decay(200, n) for n in (4000, 150, 4000)]
    with pytest.warns(DataWarning, match="left out: 1 "):
        result = td.steady_state(runs, warm_up=warm_up)
    assert result.warm_up > 600
    close(result.mean, np.mean([run[result.warm_up :] for run in runs[::2]]))
    assert "left out" in str(result)


@ignore_verdicts
@pytest.mark.parametrize("lengths", [[1000] * 5, [2000, 1500, 1000, 500, 500]])
def test_intervals_allow_for_replications_at_different_levels(lengths):
    results = analyses(lambda rng: [rng.normal(0, 0.3) + noise(rng, n) for n in lengths])
    assert 0.83 < coverage(results) < 0.96
    assert 0.83 < coverage(results, quantile=0.5) < 0.96
    assert share(results, "replications disagree") > 0.8


def test_replications_that_disagree_get_student_s_interval_from_their_means():
    values = noise(np.random.default_rng(0), 2000)
    levels = [-1, 0, 1]
    with pytest.warns(FitWarning, match="disagree"):
        result = td.steady_state([values + level for level in levels], warm_up=0)
    close(result.interval(), student.interval(0.9, 2, values.mean(), sem(levels)))


@ignore_verdicts
@given(
    seed=st.integers(0, 1000),
    drift=st.sampled_from([0, 0.3, 3]),
    scale=st.floats(1e-6, 1e6),
    shift=st.floats(-1e3, 1e3),
    sign=st.sampled_from([-1, 1]),
)
def test_no_verdict_depends_on_units_or_the_order_of_replications(seed, drift, scale, shift, sign):
    rng = np.random.default_rng(seed)
    signal = STARTS["overshoot"] + np.linspace(0, drift, 4000)
    lengths = rng.integers(20, 4000, 3)
    runs = [signal[:n] + rng.normal(0, 0.1) + noise(rng, n) for n in lengths]
    first = td.steady_state(runs)
    second = td.steady_state([sign * scale * (run + shift) for run in runs])
    close(np.sort(np.array(second.interval()) / (sign * scale) - shift), first.interval(), 1e-6)
    for other in (second, td.steady_state(runs[::-1])):
        assert (other.verdict, other.warm_up) == (first.verdict, first.warm_up)


def test_constant_replications_and_a_rare_event_have_no_transient():
    assert td.steady_state([[0.1] * 50, [0.1] * 77, [0.1] * 30]).warm_up == 0
    with pytest.warns(FitWarning, match="disagree"):
        assert td.steady_state([[0.1] * 50, [0.3] * 77, [0.7] * 30]).warm_up == 0
    assert td.steady_state(1.0 * (np.arange(1000) == 100)).mean > 0


def test_the_printout_the_json_and_the_picture_give_one_verdict(cli):
    values = waits(1.2, 2000, 0, np.random.default_rng(0))
    pd.DataFrame({"wait": values}).to_csv("waits.csv", index=False)
    with pytest.warns(FitWarning, match="does not settle") as warned:
        result = td.steady_state(values)
    record = cli("steady-state waits.csv --json")
    assert (record["verdict"], record["notes"]) == (result.verdict, [str(warned[0].message)])
    heading = str(result).partition("90% interval")[0]
    assert result.verdict in heading
    assert cli("steady-state waits.csv").startswith(heading)
    axes = result.plot(level=0.95)
    assert result.verdict in axes.get_title()
    assert {"drift", "mean, with 95% interval"} <= set(axes.get_legend_handles_labels()[1])
    plt.close(axes.figure)
