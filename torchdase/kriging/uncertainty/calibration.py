"""The size of Kriging's errors, with its family and parameters taken as estimated.

The textbook variance takes them as known, and takes the simulator for a draw of the process. Here
the squared error is averaged over rival fits: one for each family, weighted by its likelihood. What
is due to interpolation is then scaled to match the errors of cross-validation, in which all those
fits are made again without each fold. What is due to noise comes from the replications.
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
from torchdase.kriging.uncertainty.rivals import MAX_ROWS, Rivals
from torchdase.metamodel.error_law import ErrorParts

# No family is the true one, so the likelihood's verdict between the fits is softened this much:
# where the error is all noise, and where it is all interpolation.
_TEMPERATURES = (1.5, 5.0)
# Cross-validation starts to count, and counts fully, when interpolation has these shares of it.
_SHARES = (0.3, 0.8)
# Interpolation errors are Student's t with so many degrees of freedom, and so many times their
# mean size as its scale. Both come from the functions of the benchmarks that are not held out.
_FREEDOM, _SCALE = 5, 1.145
# With so many points, the errors' own 90% quantile has as much say as their mean.
_QUANTILE_POINTS = 100
# Under noise a rough rival's slopes are in far more doubt than slopes are wrong, so its variance of
# them has only this say, unless cross-validation scales it.
_SLOPE_SAY = 0.3
# At one point the errors of its few neighbours are erratic, so they have only this say.
_NEARBY_SAY = 0.35
_NORMAL = float(scipy.stats.norm.isf(0.05))
# Long tails lower the degrees of freedom of smoothed variances, but not below this.
_LEAST_FREEDOM = 4
# The scale starts from 1 with the weight of this many points.
_PRIOR_POINTS = 1.5


class Calibration:
    """It is made once for a state, which it does not keep alive."""

    @grad_mode(False)
    def __init__(self, state: KrigingState) -> None:
        data, search = state.data, state.data.search()
        self._states: list[tuple[KrigingState, Tensor]] = []
        self._correlation = _true_correlation(state)
        self._skewness = by_output(data.skewness.value)
        known = bool((search.lower == search.upper).all()) and not search.profiled
        say = _interpolation_share(state) * (not known)
        say = ((say - _SHARES[0]) / (_SHARES[1] - _SHARES[0])).clamp(0, 1)
        errors, variances = state.predictor.leave_one_out(True)
        if not known and data.inducing is None and data.targets().shape[-1] <= MAX_ROWS:
            temperature = _TEMPERATURES[0] + (_TEMPERATURES[1] - _TEMPERATURES[0]) * say
            rivals = Rivals.of(state, temperature, wiggly=_is_noisy(state))
            self._states = rivals.states()
            if say.any() and rivals.can_cross_validate:
                errors, variances = rivals.cross_validated()
            elif say.any():
                errors, variances = self._averaged_leave_one_out(errors)
        self._sizes = errors.abs() / variances.sqrt()
        self._scale = (error_scale(self._sizes) ** say)[..., None]
        self._say = say
        self._freedom = (_FREEDOM / say)[..., None]

    def _averaged_leave_one_out(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        found = [(*own.predictor.leave_one_out(True), weight) for own, weight in self._states]
        return errors, sum(w * (v + (e - errors).square()) for e, v, w in found)  # type: ignore[return-value]

    @grad_mode(False)
    def errors(self, state: KrigingState, X: Tensor, gradient: bool = False) -> ErrorParts:
        """Of the predictions (..., a, m) at points (..., a, k), or the gradient (..., a, m, k)."""
        data, columns = state.data, range(X.shape[-1]) if gradient else [None]

        def at(part: Tensor) -> Tensor:
            found = (torch.stack(self._errors(state, part, j)) for j in columns)
            return data.gradients_by_output(torch.stack([*found], -1))

        whole = joined(map(at, data.chunks_of(X)), X.shape[-2], -3)
        return ErrorParts(*(whole if gradient else whole[..., 0]))

    def _errors(self, state: KrigingState, X: Tensor, column: int | None) -> ErrorParts:
        """By member."""
        own = functional(state, X, column)
        total, weights = own.variance, 1.0
        if self._states:
            total, weights = 0 * total, 0 * total  # type: ignore[assignment]
        for rival, weight in self._states:
            other = functional(rival, X, column)
            variance = other.variance
            if column is not None:
                variance = own.variance.lerp(variance, self._say.clamp_min(_SLOPE_SAY)[..., None])
            squares = variance + (other.mean - own.mean).square()
            total, weights = total + (weight * squares).nan_to_num(0), weights + weight  # type: ignore[assignment]
        noise, weighed = self._noise(state, own)
        scale = self._scale * (1 + _NEARBY_SAY * self._excess_nearby(state, X))
        interpolation = scale.square() * (total / weights - weighed).clamp_min(0)
        interpolation = interpolation * _unchecked_roughness(state, X)
        return noise._replace(
            interpolation=interpolation, interpolation_freedom=self._freedom.expand_as(total)
        )

    def _noise(self, state: KrigingState, own: Functional) -> tuple[ErrorParts, Tensor]:
        """The noise's part of the error, and how much of it the textbook variance has."""
        data, zero = state.data, torch.zeros_like(own.mean)
        if not _is_noisy(state):
            return ErrorParts(zero, zero + math.inf, zero, zero, zero), zero
        variances = _noise_of_means(state)
        weights = own.kriging_weights()[..., : variances.shape[-1], :] * variances.sqrt()[..., None]
        parts = ErrorParts.of_noise(weights, data.points.counts, self._skewness, self._correlation)
        weighed, used = weights.square().sum(-2), data.scaled_noise()[1]
        if used is not None:
            weighed = weighed + linalg.quadratic_forms(used, weights)
        return parts._replace(
            noise_freedom=_noise_freedom(state, parts.noise_freedom, self._skewness)
        ), weighed

    @grad_mode(False)
    def spread(self, state: KrigingState, X: Tensor) -> tuple[Tensor, Tensor]:
        """How far draws of the truth should spread at points (a, k), for a model without batches.

        The first is a shift (n, m) of all means, for the common noise that the weights leave out.
        The second is the deviation (a, m) of the rest.
        """
        parts, last = self.errors(state, X), state.data.outputs_last
        # An environment may lie just at a kink or a peak, and over its many points that shows.
        excess = self._excess_nearby(state, X).mean(-1).clamp_min(0).view(-1)
        wider = (1 + (1 - _NEARBY_SAY) * excess).square() * parts.interpolation
        down, up = parts._replace(interpolation=wider).offsets(0.05)
        variance, shift = ((up - down) / (2 * _NORMAL)).square(), 0 * state.data.noise
        if self._correlation is not None and state.data.inducing is None:
            used, streams = state.data.scaled_noise()[1], float(state.data.points.counts.median())
            student = float(scipy.stats.t.isf(0.05, max(streams - 1, 1))) / _NORMAL
            shared = student**2 * self._correlation.mean(-1) - used.mean(-1)  # type: ignore[union-attr]
            shift = (shared.clamp_min(0) * state.data.noise).sqrt()
            variance = (
                variance - last((shift[..., None] * state.kriging_weights(X)).sum(-2)).square()
            )
        return last(shift), variance.clamp_min(0).sqrt()

    def _excess_nearby(self, state: KrigingState, X: Tensor) -> Tensor:
        """(*members, a): by what share cross-validation's errors near X are larger than usual."""
        data = state.data
        if not (self._states and self._say.any()):
            return X.new_zeros(*data.members, 1)
        unit, runs = (data.trend.cube(data.add_output_dim(own)) for own in (X, data.points.X))
        weights = (torch.cdist(unit, runs) + 1e-6) ** -3
        sizes = self._sizes[..., : runs.shape[-2], None].nan_to_num(0, 0)
        nearby = (weights @ sizes)[..., 0] / weights.sum(-1)
        return self._say[..., None] * ((nearby / sizes.mean(-2)).nan_to_num(1) - 1)

    @grad_mode(False)
    def chief_rival(
        self, state: KrigingState, X: Tensor, families: Collection[str] | None
    ) -> KrigingState:
        """For each output, the fit that adds most to the squared error at these points."""
        if not self._states:
            return state
        mean, shares = functional(state, X, None).mean, []
        for rival, weight in self._states:
            other = functional(rival, X, None)
            share = (weight * (other.variance + (other.mean - mean).square())).mean(-1)
            names = {family.name for family in rival.predictor.correlation.families}
            shares.append(share if names.issubset(families or names) else share - math.inf)
        best, rivals = (
            torch.stack(shares).nan_to_num(-1).argmax(0, True),
            [r for r, _ in self._states],
        )
        x = torch.stack([own.parameters.packed() for own in rivals]).take_along_dim(
            best[..., None], 0
        )
        choice = torch.stack([own.choice for own in rivals]).take_along_dim(best, 0)
        return KrigingState.of(rivals[0].data, x[0], choice[0])


