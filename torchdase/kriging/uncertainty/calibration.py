"""The size of Kriging's errors, with its family and parameters taken as estimated.

The textbook variance takes them as known, and takes the simulator for a draw of the process. Here
the squared error is averaged over candidate models: one for each family, weighted by its
likelihood. What is due to interpolation is then scaled to match the errors of cross-validation, in
which all those models are fitted again without each fold. What is due to noise comes from the
replications.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from weakref import WeakKeyDictionary

import scipy.stats
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.skewness import excess_kurtosis
from torchdase._numerics import linalg
from torchdase._numerics.devices import grad_mode, joined
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output
from torchdase.kriging.uncertainty.functionals import Functional, functional
from torchdase.kriging.uncertainty.rivals import MAX_ROWS, CandidateModels
from torchdase.metamodel.error_law import ErrorParts

# No family is the true one, so log likelihoods are divided by a temperature before they become
# weights. A higher one covers more evenly, but with wider intervals. These are for an error that is
# all noise, and for one that is all interpolation.
_NOISE_TEMPERATURE, _INTERPOLATION_TEMPERATURE = 1.5, 5.0
# Cross-validation starts to count, and counts fully, when interpolation has these shares of its
# errors. With a smaller share it would mostly measure the noise.
_LEAST_SHARE, _FULL_SHARE = 0.3, 0.8
# Interpolation errors are Student's t with so many degrees of freedom, and so many times their
# mean size as its scale. Both come from the functions of the benchmarks that are not held out.
_DEGREES_OF_FREEDOM, _SCALE_PER_MEAN_ERROR = 5, 1.145
# With so many points, the errors' own 90% quantile has as much weight as their mean. The quantile
# needs no assumption on their shape, but is the more erratic.
_QUANTILE_POINTS = 100
# Under noise a rough candidate's slopes are in far more doubt than slopes are wrong, so its
# variance of them has only this weight, unless cross-validation scales it.
_SLOPE_VARIANCE_WEIGHT = 0.2
# The errors of a point's few neighbours show where the simulator is rough, but they are erratic, so
# they have only this weight.
_LOCAL_ERROR_WEIGHT = 0.35
_NORMAL_QUANTILE = float(scipy.stats.norm.isf(0.05))
# Long tails lower the degrees of freedom of smoothed variances, but not below this.
_LEAST_DEGREES_OF_FREEDOM = 4
# The scale starts from 1 with the weight of this many points, which steadies it for few runs.
_PRIOR_POINTS = 1.5


class ErrorModel:
    """The errors of a state's predictions. It is made once, and does not keep the state alive."""

    @grad_mode(False)
    def __init__(self, state: KrigingState) -> None:
        data = state.data
        search = data.search()
        self.candidates: list[tuple[KrigingState, Tensor]] = []
        self._correlation = _true_correlation(state)
        self._skewness = by_output(data.skewness.value)
        is_known = bool((search.lower == search.upper).all()) and not search.profiled
        share = _interpolation_share(state) * (not is_known)
        weight = ((share - _LEAST_SHARE) / (_FULL_SHARE - _LEAST_SHARE)).clamp(0, 1)
        errors, variances = state.predictor.leave_one_out(True)
        if not is_known and data.inducing is None and data.targets().shape[-1] <= MAX_ROWS:
            rise = _INTERPOLATION_TEMPERATURE - _NOISE_TEMPERATURE
            is_noisy = _is_noisy(state)
            models = CandidateModels.of(state, _NOISE_TEMPERATURE + rise * weight, wiggly=is_noisy)
            self.candidates = models.states()
            if weight.any() and models.can_cross_validate:
                errors, variances = models.cross_validated(reweigh=is_noisy)
            elif weight.any():
                variances = self._leave_one_out_variance(errors)
        self._cross_validation_weight = weight
        self._error_sizes = errors.abs() / variances.sqrt()
        self._scale = (error_scale(self._error_sizes) ** weight)[..., None]
        self._degrees_of_freedom = (_DEGREES_OF_FREEDOM / weight)[..., None]

    def _leave_one_out_variance(self, errors: Tensor) -> Tensor:
        """The mean squared leave-one-out error, averaged over the candidate models.

            Σⱼ wⱼ [s²ⱼ + (eⱼ − e)²]

        e is the chosen model's error, eⱼ and s²ⱼ are candidate j's error and variance, and wⱼ is
        its weight. The second term is their disagreement, which one model's variance leaves out.
        """
        variance = torch.zeros_like(errors)
        for candidate, weight in self.candidates:
            candidate_errors, candidate_variance = candidate.predictor.leave_one_out(True)
            variance += weight * (candidate_variance + (candidate_errors - errors).square())
        return variance

    @grad_mode(False)
    def errors(self, state: KrigingState, X: Tensor, gradient: bool = False) -> ErrorParts:
        """The errors of the predictions (..., a, m) at points (..., a, k).

        With `gradient` they are those of the slopes, (..., a, m, k).
        """
        data = state.data
        columns = range(X.shape[-1]) if gradient else [None]

        def at(part: Tensor) -> Tensor:
            by_column = [torch.stack(self._errors(state, part, column)) for column in columns]
            return data.gradients_by_output(torch.stack(by_column, -1))

        whole = joined(map(at, data.chunks_of(X)), X.shape[-2], -3)
        return ErrorParts(*(whole if gradient else whole[..., 0]))

    def _errors(self, state: KrigingState, X: Tensor, column: int | None) -> ErrorParts:
        """The errors (*members, a) of the predictions, or of the slopes along one input."""
        chosen = functional(state, X, column)
        squared_error = self._averaged_squared_error(chosen, X, column)
        noise, textbook_noise = self._noise(state, chosen)
        scale = self._scale * (1 + _LOCAL_ERROR_WEIGHT * self._excess_nearby(state, X))
        interpolation = scale.square() * (squared_error - textbook_noise).clamp_min(0)
        return noise._replace(
            interpolation=interpolation * _unchecked_roughness(state, X),
            interpolation_freedom=self._degrees_of_freedom.expand_as(squared_error),
        )

    def _averaged_squared_error(self, chosen: Functional, X: Tensor, column: int | None) -> Tensor:
        """Σⱼ wⱼ [s²ⱼ + (ŷⱼ − ŷ)²]: the chosen prediction's squared error over the candidates."""
        if not self.candidates:
            return chosen.variance
        slope_weight = self._cross_validation_weight.clamp_min(_SLOPE_VARIANCE_WEIGHT)[..., None]
        total = torch.zeros_like(chosen.mean)
        total_weight = torch.zeros_like(chosen.mean)
        for candidate, weight in self.candidates:
            other = functional(candidate, X, column)
            variance = other.variance
            if column is not None:
                variance = chosen.variance.lerp(variance, slope_weight)
            squared_error = variance + (other.mean - chosen.mean).square()
            total = total + (weight * squared_error).nan_to_num(0)
            total_weight = total_weight + weight
        return total / total_weight

    def _noise(self, state: KrigingState, chosen: Functional) -> tuple[ErrorParts, Tensor]:
        """The noise's part of the error, and how much of it the textbook variance has."""
        data = state.data
        zero = torch.zeros_like(chosen.mean)
        if not _is_noisy(state):
            return ErrorParts(zero, zero + math.inf, zero, zero, zero), zero
        variances = _noise_of_means(state)
        weights = chosen.kriging_weights()[..., : variances.shape[-1], :]
        weights = weights * variances.sqrt()[..., None]
        parts = ErrorParts.of_noise(weights, data.points.counts, self._skewness, self._correlation)
        textbook_noise = weights.square().sum(-2)
        if (assumed_correlation := data.scaled_noise()[1]) is not None:
            textbook_noise = textbook_noise + linalg.quadratic_forms(assumed_correlation, weights)
        degrees_of_freedom = _noise_freedom(state, parts.noise_freedom, self._skewness)
        return parts._replace(noise_freedom=degrees_of_freedom), textbook_noise

    @grad_mode(False)
    def spread(self, state: KrigingState, X: Tensor) -> tuple[Tensor, Tensor]:
        """How far draws of the truth should spread at points (a, k), for a model without batches.

        The first is a shift (n, m) of all means, for the common noise that the weights leave out.
        The second is the deviation (a, m) of the rest.
        """
        data = state.data
        parts = self.errors(state, X)
        # An environment may lie just at a kink or a peak, and over its many points that shows.
        excess = self._excess_nearby(state, X).mean(-1).clamp_min(0).view(-1)
        wider = (1 + (1 - _LOCAL_ERROR_WEIGHT) * excess).square() * parts.interpolation
        down, up = parts._replace(interpolation=wider).offsets(0.05)
        variance = ((up - down) / (2 * _NORMAL_QUANTILE)).square()
        shift = 0 * data.noise
        if self._correlation is not None and data.inducing is None:
            assumed_correlation = data.scaled_noise()[1]
            assert assumed_correlation is not None
            streams = float(data.points.counts.median())
            student = float(scipy.stats.t.isf(0.05, max(streams - 1, 1))) / _NORMAL_QUANTILE
            shared = student**2 * self._correlation.mean(-1) - assumed_correlation.mean(-1)
            shift = (shared.clamp_min(0) * data.noise).sqrt()
            predicted_shift = (shift[..., None] * state.kriging_weights(X)).sum(-2)
            variance = variance - data.outputs_last(predicted_shift).square()
        return data.outputs_last(shift), variance.clamp_min(0).sqrt()

    def _excess_nearby(self, state: KrigingState, X: Tensor) -> Tensor:
        """(*members, a): by what share cross-validation's errors near X are larger than usual."""
        data = state.data
        if not (self.candidates and self._cross_validation_weight.any()):
            return X.new_zeros(*data.members, 1)
        unit = data.trend.cube(data.add_output_dim(X))
        runs = data.trend.cube(data.add_output_dim(data.points.X))
        weights = (torch.cdist(unit, runs) + 1e-6) ** -3
        sizes = self._error_sizes[..., : runs.shape[-2], None].nan_to_num(0, 0)
        nearby = (weights @ sizes)[..., 0] / weights.sum(-1)
        excess = (nearby / sizes.mean(-2)).nan_to_num(1) - 1
        return self._cross_validation_weight[..., None] * excess

    @grad_mode(False)
    def chief_rival(
        self, state: KrigingState, X: Tensor, families: Collection[str] | None
    ) -> KrigingState:
        """For each output, the candidate that adds most to the squared error at these points."""
        if not self.candidates:
            return state
        mean = functional(state, X, None).mean
        shares = []
        for candidate, weight in self.candidates:
            other = functional(candidate, X, None)
            share = (weight * (other.variance + (other.mean - mean).square())).mean(-1)
            names = {family.name for family in candidate.predictor.correlation.families}
            shares.append(share if names.issubset(families or names) else share - math.inf)
        best = torch.stack(shares).nan_to_num(-1).argmax(0, True)
        states = [candidate for candidate, _ in self.candidates]
        parameters = torch.stack([candidate.parameters.packed() for candidate in states])
        choices = torch.stack([candidate.choice for candidate in states])
        return KrigingState.of(
            states[0].data,
            parameters.take_along_dim(best[..., None], 0)[0],
            choices.take_along_dim(best, 0)[0],
        )


