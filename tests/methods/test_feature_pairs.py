"""Every pair of a search's features, each of which must leave its own mark on the result."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from scipy.stats import uniform

import torchdase as td
from tests.support import close
from torchdase.errors import InputError

FEATURES = [
    *("noise", "objectives", "limit", "fidelity", "environment", "chance", "model", "criterion"),
    *("trust region", "mixed", "batch", "start", "failures", "tail", "tolerances"),
]
# A criterion is about one objective's level.
REFUSED = {"criterion", "objectives"}
ROBUST = {"environment", "chance", "tail", "tolerances"}
START = {"a": 0.9, "b": 0.1, "n": 1, "rule": "slow", "mesh": "fine"}


class Search:
    def __init__(self, features):
        self.features, self.calls = features, {"model": 0, "criterion": 0}
        self.is_random = bool(features & {"noise", "chance", "tail"})
        self.space = {"a": (0, 1), "b": (0, 1)}
        if "mixed" in features:
            self.space |= {"n": td.Integer(1, 4), "rule": td.Categorical(["slow", "fast"])}
        if "fidelity" in features:
            self.space["mesh"] = td.Ordinal(["coarse", "fine"])
        if "environment" in features:
            self.space["e"] = td.Uncertain(uniform(-0.05, 0.1))

    def outputs(self, x, noise=0.0):
        if "failures" in self.features and x["b"] > 0.8:
            return np.nan
        extra = (
            0.3 * (x.get("rule") == "slow") + 0.02 * (x.get("n", 3) - 3) ** 2 + x.get("e", 0) / 5
        )
        extra += 0.02 * (x.get("mesh") == "coarse") + noise
        bowl = (x["b"] - 0.4) ** 2 + extra
        return {
            "y": (x["a"] - 0.2) ** 2 + bowl,
            "z": (x["a"] - 0.8) ** 2 + bowl,
            "load": x["a"] + noise,
        }

    def model(self, X, Y, Yvar):
        self.calls["model"] += 1
        assert (Yvar is not None) == (self.is_random or bool(self.features & ROBUST))
        return SingleTaskGP(X, Y, None if Yvar is None else Yvar.clamp_min(1e-4))

    def criterion(self, model):
        self.calls["criterion"] += 1
        return UpperConfidenceBound(model, 2.0)

    def method(self):
        by_feature = {
            "fidelity": {"fidelity": "mesh", "costs": [0.5, 1]},
            "model": {"model": self.model},
            "criterion": {"acquisition": self.criterion},
            "trust region": {"trust_region": True},
            "batch": {"batch_size": 5},
        }
        options = {k: v for name in self.features for k, v in by_feature.get(name, {}).items()}
        if not self.features & ROBUST:
            return td.EGO(**options)
        chances = [td.robust.Chance("load", 0.3, probability=0.7)] * ("chance" in self.features)
        goal = partial(td.robust.CVaR, 0.8) if "tail" in self.features else td.robust.MinMean
        tolerances = {"b": 0.02} if "tolerances" in self.features else None
        return td.RobustEGO(goal(chances=chances), tolerances=tolerances, **options)

    def run(self):
        def random(x, rng):
            return self.outputs(x, rng.normal(0, 0.005))

        def deterministic(x):
            return self.outputs(x)

        start = {name: START[name] for name in self.space if name in START}
        is_slow = self.features & {"model", "criterion", "environment"} or not self.is_random
        return td.minimize(
            random if self.is_random else deterministic,
            self.space,
            (20 if is_slow else 36) + 8 * ("mixed" in self.features),
            method=self.method(),
            objective=["y", "z"] if "objectives" in self.features else "y",
            constraints={"load": (0.35, None)} if "limit" in self.features else None,
            start=start if "start" in self.features else None,
        )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("pair", list(itertools.combinations(FEATURES, 2)), ids=" and ".join)
def test_each_of_two_features_has_its_effect(pair):
    search = Search(set(pair))
    if set(pair) == REFUSED:
        with pytest.raises(InputError, match="acquisition"):
            search.run()
        return
    result = search.run()
    history, settings = result.history, result.x if "objectives" in pair else [result.x]
    truth = pd.DataFrame([search.outputs(x) for x in settings])
    searched = history[history["purpose"] == "search"]
    assert truth["y"].min() < history["y"].quantile(0.8) or "chance" in pair
    assert (
        truth["z"].min() < history["z"].median() and len(settings) > 1
    ) or "objectives" not in pair
    assert result.source == "measured" or set(pair) & (ROBUST - {"chance"})
    assert ("confirmation" in set(history["purpose"])) or not search.is_random or "chance" in pair
    assert (truth["load"] > 0.33).all() or "limit" not in pair
    assert (truth["load"] > 0.29).all() or "chance" not in pair
    assert len(result.limits) >= len({"limit", "chance"} & set(pair))
    assert [bool(calls) for calls in search.calls.values()] == [n in pair for n in search.calls]
    if "fidelity" in pair:
        assert set(history["mesh"]) == {"coarse", "fine"}
        assert {x["mesh"] for x in settings} == {"fine"}
    if "environment" in pair:
        assert history["e"].nunique() > 2
        assert "e" not in settings[0]
    if "tail" in pair and "objectives" not in pair:
        assert result.value > result.mean
    if "tolerances" in pair and "objectives" not in pair:
        assert result.std > 0
        assert result.x["b"] not in set(history["b"])
    if "mixed" in pair:
        assert "fast" in {x["rule"] for x in settings}
    if "batch" in pair:
        assert searched.groupby("iteration").size().iloc[0] >= 5
    if "start" in pair:
        close(history.iloc[0][["a", "b"]].tolist(), [0.9, 0.1], atol=0.02 * ("tolerances" in pair))
        assert "objectives" in pair or result.improvement.value > 0
    if "failures" in pair:
        assert (searched["status"] == "failed").mean() < 0.5
