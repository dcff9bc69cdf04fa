"""Choosing the runs that teach the emulator most about the plausible parameters.

A run's value is the variance that it removes from the predictions at a sample of the posterior, in
all experiments. That posterior counts the emulator's error. So while the emulator is poor it is
wide, and the runs explore; as it narrows they follow. Once nothing is left to learn there, they
spread over the whole space, where another setting may fit as well or better.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.calibration.posterior import Posterior
from torchdase.methods.calibration.target import MeasuredTarget
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria.variance_reduction import in_turn
from torchdase.methods.surrogate.failures import RULED_OUT

# Of a variance, over the process variance.
_ROUNDING = 1e-14


class _Runs(NamedTuple):
    u: np.ndarray  # (runs, k): their parameters, on the cube
    experiments: np.ndarray  # (runs,)

    @classmethod
    def joined(cls, *parts: _Runs) -> _Runs:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def rows(self, posterior: Posterior) -> Tensor:
        """Their features, as the emulator has them."""
        parameters = posterior.parameters
        features = parameters.features(as_float64(self.u, parameters.device))
        return posterior.emulator.rows(features, self.experiments)


def next_runs(
    target: MeasuredTarget,
    posterior: Posterior,
    plausible: Tensor,
    optimum: Tensor | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to `count` runs, with all their inputs. The first is at the `optimum`, if one is given."""
    emulator, parameters = posterior.emulator, posterior.parameters

    def in_any_experiment(u: np.ndarray) -> _Runs:
        return _Runs(u, rng.integers(len(emulator.experiments), size=len(u)))

    sample = to_numpy(plausible)
    if posterior.added_chi_square(plausible).mean() < tuning.NEGLIGIBLE_EMULATOR_ERROR:
        sample = parameters.uniform(len(sample), rng)
    certain = _pending(target)
    if optimum is not None:
        certain = _Runs.joined(certain, _least_known_at(posterior, to_numpy(optimum)))
    candidates = in_any_experiment(_candidates(posterior, sample, 2 * count, rng))
    runs, first = _Runs.joined(certain, candidates), len(certain.u)
    X = target.with_conditions(parameters.decode(runs.u), runs.experiments)

    # A run is worth its chance of succeeding, and nothing if its result is known.
    log_chances = to_numpy(posterior.log_success(as_float64(runs.u, parameters.device)))
    chances = np.exp(log_chances) * (log_chances > RULED_OUT)
    if not emulator.is_random:
        made = target.whole.history.X
        chances *= np.isin(len(made) + np.arange(len(X)), distinct_rows(np.vstack([made, X]))[0])
    picks = [first - 1] if optimum is not None and chances[first - 1] > 0 else []

    prospects, rows = in_any_experiment(sample).rows(posterior), runs.rows(posterior)
    noise = emulator.typical_added_variance
    among = emulator.covariance(rows, rows) + noise.expand(len(rows)).diag()
    # A prospect counts by the share of its variance that goes, unless that is small already.
    variances = emulator.covariance(prospects, prospects).diagonal().clamp_min(_ROUNDING)
    cross = (variances + variances.median()).rsqrt()[:, None] * emulator.covariance(prospects, rows)
    factors = as_float64(chances, parameters.device)
    turns = in_turn(cross[None], among[None], noise + _ROUNDING, factors, first)
    return X[picks + [index for index, _ in islice(turns, count - len(picks))]]


def _pending(target: MeasuredTarget) -> _Runs:
    """One under other conditions is taken for a run of the nearest experiment."""
    history, parameters = target.whole.history, target.parameters
    X = history.X[history.pending][-tuning.MOST_PENDING :]
    gaps = np.delete(X, parameters.columns, 1)[:, None] - target.measurements.experiments
    return _Runs(parameters.encode(X[:, parameters.columns]), np.abs(gaps).sum(-1).argmin(1))


def _least_known_at(posterior: Posterior, u: np.ndarray) -> _Runs:
    """The run with those parameters, in the experiment whose prediction is least sure."""
    count = len(posterior.emulator.experiments)
    rows = _Runs(np.tile(u, (count, 1)), np.arange(count)).rows(posterior)
    variances = to_numpy(posterior.emulator.covariance(rows, rows).diagonal())
    return _Runs(u[None], variances.argmax(0, keepdims=True))


def _candidates(
    posterior: Posterior, sample: np.ndarray, least: int, rng: np.random.Generator
) -> np.ndarray:
    """Allowed points of the sample, around it, and a few from anywhere.

    Slopes show best from some way out. And a sample that has come to rest on a few points of a grid
    must not end the search.
    """
    parameters, count = posterior.parameters, max(len(sample), least)
    centres, first, second = sample[rng.integers(len(sample), size=(3, count))]
    reaches = rng.choice(tuning.CANDIDATE_REACHES, (count, 1))
    around = (centres + reaches * (first - second)).clip(0, 1)
    u = parameters.encode(
        parameters.decode(np.vstack([around, parameters.uniform(count // 8, rng)]))
    )
    return u[parameters.allows(u)]