_ERROR_MODELS: WeakKeyDictionary[KrigingState, ErrorModel] = WeakKeyDictionary()


def calibration_of(state: KrigingState) -> ErrorModel:
    """The state's error model, which is made when first needed and kept as long as the state."""
    if state not in _ERROR_MODELS:
        _ERROR_MODELS[state] = ErrorModel(state)
    return _ERROR_MODELS[state]


def rivals_of(state: KrigingState) -> list[tuple[KrigingState, Tensor]]:
    """The models that its squared errors are averaged over, if any, with weights (*members, 1)."""
    return calibration_of(state).candidates


def _unchecked_roughness(state: KrigingState, X: Tensor) -> Tensor | float:
    """(*members, a): the dispersion at X over its harmonic mean, where that is above 1.

    The likelihood learns how rough the process is from the most precise points. An output whose
    noise outgrows even its link's variance function, as a queue's does near saturation, also bends
    faster there than those points show. So its roughness is taken to grow with its dispersion.

    That takes the error no further than the variance of the outputs themselves. Points whose runs
    all happen to be equal would otherwise make it thousands of times too large everywhere else.
    """
    data, link = state.data, state.data.range_link
    if link is None or state.noise_model is None:
        return 1.0
    precision = (-state.noise_model.mean(data.points.X)).exp().mean(-2, keepdim=True)
    ratios = state.noise_model.mean(X).exp() * precision
    ratios = by_output(ratios.masked_fill(link.is_identity | link.is_flag, 1))
    greatest = state.scale.square() / functional(state, X, None).variance.clamp_min(1e-300)
    return ratios.minimum(greatest).clamp_min(1)


