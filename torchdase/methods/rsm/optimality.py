"""The test of the Karush-Kuhn-Tucker conditions at the end of a search."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchdase.errors import InputError
from torchdase.methods.method import Context
from torchdase.regression.model import Polynomial
from torchdase.rsm.kkt import KKTVerdict, kkt_test
from torchdase.space.inputs import Real, has_words
from torchdase.space.space import coding


def local_polynomial(
    context: Context, X: np.ndarray, values: np.ndarray, streams: np.ndarray | None, degree: int
) -> Polynomial:
    """Of runs at X with those `values` of the goal's outputs, coded in their own area."""
    own = coding(context.space)
    y = pd.DataFrame(dict(zip(context.goal.outputs, values.T, strict=True))).squeeze(axis=1)
    area = {
        name: item if has_words(item) else Real(x.min(), x.max(), log=log)
        for (name, item), x, log in zip(context.space.items(), X.T, own.inputs.logs, strict=True)
    }
    space = {**own.whole, **area}
    return Polynomial(
        own.frame(X), y, degree, streams=streams, space=space, device=context.device
    ).fit()


def check_optimality(
    context: Context, x: np.ndarray, X: np.ndarray, runs: np.ndarray, degree: int, alpha: float
) -> KKTVerdict | None:
    """At x, from the runs (points, replications, outputs) of a local design X.

    None where the conditions do not apply or cannot be tested: without noise, with integers or
    constraints on the inputs, or if too few runs succeeded.
    """
    region, goal = context.region, context.goal
    if not context.random or region.constrained or not region.real.all():
        return None
    points, replications = np.nonzero(np.isfinite(runs).all(-1))
    bounds = zip(context.space, region.decode(np.array(region.box)).T.tolist(), strict=True)
    streams = replications if context.crn else None
    try:
        return kkt_test(
            local_polynomial(context, X[points], runs[points, replications], streams, degree),
            pd.DataFrame([x], columns=context.space.names),
            objective=goal.objectives[0],
            constraints={**dict(bounds), **goal.constraints},
            maximize=goal.maximized[0],
            alpha=alpha,
            seed=context.seed,
        )
    except InputError:
        return None
