"""Choosing the runs that teach the emulator most about the plausible parameters.

A run's value is the variance that it removes from the predictions at a sample of the posterior, in
all experiments. That posterior counts the emulator's error. So while the emulator is poor it is
wide, and the runs explore; as it narrows they follow.
"""

from __future__ import annotations

from itertools import islice

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.calibration.posterior import Posterior
from torchdase.methods.calibration.target import MeasuredTarget
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria.variance_reduction import in_turn
from torchdase.methods.surrogate.failures import RULED_OUT


def next_runs(
    target: MeasuredTarget,
    posterior: Posterior,
    plausible: Tensor,
    optimum: Tensor | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to `count` runs, with all their inputs. The first is at the `optimum`, if one is given."""
    emulator, parameters, history = posterior.emulator, target.parameters, target.whole.history
    device, every = parameters.device, np.arange(len(emulator.experiments))

    def rows(u: np.ndarray, experiments: np.ndarray) -> Tensor:
        return emulator.rows(parameters.features(as_float64(u, device)), experiments)

    sample = to_numpy(plausible)
    prospects = rows(sample, rng.choice(every, len(sample)))
    u = _candidates(posterior, sample, max(len(sample), 2 * count), rng)
    experiments = rng.choice(every, len(u))

    # Pending runs count as made. One under other conditions is taken for the nearest experiment.
    waiting = history.X[history.pending][-tuning.MOST_PENDING :]
    gaps = np.delete(waiting, parameters.columns, 1)[:, None] - target.measurements.experiments
    fixed, fixed_experiments = (
        parameters.encode(waiting[:, parameters.columns]),
        np.abs(gaps).sum(-1).argmin(1),
    )
    if optimum is not None:
        point = to_numpy(optimum)[None]
        there = rows(point.repeat(len(every), 0), every)
        least_known = int(emulator.covariance(there, there).diagonal().argmax())
        fixed, fixed_experiments = (
            np.vstack([fixed, point]),
            np.append(fixed_experiments, least_known),
        )
    u, experiments = np.vstack([fixed, u]), np.append(fixed_experiments, experiments)
    X = target.with_conditions(parameters.decode(u), experiments)

    is_open = np.ones(len(X), bool)
    if not emulator.is_random:
        is_open[:] = False
        first = np.unique(np.vstack([history.X, X]), axis=0, return_index=True)[1] - len(history)
        is_open[first[first >= 0]] = True
    picks = [len(fixed) - 1] if optimum is not None and is_open[len(fixed) - 1] else []

    cells = rows(u, experiments)
    noise = emulator.kernel.added_variances(emulator.misfits[emulator.relevance > 0].median())
    among = emulator.covariance(cells, cells) + noise.expand(len(cells)).diag()
    variances = emulator.covariance(prospects, prospects).diagonal().clamp_min(0)
    weights = (variances + tuning.FLAT * variances.median() + noise * 1e-3).rsqrt()
    cross = weights[:, None] * emulator.covariance(prospects, cells)
    turns = in_turn(
        cross[None], among[None], noise + 1e-14, as_float64(is_open, device), len(fixed)
    )
    picks += [index for index, _ in islice(turns, count - len(picks))]
    return X[picks]


def _candidates(
    posterior: Posterior, sample: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Allowed points of the sample, and around it. Slopes show best from some way out, and a
    sample that has come to rest on a few points of a grid must not end the search."""
    parameters = posterior.parameters
    centres, first, second = sample[rng.integers(len(sample), size=(3, count))]
    reach = rng.choice([0, 1, tuning.REACH], (count, 1), p=[0.5, 0.25, 0.25])
    u = (centres + reach * (first - second)).clip(0, 1)
    u = np.vstack([u, parameters.uniform(count // 8, rng)])
    u = parameters.encode(parameters.decode(u))
    u = u[parameters.allows(u)]
    log_priors = posterior.log_prior(as_float64(u, parameters.device))
    log_successes = log_priors - parameters.log_prior(as_float64(u, parameters.device))
    return u[to_numpy(log_successes > RULED_OUT)]