def _is_noisy(state: KrigingState) -> bool:
    """Whether there is noise whose part in the error can be told."""
    data = state.data
    return data.inducing is None and bool(data.options.nugget or data.noise.any())


def _noise_of_means(state: KrigingState) -> Tensor:
    return state.data.noise + state.log_nugget_variance.exp()[..., None]


def _noise_freedom(state: KrigingState, by_points: Tensor, skewness: Tensor) -> Tensor:
    """The points' own degrees of freedom hold for sample variances; a model pools them."""
    data, counts = state.data, state.data.points.counts
    if data.rows.noise is not None or not data.noise.any():
        return torch.full_like(by_points, len(counts) / 2 if data.options.fits_nugget else math.inf)
    if state.noise_model is None or data.options.crn:
        return by_points
    pooled = by_points.maximum((counts - 0.5).sum() / (2 + data.points.X.shape[-1]))
    return (
        (pooled / (1 + excess_kurtosis(skewness) / 2))
        .clamp_min(_LEAST_DEGREES_OF_FREEDOM)
        .minimum(pooled)
    )


def _true_correlation(state: KrigingState) -> Tensor | None:
    """(*members, n, n): of the means' noise, whatever the weights make of it."""
    data = state.data
    if not data.options.capped_crn or data.rows.noise is not None:
        return data.scaled_noise()[1]
    correlation = replications.noise_correlations(data.rows, data.points)
    return correlation if data.num_outputs > 1 else correlation.squeeze(-3)


