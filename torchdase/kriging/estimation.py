"""The whole fit of an output's model: its link, its noise, and the process of its mean.

`link_evidence` suggests a link without fitting anything. A link that the noise suggests is
presumed, and otherwise the identity is. The presumed one is fitted in full, and the other
challenges it with one short descent. An output without a suggested link costs only a plain fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._numerics.devices import detached, grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import listing, warn
from torchdase.kriging.fitting.fit import fit, refit
from torchdase.kriging.fitting.multistart import N_STARTS, Multistart
from torchdase.kriging.fitting.scoring import ROUGH_MODE, at_mode
from torchdase.kriging.link_comparison import challenge, part_of
from torchdase.kriging.link_evidence import Evidence, Suggestion, suggest_link
from torchdase.kriging.noise import dispersion
from torchdase.kriging.noise.variances import is_smoothed
from torchdase.kriging.options import Options, read_nugget
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet
from torchdase.metamodel.links import RangeLink

# Scoring and refitting take turns so often: before the search from many starts, and after it.
_FIRST_ROUNDS, _LAST_ROUNDS = 2, 3
# The joint fit of the noise takes so many steps of Fisher scoring.
_JOINT_STEPS = 3
# A link that the runs suggest is worth a warning only if its slope varies by this factor.
_CLEAR_SPAN = 30.0
# Large noise is worth one only if it biases the fit by this share of the means' deviation.
_CLEAR_BIAS = 0.03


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
            # The search from many starts needs working responses that are near their final ones.
            rough = replace(self.from_scratch(data, 1).state, noise_model=noise_model)
            rough = _scored(rough, _FIRST_ROUNDS)
            data, noise_model = rough.data, rough.noise_model
        state, converged = self.from_scratch(data)
        state = _scored(replace(state, noise_model=noise_model), _LAST_ROUNDS)
        if noise_model is not None and options.noise == "joint":
            state = self._jointly(state)
        return Fit(at_mode(state), converged)

    def _jointly(self, state: KrigingState) -> KrigingState:
        """Refit the dispersion and the mean in turn, which lets single runs inform the first."""
        noise_model = None
        for _ in range(_JOINT_STEPS):
            targets = dispersion.scoring_targets(state)
            if noise_model is None:
                noise_model = self._smoothed(targets)
            else:
                noise_model = refit(noise_model.like(targets))
            data = state.data
            state = replace(state, noise_model=noise_model).like(data.given_rows, data.latent)
            state = refit(at_mode(state, ROUGH_MODE))
        return state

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
        state = at_mode(state, ROUGH_MODE)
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
def estimate(
    data: TrainingSet,
    seed: int,
    n_starts: int,
    obstacle: str | None = None,
    last_link: RangeLink | None = None,
) -> Fit:
    """Fit a training set that has no link yet.

    `obstacle` names a setting of the user's that keeps the data from choosing a link. If it was
    made on a model that had one, it is on that link's scale, and so the `last_link` stays.
    """
    plain, fitter = detached(data), _Fitter(seed, n_starts)
    if obstacle is not None and last_link is not None:
        return fitter.through(plain, last_link)
    suggestion = suggest_link(plain.rows, plain.points, plain.options)
    if suggestion is None:
        return fitter.through(plain, None)
    if obstacle is not None:
        is_named = suggestion.evidence == Evidence.NAMED
        fitted = fitter.through(plain, suggestion.link.or_none(is_named))
        _warn_if_needed(plain, fitted.state, suggestion, obstacle, fitter)
        return fitted
    link, evidence = suggestion.link, suggestion.evidence
    presumed = evidence >= Evidence.NOISE
    is_contested = (evidence == Evidence.SPAN) | (evidence == Evidence.NOISE)
    if not is_contested.any():
        return fitter.through(plain, link.or_none(presumed))
    trial = part_of(plain)
    first = fitter.through(trial, link.or_none(presumed))
    challenging = torch.where(is_contested, ~presumed, presumed)
    contest = challenge(first.state, trial, link.where(challenging))
    kept = challenging.where(contest.wins(is_identity=presumed), presumed)
    if trial is plain and torch.equal(kept, presumed):
        return first
    return fitter.through(plain, link.or_none(kept))


def refitted_beyond_range(state: KrigingState, rows: Rows) -> KrigingState:
    """A new fit for rows that have left the range which the state's link took for possible.

    The state's parameters are on that link's scale, so they cannot be kept.
    """
    data = TrainingSet.of(rows, state.data.options)
    return estimate(data, 0, N_STARTS, link_obstacle(data, False)).state


def _warn_if_needed(
    plain: TrainingSet, fitted: KrigingState, suggestion: Suggestion, obstacle: str, fitter: _Fitter
) -> None:
    """Warn of the outputs that clearly need the link which the user's setting rules out."""
    link, evidence = suggestion.link, suggestion.evidence
    is_wide = suggestion.span >= _CLEAR_SPAN
    means = plain.points.means
    bias = (fitted.mean(plain.points.X) - means).mean(-2, keepdim=True)
    is_biased = bias.abs() > _CLEAR_BIAS * means.std(-2, keepdim=True)
    by_noise = (evidence == Evidence.NOISE) & is_wide & (link.is_discrete | is_biased)
    needed = (evidence == Evidence.FLAG) | by_noise
    in_doubt = (evidence == Evidence.SPAN) & is_wide
    if in_doubt.any():
        # The user's settings are in the outputs' units, so this comparison does without them.
        rows, given = replace(plain.rows, gradients=None), plain.options
        sizes = len(rows.inputs.feature_names), len(rows.outputs.names)
        nugget = read_nugget("fit", None) if given.nugget else None
        options = replace(Options.plain(["matern52"], *sizes, nugget), random=given.random)
        free = part_of(TrainingSet.of(rows, options))
        state = fitter.from_scratch(free, 1).state
        needed |= in_doubt & challenge(state, free, link.where(in_doubt)).wins_clearly()
    outputs = plain.rows.outputs.names
    needed_by_output = to_numpy(needed).reshape(-1, len(outputs))
    names = link.names().reshape(needed_by_output.shape)
    advice = {
        output: str(names[needed_by_output[:, j], j][0])
        for j, output in enumerate(outputs)
        if needed_by_output[:, j].any()
    }
    if advice:
        option = advice if len(outputs) > 1 else advice[outputs[0]]
        warn(
            f"The values of {listing(advice)} call for a link, which is not chosen beside "
            f"{obstacle}. Predictions may be far off, or leave the possible range. Pass "
            f"link={option!r} to fit on that scale, or link='identity' to keep this model."
        )
