"""The whole fit of an output's model: its link, its noise, and the process of its mean.

`link_evidence` suggests a link without fitting anything. The likelier of that link and the
identity is fitted in full, and the other challenges it with one short descent from its parameters.
So an output for which no link is suggested costs no more than a plain fit.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._numerics.devices import detached, grad_mode
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import listing, warn
from torchdase.kriging.fitting.fit import fit, refit
from torchdase.kriging.fitting.multistart import MAX_FITTED, N_STARTS, Multistart
from torchdase.kriging.fitting.scoring import at_mode
from torchdase.kriging.link_evidence import LARGE_NOISE, Evidence, Suggestion, suggest_link
from torchdase.kriging.noise import dispersion
from torchdase.kriging.noise.variances import is_smoothed
from torchdase.kriging.options import Options, read_nugget
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet
from torchdase.metamodel.links import RangeLink

# Scoring and refitting take turns so often: before the search from many starts, and after it.
_FIRST_ROUNDS, _LAST_ROUNDS = 2, 3
# Between refits the latent values need be no nearer to their mode than this.
_ROUGH_MODE = 1e-2
# The joint fit of the noise takes so many steps of Fisher scoring.
_JOINT_STEPS = 3
# A link that only the outputs' span suggests must gain so much log likelihood, and leave at most
# this share of the leave-one-out error. Asking less would let luck decide between equals.
_LEAST_GAIN, _ERROR_TO_WIN = 3.0, 0.8
# The identity must gain so much, and leave that share too, to win over a link that the noise calls
# for. It has to, where a mean with little noise runs straight into zero.
_LEAST_GAIN_OF_IDENTITY = 6.0
_FIRST_LOG_NUGGET = -2.0
# A link is clearly needed if its slope varies by this factor, or it leaves this share of the error.
_CLEAR_SPAN, _CLEAR_ERROR = 30.0, 0.25


class Fit(NamedTuple):
    state: KrigingState
    converged: Tensor  # by member


class _Fitter(NamedTuple):
    seed: int
    n_starts: int

    def from_scratch(self, data: TrainingSet, n_starts: int | None = None) -> Fit:
        return Fit(
            *fit(data, Multistart(n_starts or self.n_starts, stream(self.seed, Purpose.FIT)))
        )

    def through(self, plain: TrainingSet, link: RangeLink | None) -> Fit:
        """The model of the runs with this link, and the model of their noise that it needs."""
        rows, options = plain.rows, plain.options
        data = plain if link is None else TrainingSet.of(rows, options, link=link)
        noise_model = self._noise_model(data)
        if noise_model is not None:
            data = TrainingSet.of(rows, options, None, noise_model.mean, link)
        if link is not None and data.is_scored.any():
            rough = replace(self.from_scratch(data, 1).state, noise_model=noise_model)
            rough = _scored(rough, _FIRST_ROUNDS)
            data, noise_model = rough.data, rough.noise_model
        state, converged = self.from_scratch(data)
        state = _scored(replace(state, noise_model=noise_model), _LAST_ROUNDS)
        for step in range(_JOINT_STEPS if noise_model and options.noise == "joint" else 0):
            targets = dispersion.scoring_targets(state)
            if step and noise_model:
                noise_model = refit(noise_model.like(targets))
            else:
                noise_model = self._smoothed(targets)
            state = replace(state, noise_model=noise_model).like(rows, state.data.latent)
            state = refit(at_mode(state, _ROUGH_MODE))
        return Fit(at_mode(state), converged)

    def _noise_model(self, data: TrainingSet) -> KrigingState | None:
        """A first model of the log dispersion, if some output is to have one."""
        options, link = data.options, data.link
        is_wanted = options.noise != "sample"
        if isinstance(link, RangeLink):
            is_wanted = bool(is_smoothed(link, options).any())
        if not (is_wanted and options.random) or data.rows.noise is not None:
            return None
        if options.noise == "kriging" or (data.points.counts > 1).sum() >= 3:
            noise_model = self._smoothed(dispersion.log_sample_dispersions(data))
            return (
                noise_model if options.noise == "joint" else dispersion.levelled(noise_model, data)
            )
        if options.noise == "sample":
            return None
        with_nugget = replace(options, nugget=read_nugget("fit", None))
        constant = TrainingSet.of(data.given_rows, with_nugget, link=data.range_link)
        state = _scored(self.from_scratch(constant).state, _FIRST_ROUNDS)
        return self._smoothed(dispersion.scoring_targets(state))

    def _smoothed(self, logs: Rows) -> KrigingState:
        return self.from_scratch(TrainingSet.of(logs, dispersion.noise_options(logs)), 1).state


def _scored(state: KrigingState, rounds: int) -> KrigingState:
    """After so many turns of finding the mode, and fitting the parameters to its responses."""
    if state.data.linearization is None or not state.data.is_scored.any():
        return state
    for _ in range(rounds):
        state = at_mode(state, _ROUGH_MODE)
        data = state.data
        if state.noise_model is not None and data.options.noise != "joint":
            noise_model = dispersion.levelled(state.noise_model, data)
            state = replace(state, noise_model=noise_model).like(data.given_rows, data.latent)
        state = refit(state)
    return state


def link_obstacle(data: TrainingSet, differentiable: bool) -> str | None:
    """The setting or the kind of data, if any, that keeps the data from choosing a link."""
    if data.rows.noise is not None and data.rows.noise.any():
        return "noise that is given as known"
    if data.gradients is not None:
        return "gradients="
    if differentiable and (data.noise.any() or data.options.nugget):
        return "differentiable=True"
    return data.options.link_obstacle()


@grad_mode(False)
def estimate(data: TrainingSet, seed: int, n_starts: int, obstacle: str | None = None) -> Fit:
    """Fit a training set that has no link yet.

    `obstacle` names a setting of the user's that keeps the data from choosing a link.
    """
    plain, fitter = detached(data), _Fitter(seed, n_starts)
    suggestion = suggest_link(plain.rows, plain.points, plain.options)
    if suggestion is not None and obstacle is not None:
        _warn_if_needed(plain, suggestion, obstacle, fitter)
        is_named = suggestion.evidence == Evidence.NAMED
        suggestion = suggestion.only(is_named) if is_named.any() else None
    if suggestion is None:
        return fitter.through(plain, None)

    link, evidence = suggestion.link, suggestion.evidence
    kept = evidence >= Evidence.NOISE
    first = fitter.through(plain, link.where(kept) if kept.any() else None)
    if not ((evidence == Evidence.SPAN) | (evidence == Evidence.NOISE)).any():
        return first
    challenger = _challenger(first.state, plain, link.where(~kept | (evidence > Evidence.NOISE)))
    gain, error_ratio = _compare(challenger, first.state)
    is_closer = error_ratio < _ERROR_TO_WIN
    # Replicated or large noise is most of either model's error, so there the likelihood decides.
    is_noise = plain.points.run_variances.any(-2, keepdim=True)
    is_noise = is_noise | (challenger.nugget_variance >= LARGE_NOISE**2)
    link_wins = (evidence == Evidence.SPAN) & (gain > _LEAST_GAIN) & (is_closer | is_noise)
    is_better = ((gain > _LEAST_GAIN_OF_IDENTITY) & is_closer) | (error_ratio < _CLEAR_ERROR)
    link_loses = (evidence == Evidence.NOISE) & is_better
    if not (link_wins | link_loses).any():
        return first
    kept = (kept | link_wins) & ~link_loses
    return fitter.through(plain, link.where(kept) if kept.any() else None)


def refitted_beyond_range(state: KrigingState, rows: Rows) -> KrigingState:
    """A new fit for rows that have left the range which the state's link took for possible.

    The state's parameters are on that link's scale, so they cannot be kept.
    """
    data = TrainingSet.of(rows, state.data.options)
    return estimate(data, 0, N_STARTS, link_obstacle(data, False)).state


def _challenger(state: KrigingState, plain: TrainingSet, link: RangeLink) -> KrigingState:
    """A quick fit with another link, from the state's correlation.

    Replications keep the noise that the state gives them, so that only the means are compared.
    """
    rows, options = plain.rows, plain.options
    if rows.noise is None and plain.points.run_variances.any():
        rows = state.data.given_rows_of_means()
    data = TrainingSet.of(rows, options, link=link)
    search = data.search()
    correlation, log_variance, log_nugget = state.parameters
    # Noise that the state knows from its link must be found again, as a nugget.
    log_nugget = log_nugget.masked_fill(state.data.noise.any(-1), _FIRST_LOG_NUGGET)
    start = Parameters(correlation, 0 * log_variance, log_nugget).packed()
    start = start.clamp(search.lower.view_as(start), search.upper.view_as(start))
    if data.targets().shape[-1] > MAX_FITTED:
        return at_mode(KrigingState.of(data, start, state.choice), _ROUGH_MODE)
    return _scored(refit(KrigingState.of(data, start, state.choice)), 1)


def _compare(challenger: KrigingState, state: KrigingState) -> tuple[Tensor, Tensor]:
    """The challenger's gain in log likelihood, and its leave-one-out error over the state's.

    Both are (..., 1, m), and are about the outputs in their own units.
    """
    gain = challenger.log_likelihood() - state.log_likelihood()
    # Squared errors would be decided by the one largest output.
    errors = [
        fitted.left_out_errors().abs().mean(-2, keepdim=True) for fitted in (challenger, state)
    ]
    return state.data.outputs_last(gain[..., None]), errors[0] / errors[1]


def _warn_if_needed(
    plain: TrainingSet, suggestion: Suggestion, obstacle: str, fitter: _Fitter
) -> None:
    """Warn of the outputs that clearly need the link which the user's setting rules out."""
    link, evidence = suggestion.link, suggestion.evidence
    is_wide = suggestion.span >= _CLEAR_SPAN
    needed = (evidence == Evidence.FLAG) | ((evidence == Evidence.NOISE) & is_wide)
    in_doubt = (evidence == Evidence.SPAN) & is_wide
    if in_doubt.any() and plain.targets().shape[-1] <= MAX_FITTED:
        # The user's settings are in the outputs' units, so this comparison does without them.
        rows = replace(plain.rows, gradients=None)
        sizes = len(rows.inputs.feature_names), len(rows.outputs.names)
        options = replace(Options.plain(["matern52"], *sizes), nugget=plain.options.nugget)
        free = TrainingSet.of(rows, replace(options, random=plain.options.random))
        state = fitter.from_scratch(free, 1).state
        gain, error_ratio = _compare(_challenger(state, free, link.where(in_doubt)), state)
        needed |= in_doubt & (gain > _LEAST_GAIN) & (error_ratio < _CLEAR_ERROR)
    outputs = plain.rows.outputs.names
    flags = needed.reshape(-1, len(outputs)).any(0).tolist()
    if any(flags):
        name = link.names().ravel()[int(torch.argmax(needed.flatten().long()))]
        warn(
            f"The values of {listing(itertools.compress(outputs, flags))} call for "
            f"link={str(name)!r}, which is not chosen beside {obstacle}. Predictions may be far "
            f"off, or leave the possible range. Pass link={str(name)!r} to fit on that scale, or "
            "link='identity' to keep this model."
        )