def _interpolation_share(state: KrigingState) -> Tensor:
    """(*members): of the variance of the leave-one-out errors; the rest is noise."""
    data, variances = state.data, _noise_of_means(state)
    if not (data.options.nugget or data.noise.any()):
        return variances.new_ones(data.members)
    total = state.scale.square() * state.predictor.leave_one_out(True)[1]
    # Beside its own noise, a point's error has about half as much from its neighbours.
    return (1 - 1.5 * variances / total).nan_to_num(0).clamp_min(0).mean(-1).view(data.members)


def error_scale(sizes: Tensor) -> Tensor:
    """The scale (...) of Student's t for standardised errors of these absolute sizes (..., n).

    It is a weighted geometric mean of what their mean and their 90% quantile suggest, and of 1.
    """
    n = sizes.shape[-1]
    sizes = sizes.nan_to_num(torch.nan, torch.nan)
    by_mean = _SCALE_PER_MEAN_ERROR * sizes.nanmean(-1)
    # This quantile has that coverage by the ranks alone, as in conformal prediction.
    quantile = sizes.nanquantile(min(1, (0.9 * (n + 1) - 1) / (n - 1)), -1)
    by_quantile = quantile / scipy.stats.t.isf(0.05, _DEGREES_OF_FREEDOM)
    quantile_weight = n / (n + _QUANTILE_POINTS)
    scale = by_mean ** (1 - quantile_weight) * by_quantile**quantile_weight
    return scale.nan_to_num(1).clamp_min(1e-3) ** (n / (n + _PRIOR_POINTS))
