"""One long run: its warm-up, and the coverage of its intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import torchdase as td
from tests.support import close
from torchdase.errors import FitWarning, InputError
from torchdase.series.warm_up import mser


def waits(traffic, n, waiting, rng):
    """Lindley's recursion for M/M/1, from so many customers' work."""
    walk = np.r_[0, np.cumsum(rng.exponential(traffic, n - 1) - rng.exponential(1, n - 1))]
    return walk - np.minimum(np.minimum.accumulate(walk), -waiting * traffic)


def settling(n=4000, seed=0):
    return 5 + 20 * (np.arange(n) < 300) + np.random.default_rng(seed).normal(size=n)


@pytest.mark.filterwarnings("ignore:The run is too short")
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


@pytest.mark.parametrize("traffic", [0.95, 1.1])
def test_a_short_or_unstable_run_is_said_to_be_too_short(traffic):
    with pytest.warns(FitWarning, match="too short"):
        assert td.steady_state(waits(traffic, 2000, 0, np.random.default_rng(0))).too_short


def test_a_far_quantile_warns():
    with pytest.warns(FitWarning, match="0.9999 quantile"):
        td.steady_state(settling()).interval(quantile=0.9999)


def test_replications_in_any_form_narrow_the_interval_and_are_drawn():
    runs = [settling(seed=seed) for seed in range(9)]
    found = td.steady_state(runs)
    close(np.ptp(found.interval()), np.ptp(td.steady_state(runs[0]).interval()) / 3, rtol=0.3)
    for other in (np.array(runs), np.array(runs).T, pd.DataFrame(np.array(runs).T)):
        assert td.steady_state(other).interval() == found.interval()
    ragged = pd.DataFrame({"a": pd.Series(runs[0]), "b": pd.Series(runs[1][:3000])})
    close(td.steady_state(ragged).mean, 5, atol=0.05)
    axes = found.plot()
    assert len(axes.lines) == 11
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
