"""Fitting the emulator: which runs matter, and which link and kernel predict those best."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import FitError
from torchdase.methods.calibration.emulator import Emulator, Link
from torchdase.methods.calibration.kernel import FAMILY_NAMES, Kernel, KernelPrior, estimate
from torchdase.methods.calibration.parameters import Cube, Parameters
from torchdase.methods.calibration.runs import Runs
from torchdase.methods.calibration.values import Values
from torchdase.methods.search import tuning

# The share of the runs whose residuals give a rough error.
_BEST_SHARE = 0.2
_ROUNDING = 1e-12


def working_scales(values: Values, runs: Runs) -> np.ndarray:
    """A rough error for each value, in whose units the runs are compared and modelled.

    Where none is given, it is the root mean square residual of the output in each experiment's best
    runs. Which those are depends on the scales in turn, so it starts from the runs' spread.
    """
    given, simulated = values.given_errors(values.measured), runs.slots[:, values.slot]
    least = values.least_errors + _ROUNDING * values.by_output(np.abs(simulated).min(0))
    scales = np.where(values.has_error, given, values.by_output(simulated.std(0)) + least)
    is_mine = runs.experiment[:, None] == values.experiment
    is_mine |= ~is_mine.any(0)
    for _ in range(2 * (not values.has_error.all())):
        misfits = np.where(is_mine, runs.rms_residuals(values, scales)[:, None], np.inf)
        is_best = misfits.argsort(0).argsort(0) < np.ceil(_BEST_SHARE * is_mine.sum(0))
        squares = np.square(simulated - values.measured).mean(0, where=is_best)
        scales = np.where(values.has_error, given, np.sqrt(values.by_output(squares)) + least)
    return scales


def fit_emulator(
    values: Values,
    runs: Runs,
    scales: np.ndarray,
    parameters: Parameters,
    is_random: bool,
    memory: dict[str, Any],
) -> Emulator:
    """Fit it to the runs, or if they are too many to those nearest the measurements.

    `scales` are the `working_scales`. `memory` is updated for the next fit. It has each family's
    kernels, one for each link, and the family and the link that were chosen.
    """
    device = parameters.device
    runs = runs.take(
        runs.rms_residuals(values, scales).argsort(stable=True)[: tuning.MOST_EMULATED]
    )
    features, experiments, warps = _features(values, runs, parameters)
    prior = KernelPrior.of(warps, is_random, device)
    links, split = _links(values, runs, scales, device), len(parameters.feature_warps)
    if memory.get("size") != (size := [len(prior.mean), len(links)]):
        kernels = {name: [prior.mean.tolist()] * len(links) for name in FAMILY_NAMES}
        memory.update(size=size, kernels=kernels, chosen=[FAMILY_NAMES[-1], 0])

    family, link = memory["chosen"]
    kernel = Kernel(family, as_float64(memory["kernels"][family][link], device), split)
    y, ones = as_float64(runs.slots, device), features.new_ones(len(runs))
    pilot = Emulator(
        kernel, links[link], values, features, y, ones, ones / len(runs), experiments, is_random
    )
    pilot = _with_misfits(pilot, runs, scales)

    candidates = {}
    for family in FAMILY_NAMES:
        last = Kernel(family, as_float64(memory["kernels"][family], device), split)
        modes = _kernels(pilot, last, links, prior)
        memory["kernels"][family] = modes.tolist()
        for link, x in enumerate(modes):
            kernel = Kernel(family, x, split)
            candidates[family, link] = replace(pilot, kernel=kernel, link=links[link])
    errors = {key: _local_error(emulator) for key, emulator in candidates.items()}
    chosen = min(errors, key=errors.__getitem__)
    if not np.isfinite(errors[chosen]):
        raise FitError("No Kriging model could be fitted to the runs so far.")
    memory["chosen"] = list(chosen)
    return candidates[chosen]


def _features(
    values: Values, runs: Runs, parameters: Parameters
) -> tuple[Tensor, Tensor, np.ndarray]:
    """The runs' features, those of the experiments' conditions, and each feature's warp."""
    device, measurements = parameters.device, values.measurements
    features = parameters.features(as_float64(parameters.encode(runs.X), device))
    if measurements.conditions is None:
        return features, features.new_empty(1, 0), parameters.feature_warps
    conditions = Cube(measurements.conditions, device)
    of_runs, of_experiments = (
        conditions.features(as_float64(conditions.encode(X), device))
        for X in (runs.conditions, measurements.experiments)
    )
    warps = np.append(parameters.feature_warps, conditions.feature_warps)
    return torch.cat([features, of_runs], 1), of_experiments, warps


