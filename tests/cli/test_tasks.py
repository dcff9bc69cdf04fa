"""Every kind of task in a study file, against answers that are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from tests.support import close, python
from torchdase.cli.study_file.inequalities import read_constraints
from torchdase.errors import InputError

MODEL = """
def plane(x): return 3 * x["a"] + 4 * x["b"]
def pair(x): return {"f": x["a"] + x["b"], "g": x["a"] - x["b"]}
def world(x): return {"y": (x["a"] - 1) ** 2 + x["a"] * x["e"], "stress": 10 * x["a"] + x["e"]}
def queue(x, rng): return (x["n"] - 3) ** 2 + (x["rule"] == "lifo") + rng.normal(0, 0.3)
"""
SQUARE = "a = [0, 1]\nb = [0, 1]"
WORLD = 'a = [0, 2]\ne = { distribution = "norm", parameters = { scale = 0.5 } }'
QUEUE = 'n = { low = 1, high = 4, integer = true }\nrule = { levels = ["fifo", "lifo"] }'


def write(function, inputs, task, budget=None):
    Path("m.py").write_text(MODEL)
    top = f"budget = {budget}\n" if budget else ""
    simulator = f'[simulator]\nfunction = "m.py:{function}"'
    Path("s.toml").write_text(f"{top}[inputs]\n{inputs}\n{simulator}\n[task]\n{task}\n", "utf-8")


@pytest.fixture
def run(cli):
    """Gives the record, and keeps the report's text as `run.page`."""

    def running(*arguments, report=True):
        write(*arguments)
        record = cli("run s.toml --json")
        Path(".s.db.answers.json").unlink()
        if report:
            assert cli("status s.toml --json") == record
            cli("report s.toml")
            running.page = Path("s.html").read_text("utf-8")
        return record

    return running


def test_a_robust_task_with_a_chance_constraint_and_a_start(run, cli):
    task = 'kind = "robust"\ngoal = "min_mean"\nstart = { a = 0.2 }\nbatch_size = 4\n'
    found = run(
        "world", WORLD, task + "chances = { stress = { high = 8, probability = 0.95 } }", 16
    )
    a = (8 - 0.5 * norm.ppf(0.95)) / 10
    close([found["x"]["a"], found["mean"], found["std"]], [a, (a - 1) ** 2, a / 2], atol=0.005)
    close(found["improvement"]["value"], 0.64 - (a - 1) ** 2, atol=0.005)
    close(found["chances"]["stress"], 0.95, atol=0.003)
    assert "stress must be at most 8 in 95% of cases" in run.page
    assert "for each limit on its spread" in run.page
    close(cli("robust s.toml --json")["x"]["a"], a, atol=0.005)
    close(cli("robust s.toml --max-std 0.25 --report r.html --json")["x"]["a"], 0.5, atol=0.005)
    assert "standard deviation of y must be at most 0.25" in Path("r.html").read_text()
    close(
        cli("robust s.db --output y --chance 'stress<=5@0.5' --goal min_mean --json")["x"]["a"],
        0.5,
        atol=0.005,
    )


@pytest.mark.parametrize(
    ("goal", "a", "words"),
    [
        ('"max_mean"\nmax_std = 0.2', 0, "highest average y"),
        ('"min_variance"\ntarget = 0.25', 0.5, "vary least"),
        ('"squared_loss"\ntarget = 1', 0, "closest to 1"),
        ('"quantile"\nprobability = 0.9', 1 - norm.ppf(0.9) / 4, "90% of cases"),
        ('"cvar"\nprobability = 0.9', 1 - norm.pdf(norm.ppf(0.9)) / 0.4, "worst 10%"),
        ('"weighted_metric"\nweight = 0', 1, "balances"),
        ('"signal_to_noise"\nratio = "smaller"', 0.582, "signal-to-noise"),
        ('"worst_case"\nmaximize = true', 0, "in the worst case"),
    ],
)
def test_every_robust_goal(run, cli, goal, a, words):
    task = f'kind = "robust"\noutput = "y"\ninitial_points = 16\ngoal = {goal}'
    close(run("world", WORLD, task, 16, report=False)["x"]["a"], a, atol=0.03)
    cli("robust s.toml --report r.html")
    assert words in Path("r.html").read_text()


