"""Random likelihoods, in the compiled form and in torch's."""

from typing import NamedTuple

import numpy as np
import torch

from tests.support import wavy
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.fitting.compiled import CompiledLikelihood
from torchdase.kriging.fitting.likelihood import Likelihood, Prior, Samples

COMPILED = ("gaussian", "matern32", "matern52", "product_matern32", "product_matern52")


class Problem(NamedTuple):
    compiled: CompiledLikelihood
    reference: Likelihood
    members: tuple  # their parameters, samples and families

    @property
    def box(self):
        x = self.members[0]
        lower, upper = x - 2, x + 2
        pinned = slice(-2 if self.reference.profiled else -1, None)
        lower[:, pinned] = upper[:, pinned] = x[:, pinned]
        return lower, upper


def problem(n, k=3, q=1, count=7, seed=0, designs=1, estimator="reml", **kind):
    """Of the `kind`: noisy, prior, log_nugget, log_lengthscale, and gap between two points."""
    rng = np.random.default_rng(seed)
    X = rng.random((designs, n, k))
    if "gap" in kind:
        X[:, 1] = X[:, 0] + kind["gap"]
    basis = np.concatenate([np.ones((designs, n, 1)), rng.normal(size=(designs, n, q - 1))], -1)
    design = rng.integers(designs, size=count)
    y = wavy(X)[design] * rng.normal(1, 0.3, (count, 1))
    noise = rng.uniform(0.01, 0.1, (count, n)) if kind.get("noisy") else None
    y = y if noise is None else rng.normal(y, noise**0.5)
    centre = [*[kind.get("log_lengthscale", -0.7)] * k, 0, kind.get("log_nugget", -5)]
    x = torch.tensor(rng.normal(centre, 0.4, (count, k + 2)))
    parts = (None if own is None else torch.tensor(own) for own in (X, basis, design, y, noise))
    prior = Prior(x[:3] + 0.3, x[-3:].abs()) if kind.get("prior") else None
    families = tuple(FAMILIES[name] for name in rng.permutation(COMPILED))
    arguments = (Samples(*parts), families, estimator, noise is None, prior)
    sample, choice = rng.permutation(count), np.sort(rng.integers(len(families), size=count))
    members = x, torch.tensor(sample), torch.tensor(choice)
    return Problem(CompiledLikelihood(*arguments), Likelihood(*arguments), members)