def _with_misfits(pilot: Emulator, runs: Runs, scales: np.ndarray) -> Emulator:
    """The emulator with each run's misfit, and with the best runs as the relevant ones.

    The misfit is that of the run's parameters, in all experiments and without noise. Its own
    residuals would favour the runs whose noise happened to bring them near the measurements.
    """
    values, split = pilot.values, pilot.kernel.split
    misfits = np.square(runs.rms_residuals(values, scales))
    if pilot.is_random or len(pilot.experiments) > 1:
        predicted = to_numpy(pilot.predict(pilot.features[:, :split]))
        misfits = np.square((predicted - values.measured) / scales).mean(1)
    misfits = np.fmin(misfits, 1e100) + 1e-100
    is_relevant = misfits.argsort().argsort() < max(tuning.RELEVANT_SHARE * len(runs), split + 2)
    shares = as_float64([misfits / misfits.mean(), is_relevant / is_relevant.sum()], pilot.y.device)
    return replace(pilot, misfits=shares[0], relevance=shares[1])


def _links(values: Values, runs: Runs, scales: np.ndarray, device: torch.device) -> list[Link]:
    """The identity, and a logarithm for the outputs that never change their sign, if any."""
    units = np.bincount(values.slot, 1 / scales**2) / np.bincount(values.slot)
    output = values.output[values.first_of_slots]
    signs = [np.bincount(output, (sign * runs.slots > 0).any(0)) > 0 for sign in (1, -1)]
    bent = torch.as_tensor((signs[0] != signs[1])[output], device=device)
    identity = Link(as_float64(units**-0.5, device), torch.zeros_like(bent))
    return [identity, replace(identity, bent=bent)] if bent.any() else [identity]


def _kernels(pilot: Emulator, last: Kernel, links: list[Link], prior: KernelPrior) -> Tensor:
    """(links, ·): the better of two fits for each link, from the last kernel and from the prior."""
    runs = len(pilot.y)
    # The runs are in order of their misfit, so these have the same mix of near and far ones.
    places = np.linspace(0, runs - 1, min(runs, tuning.FITTED_CELLS)).round()
    used = torch.as_tensor(places.astype(int), device=pilot.y.device)
    roots = []
    for link in links:
        latent = link(pilot.y[used])
        centred = (latent - latent.mean(0)) * replace(pilot, link=link).sensitivities
        roots.append(
            centred if centred.shape[1] <= len(used) else torch.linalg.qr(centred.T, "r")[1].T
        )
    starts = replace(last, x=torch.cat([last.x, prior.mean.expand_as(last.x)]))
    x, costs = estimate(
        starts, prior, pilot.features[used], pilot.misfits[used], torch.stack(roots * 2)
    )
    (warm, cold), (of_warm, of_cold) = x.chunk(2), costs.chunk(2)
    return warm.where((of_warm <= of_cold)[:, None], cold)


def _local_error(emulator: Emulator) -> float:
    """How badly the relevant runs are predicted from the others, in the outputs' own units.

    Noise is the same for every model. So under noise it is minus the log likelihood of those
    errors, which also favours the link that makes the noise even.
    """
    relevance, units = emulator.relevance, emulator.link.units
    if emulator.is_random:
        variances = emulator.error_root.square().sum(0) * emulator.left_out_variances[:, None]
        squares = variances * (emulator.link.slopes(emulator.y) / units).square()
        error = relevance @ (squares + 1e-6).log().mean(1)
    else:
        error = relevance @ ((emulator.left_out - emulator.y) / units).square().sum(1).log1p()
    return float(error.nan_to_num(torch.inf, torch.inf))