def test_tolerances_as_a_share_a_number_or_a_distribution(run):
    errors = '{ a = "10%", b = { distribution = "norm", parameters = { scale = 0.01 } } }'
    task = f'kind = "robust"\ngoal = "min_variance"\ntarget = 5\ntolerances = {errors}'
    found = run(
        "plane", "a = [0.2, 1.5]\nb = [0, 0.5]", task + "\ninitial_points = 10", 10, report=False
    )
    close([found["x"]["a"], found["std"]], [1, np.hypot(0.3 / 3**0.5, 0.04)], rtol=0.01)


def test_input_constraints_and_a_start(run):
    task = 'kind = "maximize"\nstart = { a = 0.1, b = 0.1 }\n'
    found = run("plane", SQUARE, task + 'input_constraints = ["a^2 + b^2 <= 1", "b <= 2 * a"]', 16)
    close([*found["x"].values(), found["improvement"]["value"]], [0.6, 0.8, 4.3], atol=0.02)
    assert "a^2 + b^2 &lt;= 1" in run.page
    assert "on today&#39;s setting" in run.page


def test_several_objectives_with_their_own_directions(run):
    found = run("pair", SQUARE, 'kind = "minimize"\noutput = ["f", "g"]\nmaximize = ["g"]', 16)
    assert len(found["x"]) > 4
    assert np.median([own["b"] for own in found["x"]]) < 0.01
    assert "the lowest f and the highest g" in run.page


@pytest.mark.parametrize(
    ("among", "best"),
    [
        ("", {"n": 3, "rule": "fifo"}),
        ('input_constraints = ["n <= 2"]', {"n": 2, "rule": "fifo"}),
        (
            'alternatives = [{ n = 1, rule = "fifo" }, { n = 4, rule = "lifo" }]',
            {"n": 4, "rule": "lifo"},
        ),
        ('table = "list.csv"\nmaximize = true', {"n": 1, "rule": "lifo"}),
    ],
)
def test_selecting_the_best(run, among, best):
    Path("list.csv").write_text("N;Rule\n1;lifo\n2;fifo\n")
    found = run("queue", QUEUE, f'kind = "select_best"\nindifference = 0.5\n{among}')
    assert found["contenders"] == [found["x"]] == [best]
    assert "chosen" in run.page


def test_morris_sobol_risk_and_explore(run):
    def of(task, budget=None):
        Path("s.db").unlink(missing_ok=True)
        return run("plane", SQUARE, f"kind = {task}", budget)

    assert of('"morris"\ntrajectories = 4')["effects"] == pytest.approx({"a": 3, "b": 4})
    assert "2 of the 2 inputs matter" in run.page
    close(list(of('"sobol"\nsamples = 128')["total"].values()), [0.36, 0.64], atol=0.03)
    assert "y depends most on b" in run.page
    chance = of('"risk"\nsamples = 300\nabove = 5')["probability"]
    assert chance["lower"] < 1 / 6 < chance["upper"]
    assert "How likely is y to be above 5?" in run.page
    assert of('"explore"\nbatch_size = 2', 10)["error"] < 0.01
    assert "Which inputs drive y" in run.page


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ('"robust"\ngoal = "min_meen"', "Did you mean 'min_mean'"),
        ('"robust"\ngoal = "squared_loss"', "needs target"),
        ('"robust"\nweight = 0.5', "no meaning for the goal 'min_mean'"),
        ('"robust"\nchances = { y = { hi = 1 } }', "Did you mean 'high'"),
        ('"robust"\ntolerances = { a = "much" }', "'5%'"),
        ('"robust"', "Uncertain inputs or tolerances"),
        ('"select_best"\nindifference = 1', "task.alternatives"),
        ('"select_best"\nalternatives = [{ a = 0, b = 0 }, { a = 1, b = 1 }]\nsigns = {}', "signs"),
        ('"sobol"\nstart = { a = 1 }', "no meaning for 'sobol'"),
        ('"screen"', "threshold"),
        ('"minimize"\nmaximize = true', "lists the outputs"),
        ('"minimize"\ninput_constraints = ["a + bb <= 1"]', "Did you mean 'b'"),
        ('"minimize"\ninput_constraints = ["a * b = 1"]', "must be linear"),
        ('"minimize"\ninput_constraints = ["a + b"]', "must compare"),
        ('"minimize"\ninput_constraints = ["open(1) < a"]', "a function must be"),
        ('"minimize"\ninput_constraints = ["a.real < 1"]', "may only have"),
    ],
)
def test_a_mistake_in_a_task_is_named_before_any_run(cli, task, message):
    write("plane", SQUARE, f"kind = {task}", 5)
    assert message in cli("run s.toml", fails=True)
    assert not Path("s.db").exists()


