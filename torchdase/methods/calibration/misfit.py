"""Whether the best fit agrees with the measurements, and where it does not.

Three statistics of the standardised residuals look for three kinds of misfit:

    the sum of squares                      residuals that are too large overall
    the sum of the neighbours' products     residuals that drift along a curve or a condition
    the largest sum over a stretch          a misfit in one place

Their distributions under a right model are simulated, with the parameters fitted anew in a linear
approximation. The p-value is that of the least of their three p-values, so looking in three ways
raises no more false alarms than one would.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import chi2, rankdata
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.calibration.errors import ErrorModel
from torchdase.methods.calibration.posterior import Posterior
from torchdase.methods.calibration.values import Values

# A p-value below this says that no setting fits.
SIGNIFICANCE = 0.05
_SCATTER_SIGNIFICANCE = 0.001
_SIMULATIONS = 999
# Residuals below this many errors may be rounding, or a fit that has not quite converged. Neither
# their size nor their pattern is evidence.
_LEAST_SIZE = 0.3


class Misfit(NamedTuple):
    p_value: float
    stretch: np.ndarray  # the indices of the neighbouring values that are furthest off together


def judge_misfit(posterior: Posterior, rng: np.random.Generator) -> Misfit:
    """At the posterior's reference, which must be the optimum. The emulator's error counts."""
    errors, values = posterior.errors, posterior.emulator.values
    slopes = posterior.fitted_directions[:, : len(posterior.parameters)] * _free(posterior)
    columns = torch.cat([errors.residuals[:, None], slopes], 1)
    of_emulator = posterior.emulator_errors(posterior.reference)
    whitened = to_numpy(errors.whitened(posterior.error_parameters[:1], columns, of_emulator)[0])

    # A fit takes from the errors what lies along the slopes, as far as the prior lets it.
    directions, sizes, _ = np.linalg.svd(whitened[:, 1:], full_matrices=False)
    simulated = rng.normal(size=(len(values), _SIMULATIONS))
    left = ((1 + sizes**2) ** -0.5).clip(_LEAST_SIZE)
    simulated -= directions @ ((1 - left)[:, None] * (directions.T @ simulated))
    residuals = np.column_stack([whitened[:, 0] / posterior.temperature**0.5, simulated])

    # An estimated error takes the residuals' size for granted. Only their pattern is evidence,
    # and their size against the scatter of repeated measurements.
    variances = (
        np.square(to_numpy(errors.standard_errors(posterior.error_parameters[0]))) * values.counts
    )
    for output in np.unique(values.output[errors.is_estimated & ~errors.has_run_noise]):
        rows = values.output == output
        freedom = (values.counts[rows] - 1).sum()
        observed = (values.scatter / variances)[rows].sum()
        scatter = np.append(observed, 2 * rng.gamma(freedom / 2, size=_SIMULATIONS))
        squares = np.square(residuals[rows]).sum(0) + scatter
        residuals[rows] /= np.sqrt(squares / (rows.sum() + freedom)).clip(_LEAST_SIZE)

    sequences = _sequences(values, to_numpy(posterior.emulator.experiments))
    drift = sum((residuals[rows[1:]] * residuals[rows[:-1]]).sum(0) for rows in sequences)
    largest, stretch = _largest_sums(residuals, sequences)
    statistics = np.round([np.square(residuals).sum(0), drift, largest], 6)
    least_ranks = rankdata(-statistics, "max", axis=1).min(0)
    return Misfit(float((least_ranks <= least_ranks[0]).mean()), stretch)


def _free(posterior: Posterior) -> Tensor:
    """(k,): 1 for the parameters that could follow the errors, and 0 for the others.

    A stepped one cannot, nor one on its bound. Under constraints or failures none is counted on.
    """
    parameters, u = posterior.parameters, posterior.reference
    is_hemmed_in = parameters.region.constrained or posterior.has_failures
    return as_float64(~parameters.is_stepped & (not is_hemmed_in), u.device) * ((u > 0) & (u < 1))


def excess_scatter(errors: ErrorModel) -> dict[str, float]:
    """The scatter of repeated measurements over their given error, where clearly above 1."""
    values, ratios = errors.values, {}
    variances = np.square(values.given_errors(values.measured)) * values.counts
    for output in np.unique(values.output[values.has_error & ~errors.has_run_noise]):
        rows = values.output == output
        freedom, squares = (values.counts[rows] - 1).sum(), (values.scatter / variances)[rows].sum()
        if freedom and chi2.sf(squares, freedom) < _SCATTER_SIGNIFICANCE:
            ratios[values.outputs[output]] = float(np.sqrt(squares / freedom))
    return ratios


def _sequences(values: Values, conditions: np.ndarray) -> list[np.ndarray]:
    """The indices of values in orders in which neighbours are alike: along each curve, and for each
    output along each feature of the experiments' `conditions`."""
    sequences = np.split(np.arange(len(values)), np.flatnonzero(~values.follows)[1:])
    for feature in conditions.T:
        order = np.lexsort((feature[values.experiment], values.output))
        sequences += np.split(order, np.flatnonzero(np.diff(values.output[order])) + 1)
    return sequences


def _largest_sums(
    residuals: np.ndarray, sequences: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the largest |sum| / √width over stretches of 1, 2, 4, … neighbours. Also
    returns the stretch that has it in the first column."""
    largest, stretch = np.full(residuals.shape[1], -1.0), np.arange(1)
    for rows in sequences:
        totals = np.vstack([0 * largest, residuals[rows].cumsum(0)])
        for width in 2 ** np.arange(len(rows).bit_length()):
            sums = np.abs(totals[width:] - totals[:-width]) / np.sqrt(width)
            if sums[:, 0].max() > largest[0]:
                stretch = rows[sums[:, 0].argmax() :][:width]
            largest = np.maximum(largest, sums.max(0))
    return largest, stretch
