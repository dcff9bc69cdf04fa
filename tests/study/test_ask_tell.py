import sys
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.errors import InputError, NotFittedError, SimulatorError, StudyWarning

SPACE = {"a": (0, 1), "b": td.Integer(1, 9)}


def f(x):
    return (x["a"] - 0.3) ** 2 + x["b"]


@given(st.permutations(range(6)), st.integers(0, 6))
def test_results_can_come_in_any_order_and_in_parts(order, cut):
    study = td.Study(SPACE)
    runs = study.ask(6)
    told = runs.assign(y=f(runs)).iloc[order]
    study.tell(told[:cut])
    assert sorted(study.pending.index) == sorted(order[cut:])
    study.tell(told["y"][cut:].to_dict())
    close(study.history["y"], f(runs))
    assert study.result().value == f(runs).min()


def test_ask_and_tell_makes_the_runs_of_minimize():
    study = td.Study(SPACE, method=td.EGO(2))
    for _ in range(5):
        runs = study.ask()
        study.tell(runs.assign(y=[f(row) for row in runs.to_dict("records")]))
    pd.testing.assert_frame_equal(
        study.history, td.minimize(f, SPACE, 10, method=td.EGO(2)).history
    )


def test_a_wrong_tell_is_refused_whole():
    study = td.Study(SPACE, objective="cost")
    runs = study.ask(4).assign(cost=[1.0, 2, 3, 4])
    study.tell(runs[:1])
    study.tell(runs[:1])
    for results, message in [
        (runs.set_axis([0, 1, 2, 77]), "no run with id 77"),
        (runs.assign(cost=9.0), "Run 0 already has the result"),
        (runs[2:].reset_index(drop=True), "Keep the index"),
        (runs.iloc[[1, 1]], "listed twice"),
        (runs.drop(columns="cost"), "no column of outputs"),
        (runs.rename(columns={"cost": "price"})[1:].assign(time=1), "lack 'cost'"),
        (runs.assign(cost="high"), "must be a number"),
        ([1, 2, 3], "tell takes"),
    ]:
        with pytest.raises(InputError, match=message):
            study.tell(results)
    assert study.pending.index.tolist() == [1, 2, 3]


def test_nan_is_a_failure_and_a_cancelled_run_is_none():
    study = td.Study(SPACE)
    runs = study.ask(3)
    study.tell(runs[:1].assign(y=np.nan))
    study.cancel([1])
    assert study.history["status"].to_dict() == {0: "failed", 2: "pending"}
    with pytest.raises(NotFittedError):
        study.result()
    study.tell({0: 4.0, 1: 5.0})
    assert study.history["status"].tolist() == ["ok", "ok", "pending"]


def test_added_runs_replace_the_initial_design_and_cost_no_budget():
    earlier = td.evaluate(f, td.designs.latin_hypercube(SPACE, 10))
    outside = pd.DataFrame({"a": [0.3], "b": [0], "y": [0.0]})
    study = td.Study(SPACE)
    for table in (earlier, earlier, outside):
        study.add(table)
    result = study.run(f, 3)
    assert result.history["purpose"].value_counts().to_dict() == {"added": 11, "search": 3}
    assert result.x == {"a": pytest.approx(0.3, abs=0.1), "b": 1}


@pytest.mark.parametrize("crn", [False, None])
def test_each_run_has_its_recorded_stream(crn):
    study = td.Study(SPACE, method=td.EGO(4), seed=3, crn=crn)
    history = study.run(lambda x, rng: f(x) + rng.random(), 20).history
    assert history["stream"].is_unique == (crn is False)
    close(history["y"] - f(history), [study.rng(run).random() for run in history.index])
    assert study.seeds(history).nunique() == history["stream"].nunique()


@pytest.mark.parametrize("crn", [False, True])
def test_the_history_tells_the_bootstrap_about_common_random_numbers(crn):
    design = td.designs.latin_hypercube(SPACE, 8)
    history = td.evaluate(lambda x, rng: f(x) + rng.random(), design, replications=5, crn=crn)
    assert (history["y"] - f(history)).round(9).nunique() == (5 if crn else 40)
    assert history["replication"].tolist() == list(range(5)) * 8
    model = td.StochasticKriging(history[["a", "b"]], history["y"], streams=history["stream"])
    assert td.bootstrap(model.fit(), 5).crn == crn
    study = td.Study(SPACE)
    study.add(history)
    assert td.bootstrap(study.result().model, 5).crn == crn