@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4), st.floats(0, 1), st.floats(0, 1))
def test_a_linear_inequality_is_recognised_and_means_what_it_says(numbers, a, b):
    (p, q, r, s), space = numbers, td.Space({"a b": (0, 1), "lambda": (0, 1)})
    (own,) = read_constraints(
        f"{p} * ({{a b}} - {q}) / 2 + 10 * lambda ≥ -({r}) * lambda + {s}", space
    )
    total = own.coefficients.get("a b", 0) * a + own.coefficients["lambda"] * b
    close(total - own.low, p * (a - q) / 2 + 10 * b + r * b - s, atol=1e-12)
    assert own.high is None


@given(
    st.lists(st.sampled_from([*"ab+-*/^()<=>,. 09{}", "sqrt(", "max(", "<=", "1e999"]), max_size=12)
)
def test_any_text_is_an_inequality_or_a_clear_error(pieces):
    try:
        found = read_constraints("a <= " + "".join(pieces), td.Space({"a": (0, 1), "b": (0, 1)}))
    except InputError as error:
        found = str(error)
        assert "input_constraints has" in found
    assert all(isinstance(own({"a": 0.5, "b": 0.0}), float) for own in found if callable(own))


def test_the_model_s_options_reach_it(cli):
    write("plane", SQUARE, 'kind = "design"\nruns = 12')
    cli("run s.toml")
    cli("fit s.toml --correlation exponential --trend linear --save m")
    model = td.load("m")
    assert model.correlation == "exponential"
    close(model.trend_coefficients, [0, 3, 4], atol=1e-6)
    assert cli("fit s.toml --terms a,a:b --transform log --save m --json")["model"] == "Polynomial"
    assert list(td.load("m").coefficients.index) == ["intercept", "a", "a:b"]
    shares = pd.DataFrame(cli("sensitivity s.toml --terms a --json")["indices"])
    assert shares["estimate"][0] > 0.1 > abs(shares["estimate"][1])
    assert "no meaning" in cli("fit s.toml --model polynomial --trend linear", fails=True)


def test_status_and_export_of_an_unchanged_study_need_no_torch(cli):
    write("queue", QUEUE, 'kind = "minimize"\nbatch_size = 8', 24)
    first = cli("run s.toml --budget 16")
    code = """
        import contextlib, sys
        from torchdase.cli.main import main
        for line in sys.argv[1:]:
            with contextlib.suppress(SystemExit):
                main(line.split())
        assert "torch" not in sys.modules
    """
    quick = python(code, "status s.toml", "export s.toml", "export s.toml -o quick.xlsx")
    Path(".s.db.answers.json").write_text("damaged")
    assert quick == cli("status s.toml") + cli("export s.toml") == first + cli("export s.db")
    cli("export s.db -o slow.xlsx")
    pd.testing.assert_frame_equal(td.read_table("quick.xlsx"), td.read_table("slow.xlsx"))
    cli("discard s.toml 0")
    assert cli("status s.toml --json")["runs"] == {"ok": 15}
    assert len(cli("export s.toml --json")) == 15
    Path("s.toml").write_text(Path("s.toml").read_text() + "constraints = { y = { high = -9 } }")
    assert not cli("status s.toml --json")["feasible"]
