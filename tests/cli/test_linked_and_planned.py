"""Fidelities, correlated outputs, optimal designs and long runs, from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchdase as td
from tests.kriging.test_curves import decay
from tests.kriging.test_linked import NEW, cheap, design, fine
from tests.support import close
from tests.test_steady_state import settling


def table(X, **columns):
    return pd.DataFrame(X, columns=["a", "b"]).assign(**columns)


def predicted(cli, name):
    table(NEW).to_csv("new.csv", index=False)
    return pd.DataFrame(cli("predict m new.csv --json"))[f"{name}_mean"]


def test_a_table_of_two_fidelities(cli):
    A, B = design(40), design(8, 1)
    pd.concat([table(B, mesh="fine", y=fine(B)), table(A, mesh="coarse", y=cheap(A))]).to_csv(
        "r.csv", index=False
    )
    assert cli("fit r.csv --output y --fidelity mesh --save m --json")["inputs"] == ["a", "b"]
    assert "from the cheapest: coarse, fine" in cli.said
    close(predicted(cli, "y"), fine(NEW), atol=0.15)
    assert "List the levels" in cli("fit r.csv --output y --fidelity mesh=fine,best", fails=True)
    cli("report r.csv --output y --fidelity mesh=coarse,fine")
    assert "y depends most on b" in Path("r.html").read_text()


def test_a_search_with_fidelities(cli):
    Path("m.py").write_text("def f(x): return (x['a'] - 0.3) ** 2 + x['a'] / x['steps']")
    Path("s.toml").write_text(
        "budget = 80\n[inputs]\na = [0, 1]\nsteps = { values = [5, 50] }\n[simulator]\n"
        'function = "m.py:f"\n[task]\nkind = "minimize"\nfidelity = "steps"\n'
        "costs = { 5 = 1, 50 = 10 }"
    )
    found = cli("run s.toml --json")
    close([*found["x"].values()], [0.29, 50], atol=0.005)
    assert 70 < found["cost"] <= 80


def test_correlated_outputs_and_a_curve(cli):
    X = design(36)
    table(X, u=cheap(X), v=np.where(np.arange(36) < 10, fine(X), np.nan)).to_csv(
        "r.csv", index=False
    )
    assert (
        cli("fit r.csv --output u --output v --model cokriging --save m --json")["model"]
        == "CoKriging"
    )
    close(predicted(cli, "v"), fine(NEW), atol=0.15)
    assert {row["output"] for row in cli("sensitivity m --json")["indices"]} == {"u", "v"}
    table(X).join(pd.DataFrame(decay(X)[:, 1::6]).add_prefix("t")).to_csv("r.csv", index=False)
    assert cli("fit r.csv --output t* --model curve --save m --json")["inputs"] == ["a", "b"]
    close(predicted(cli, "t5"), decay(NEW)[:, 31], atol=0.02)


def test_an_optimal_mixture_is_written_rated_and_augmented(cli):
    common = "design optimal a=0:1 b=0:1 c=0:1 --constraint 'a + b + c = 1' --runs 3"
    cli(f"{common} --degree 1 --replications 2 -o first.csv")
    close(td.read_table("first.csv").round(9), np.eye(3)[::-1].repeat(2, 0))
    assert "D-efficiency" in cli.said
    assert "power" in cli.said
    more = pd.DataFrame(cli(f"{common} --augment first.csv --json"))
    close(np.sort(more.to_numpy()), [[0, 0.5, 0.5]] * 3, atol=1e-3)
    assert len(cli("design definitive_screening a=0:1 b=0:1 c=0:1 d=0:1 --runs 13 --json")) == 13
    Path("s.toml").write_text(
        '[inputs]\na = [0, 1]\n[task]\nkind = "design"\ndesign = "optimal"\nruns = 3\n'
        'criterion = "I"\ninput_constraints = ["a <= 0.8"]'
    )
    close([row["a"] for row in cli("ask s.toml --json")], [0, 0.4, 0.8], atol=0.01)


def test_a_long_run_alone_or_in_replications(cli):
    runs = [settling(seed=seed) for seed in range(2)]
    pd.DataFrame({"wait": runs[0]}).to_csv("one.csv", index=False)
    found = cli("steady-state one.csv --quantile 0.5 --picture p.png --json")
    close(found["interval"], td.steady_state(runs[0]).interval())
    close([row["value"] for row in found["estimates"]], [5, 5], atol=0.06)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    pd.DataFrame({"rep": np.repeat([1, 2], 4000), "wait": np.concatenate(runs)}).to_csv(
        "two.csv", index=False
    )
    close(cli("steady-state two.csv --replication rep --json")["mean"], td.steady_state(runs).mean)
    assert "--output" in cli("steady-state two.csv", fails=True)