_CALIBRATIONS: WeakKeyDictionary[KrigingState, Calibration] = WeakKeyDictionary()


def calibration_of(state: KrigingState) -> Calibration:
    """It is made when first needed, and kept for as long as the state is."""
    if state not in _CALIBRATIONS:
        _CALIBRATIONS[state] = Calibration(state)
    return _CALIBRATIONS[state]


def rivals_of(state: KrigingState) -> list[tuple[KrigingState, Tensor]]:
    """The fits that its squared errors are averaged over, if any, with weights (*members, 1)."""
    return calibration_of(state)._states


def _unchecked_roughness(state: KrigingState, X: Tensor) -> Tensor | float:
    """(*members, a): the dispersion at X over its harmonic mean, where that is above 1.

    The likelihood learns how rough the process is from the most precise points. An output whose
    noise outgrows even its link's variance function, as a queue's does near saturation, also bends
    faster there than those points show. So its roughness is taken to grow with its dispersion.
    """
    data, link = state.data, state.data.range_link
    if link is None or state.noise_model is None:
        return 1.0
    precision = (-state.noise_model.mean(data.points.X)).exp().mean(-2, keepdim=True)
    ratios = (state.noise_model.mean(X).exp() * precision).clamp_min(1)
    return by_output(ratios.masked_fill(link.is_identity | link.is_flag, 1))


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
    return (pooled / (1 + excess_kurtosis(skewness) / 2)).clamp_min(_LEAST_FREEDOM).minimum(pooled)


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
    """(...): that of Student's t for standardised errors of these absolute sizes (..., n)."""
    sizes, n = sizes.nan_to_num(torch.nan, torch.nan), sizes.shape[-1]
    by_mean = _SCALE * sizes.nanmean(-1)
    # This quantile has that coverage by the ranks alone, as in conformal prediction.
    quantile = sizes.nanquantile(min(1, (0.9 * (n + 1) - 1) / (n - 1)), -1)
    by_quantile, say = quantile / scipy.stats.t.isf(0.05, _FREEDOM), n / (n + _QUANTILE_POINTS)
    scale = (by_mean ** (1 - say) * by_quantile**say).nan_to_num(1).clamp_min(1e-3)
    return scale ** (n / (n + _PRIOR_POINTS))