def test_evaluate_takes_tables_and_arrays_and_keeps_all_outputs():
    table = pd.DataFrame({"n": [1, 2], "rule": ["a b", "=1"], "on": [True, False], "same": "x"})
    history = td.evaluate(
        lambda x: {"y": x["n"] * 2, "n": 5, "seen": repr(x), "status": "fine"}, table
    )
    assert history["seen"][1] == "{'n': 2, 'rule': '=1', 'on': False, 'same': 'x'}"
    assert history[["y", "n_output", "status_output", "status"]].iloc[0].tolist() == [
        2,
        5,
        "fine",
        "ok",
    ]
    history = td.evaluate(lambda x: 2 * x, np.array([[1.0, 2.0]]))
    assert history[["x1", "x2", "y1", "y2"]].iloc[0].tolist() == [1, 2, 2, 4]


def test_evaluate_draws_the_uncertain_inputs_that_the_design_lacks():
    space = {"a": (0, 1), "e": td.Uncertain(scipy.stats.norm())}
    history = td.evaluate(lambda x: x["e"], {"a": [0.1, 0.9]}, 50, space=space, crn=True)
    close(history["y"][:50], history["y"][50:])
    assert 0.7 < history["y"].std() < 1.3


def test_a_vectorized_simulator_gets_whole_batches():
    seen = []

    @td.vectorized
    def batched(X):
        seen.append((tuple(X.shape), X.dtype))
        return {"y": (X[:, 0] - 0.3) ** 2 + X[:, 1]}

    result = td.minimize(batched, SPACE, 12, method=td.EGO(6))
    assert seen == [((6, 2), torch.float64)] * 2
    close(result.history["y"], f(result.history))


def test_a_vectorized_simulator_can_have_each_runs_own_stream():
    design = np.zeros((3, 1))
    batched = td.vectorized(lambda X, rngs: [rng.random() for rng in rngs], max_batch=4)
    pd.testing.assert_frame_equal(
        td.evaluate(batched, design, 2), td.evaluate(lambda x, rng: rng.random(), design, 2)
    )
    with pytest.raises(InputError, match="rngs"):
        td.evaluate(td.vectorized(lambda X, rng: X), design, crn=True)
    with pytest.raises(SimulatorError, match="a row for each"):
        td.evaluate(td.vectorized(lambda X: X.sum()), design)


def test_failures_keep_their_reason_and_can_be_retried():
    attempts = []

    def flaky(x, rng):
        attempts.append((x[0], rng.random()))
        if x[0] == 1 and len(attempts) < 4:
            raise OSError("no licence")
        return None if x[0] == 2 else x[0]

    history = td.evaluate(flaky, [[0], [1], [2]], retries=1)
    assert history["status"].tolist() == ["ok", "failed", "failed", "ok", "failed"]
    assert history["failure"][1] == "OSError: no licence"
    assert "returned None" in history["failure"][2]
    assert attempts[3:] == attempts[1:3]


def test_a_simulator_that_always_fails_stops_the_study_early(tmp_path):
    with pytest.raises(SimulatorError, match=r"(?s)All 3 runs failed.*KeyError: 'c'") as caught:
        td.minimize(lambda x: x["c"], SPACE, 100, storage=tmp_path / "study.db")
    assert len(caught.value.history) == 3
    mended = td.minimize(f, SPACE, 14, storage=tmp_path / "study.db")
    assert mended.history["status"].tolist() == ["ok"] * 14


def test_ctrl_c_returns_the_runs_and_says_how_to_resume(tmp_path):
    calls = []

    def impatient(x):
        calls.append(x)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return f(x)

    with pytest.warns(StudyWarning, match="same call again"):
        result = td.minimize(impatient, SPACE, 9, storage=tmp_path / "study.db")
    assert (len(result.history), result.stop_reason) == (4, "interrupted")
    resumed = td.minimize(impatient, SPACE, 9, storage=tmp_path / "study.db")
    pd.testing.assert_frame_equal(resumed.history, td.minimize(f, SPACE, 9).history)


def test_progress_shows_only_on_a_terminal_and_can_be_switched_off(capsys, monkeypatch):
    td.minimize(f, SPACE, 3)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    td.minimize(f, SPACE, 3, progress=False)
    assert capsys.readouterr() == ("", "")
    td.minimize(f, SPACE, 3)
    assert "3/3" in capsys.readouterr().err


def test_progress_shows_in_a_notebook(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    td.minimize(f, SPACE, 3)
    assert "3/3" in capsys.readouterr().err
