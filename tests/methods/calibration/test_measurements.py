"""Reading measurements, and the runs that are compared with them."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from tests.methods.calibration.support import DECAY, TIMES, decay
from tests.support import close
from torchdase.errors import DataWarning, InputError, NotFittedError
from torchdase.methods.calibration.measurements import Measurements
from torchdase.methods.calibration.values import Values

SPACE, CURVE = td.Space(DECAY), 4 * np.exp(-0.7 * TIMES)


def compared(measured, outputs, error=None, time=None, space=SPACE, experiment=0):
    values = Values.of(Measurements.read(measured, error, time, space), outputs)
    return values, values.slots_of_run(outputs, experiment)[values.slot]


@pytest.mark.parametrize(
    "measured",
    [
        [1, np.nan, 3],
        {"flow": torch.tensor([1, np.nan, 3])},
        {"flow": [1, None, 3], "Time": [0, 1, 2]},
        {"flow": pd.Series([1, 3], [0.0, 2.0])},
        pd.DataFrame({"flow": [3, 1]}, pd.Index([2, 0], name="time")),
        pd.DataFrame({"flow": [1, 3], "time": pd.to_datetime(["2020-02-28", "2020-03-01"])}),
        pd.DataFrame({"flow": pd.array([1, None, 3], "Int64")}),
    ],
)
def test_a_curve_with_a_gap_is_the_same_in_any_form(measured):
    values, simulated = compared(measured, {"time": [0.0, 1.0, 2.0], "flow": [10.0, 20.0, 30.0]})
    assert (values.measured.tolist(), simulated.tolist()) == ([1, 3], [10, 30])


@given(st.integers(0, 10**6))
def test_the_order_of_rows_does_not_matter_and_repeats_are_weighted_by_their_errors(seed):
    rng = np.random.default_rng(seed)
    columns = {"size": rng.integers(1, 4, 12), "day": rng.integers(3, size=12)}
    table = pd.DataFrame(columns | {"flow": rng.normal(size=12), "sd": rng.uniform(1, 3, 12)})
    outputs = {"day": [0.0, 2.0], "flow": [0.0, 4.0]}
    values, simulated = compared(table.sample(frac=1, random_state=rng), outputs, "sd", "day")
    totals = table.eval("w = sd ** -2\nwy = w * flow").groupby(["size", "day"]).sum()
    close(values.measured, totals["wy"] / totals["w"])
    close(values.error, totals["w"] ** -0.5)
    close(simulated, 2 * totals.index.get_level_values("day").to_numpy())


def test_a_relative_error_follows_the_simulated_value_only_as_far_as_that_is_plausible():
    values, _ = compared([100.0, -100.0], {"y": [1.0, 1.0]}, "10%")
    close(values.given_errors(np.array([110, 0.0])), [11, 10 / 1.3])


def test_a_column_of_labels_is_left_out_with_a_warning():
    with pytest.warns(DataWarning, match="'remark'"):
        td.Study(DECAY, method=td.Calibration({"flow": CURVE, "remark": ["fine"] * 21}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": {"flow": [1, "n.d.", 3]}}, "'n.d.' in row 1"),
        ({"measured": {"flow": [1, np.inf]}}, "inf in row 1"),
        ({"measured": {}}, "must have an output"),
        ({"measured": {"flow": CURVE, "time": [1, 2]}}, "21 values, but there are 2"),
        ({"measured": {"flow": 3.0}, "error": None}, "too few measurements"),
        ({"measured": {"flow": [0, 1]}, "error": "5%"}, "has a zero"),
        ({"measured": {"flow": 1, "size": 2, "rate": 1}}, "none is left"),
        ({"error": -1}, "must be positive"),
        ({"error": "five"}, "a percentage"),
        ({"error": {"flows": 1}}, "Did you mean 'flow'"),
        ({"time": "day"}, "time must be one of"),
        ({"measured_runs": 3}, "for a random simulator"),
        ({"measured": {"flow": 3.0}, "autocorrelated": True}, "has none"),
        ({"start": {"size": 9, "rate": 1}}, "inside the space"),
        ({"errors": 1}, "Did you mean 'error'"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises(InputError, match=message):
        td.calibrate(pytest.fail, DECAY, 8, **{"measured": {"flow": CURVE}, "error": 0.1} | options)


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        ({"level": CURVE, "flow": CURVE}, "measured has 'level'"),
        ({"flow": CURVE[:5]}, "5 values of 'flow', and the simulator gives 21"),
        (
            {"flow": CURVE, "time": TIMES + 1},
            "at time 5.25, but the simulator's times go from 0 to 5",
        ),
    ],
)
def test_outputs_that_do_not_match_are_named_and_their_runs_are_kept(measured, message):
    with pytest.raises(InputError, match=message) as error:
        td.calibrate(lambda x: decay(x) | {"time": TIMES}, DECAY, 8, measured=measured, error=0.1)
    assert 0 < len(error.value.history) <= 4


def test_options_without_a_meaning_are_refused():
    method = td.Calibration(CURVE, 0.1)
    with pytest.raises(InputError, match="leave out objective"):
        td.Study(DECAY, method=method, objective="flow")
    with pytest.raises(InputError, match="Leave out crn"):
        td.Study(DECAY, method=method, crn=True).ask()
    with pytest.raises(InputError, match="Joint scenarios"):
        td.Study(td.Uncertain.jointly(pd.DataFrame({"a": [1, 2], "b": [3, 5]})), method=method)
    with pytest.raises(InputError, match=r"td\.Uncertain\.fitted"):
        td.Study([td.Uncertain(norm.ppf(np.linspace(0.01, 0.99, 500)))], method=method)
    with pytest.raises(NotFittedError, match="needs 3 successful runs"):
        td.calibrate(decay, DECAY, 2, measured=CURVE, error=0.1)


def test_a_temperature_is_no_time_and_a_number_may_stand_beside_curves():
    outputs = {"T": [5.0, 6.0], "peak": 7.0}
    for peak in (9, [9, np.nan]):
        values, simulated = compared({"time": [0, 1], "T": [300, 310], "peak": peak}, outputs)
        assert (values.measured.tolist(), simulated.tolist()) == ([300, 310, 9], [5, 6, 7])
    with pytest.raises(InputError, match="Did you mean 'time'"):
        compared(pd.DataFrame({"time": [0, 1], "T": [300, 310]}), outputs, time="tine")


def test_dated_curves_share_their_first_day():
    days = pd.date_range("2020-03-01", periods=4, name="day")
    measured = {"cases": pd.Series(1.0, days[:2]), "deaths": pd.Series(1.0, days[2:])}
    outputs = {"day": [0.0, 3.0], "cases": [0.0, 3.0], "deaths": [0.0, 30.0]}
    close(compared(measured, outputs)[1], [0, 1, 20, 30])
