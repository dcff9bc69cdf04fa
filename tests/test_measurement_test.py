import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from statsmodels.stats.weightstats import ttost_ind

from tests.support import close
from torchdase.errors import DataWarning, InputError
from torchdase.validation import measurement_test

RNG = np.random.default_rng(0)
SIMULATED, MEASURED = RNG.normal(10.3, 1, 30), RNG.normal(10, 2, 12)


def rate(draw, field="rejected", trials=500, **options):
    rng = np.random.default_rng(1)
    return np.mean([getattr(measurement_test(*draw(rng), **options), field) for _ in range(trials)])


def test_independent_runs_get_welchs_test_and_two_one_sided_tests():
    result = measurement_test(SIMULATED, MEASURED, textbook=True)
    expected = scipy.stats.ttest_ind(SIMULATED, MEASURED, equal_var=False)
    close([result.statistic, result.p_value], [expected.statistic, expected.pvalue])
    close([result.lower, result.upper], expected.confidence_interval(0.8))
    assert (result.equivalent, result.verdict) == (None, "undecided")
    for tolerance in np.linspace(0.2, 3, 15):
        shown = ttost_ind(SIMULATED, MEASURED, -tolerance, tolerance, "unequal")[0] < 0.1
        assert measurement_test(SIMULATED, MEASURED, tolerance=tolerance).equivalent == shown


def test_pairs_get_the_f_test_of_the_regression_of_differences_on_sums():
    runs = MEASURED + SIMULATED[:12] - 10
    fitted = sm.OLS(runs - MEASURED, sm.add_constant(runs + MEASURED)).fit().f_test(np.eye(2))
    result = measurement_test(runs, MEASURED, paired=True, textbook=True)
    close([result.statistic, result.p_value], [fitted.fvalue, fitted.pvalue])


def skewed_pairs(rng, factor=1):
    inputs = rng.lognormal(0, 0.7, 25)
    return inputs * rng.lognormal(0, 0.4, 25) * factor, inputs * rng.lognormal(0, 0.4, 25)


@pytest.mark.parametrize(
    ("draw", "paired"),
    [
        (lambda rng: (rng.normal(0, 1, 40), rng.normal(0, 4, 6)), False),
        (lambda rng: (rng.lognormal(0, 1, 60), rng.lognormal(0, 1, 8)), False),
        (lambda rng: (rng.normal(size=20), rng.normal()), False),
        (skewed_pairs, True),
    ],
)
def test_a_right_simulator_is_rejected_no_more_often_than_alpha(draw, paired):
    assert 0.04 < rate(draw, paired=paired) < 0.125


def test_the_textbooks_f_rejects_skewed_pairs_too_often_and_both_find_a_wrong_simulator():
    assert rate(skewed_pairs, paired=True, textbook=True, trials=200) > 0.2
    assert rate(lambda rng: skewed_pairs(rng, 1.7), paired=True, trials=50) > 0.85


def test_a_simulator_that_is_off_by_the_tolerance_is_seldom_called_equivalent():
    def draw(rng, shift=1):
        return rng.normal(shift, 1, 30), rng.normal(0, 1, 20)

    assert 0.06 < rate(draw, "equivalent", tolerance=1, textbook=True) < 0.135
    assert rate(lambda rng: draw(rng, 0), "equivalent", 50, tolerance=1) > 0.85


def test_outputs_go_by_name_with_gaps_and_their_own_tolerances():
    simulated = pd.DataFrame({"run": 1, "wait": SIMULATED, "cost": 2 * SIMULATED, "same": 3.0})
    measured = {"wait": [*MEASURED, np.nan], "cost": MEASURED, "same": [3, 3]}
    with pytest.warns(DataWarning, match="1 rows of 'wait'"):
        result = measurement_test(
            simulated, measured, tolerance={"wait": "30%", "cost": 1, "same": 1}
        )
    assert result.verdict.tolist() == ["equivalent", "different", "equivalent"]
    assert result.to_frame().index.tolist() == ["wait", "cost", "same"]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1, 2), {}, "two or more"),
        ((SIMULATED, MEASURED), {"paired": True}, "as many"),
        (({"a": SIMULATED}, {"b": MEASURED}), {}, "do not share 'b'"),
        (({"a": SIMULATED}, MEASURED), {}, "both name"),
        ((SIMULATED, MEASURED), {"tolerance": -1}, "positive"),
        ((SIMULATED, MEASURED), {"alpha": 0.9}, "below 0.5"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        measurement_test(*arguments, **options)
