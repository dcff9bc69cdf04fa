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
from torchdase.methods.calibration.parameters import Parameters, cube_of
from torchdase.methods.calibration.runs import Runs
from torchdase.methods.calibration.values import Values
from torchdase.methods.search import tuning


def working_scales(values: Values, runs: Runs, is_random: bool) -> np.ndarray:
    """A rough error for each value, in whose units the runs are compared and modelled.

    Where none is given, it is the root mean square residual of the output in the best runs. For a
    random simulator, it is at least the spread of those runs.
    """
    given = values.given_errors(values.measured)
    simulated = runs.slots[:, values.slot]
    is_mine = runs.experiment[:, None] == values.experiment
    sizes = np.sqrt(values.by_output(np.square(values.measured))) + np.abs(simulated).mean()
    scales = np.where(values.has_error, given, values.by_output(simulated.std(0)) + 1e-9 * sizes)
    for _ in range(2):
        # The best runs of each experiment: a few without noise, and a third with it.
        ranks = (
            np.where(is_mine, runs.misfits(values, scales)[:, None], np.inf).argsort(0).argsort(0)
        )
        is_best = is_mine & (ranks < (np.ceil(is_mine.sum(0) / 3) if is_random else 1))
        squares = np.square((simulated - values.measured) * is_best).sum(0)
        counts = values.by_output(is_best.sum(0)) + 1e-300
        estimated = np.sqrt(values.by_output(squares) / counts)
        estimated = np.where(estimated > 1e-9 * sizes, estimated, scales)
        scales = np.where(values.has_error, given, estimated)
    return scales


def fit_emulator(
    values: Values,
    runs: Runs,
    parameters: Parameters,
    is_random: bool,
    memory: dict[str, Any],
) -> Emulator:
    """Of the best runs, if there are too many. `memory` keeps the kernels for the next fit."""
    device, scales = parameters.device, working_scales(values, runs, is_random)
    runs = runs.take(runs.misfits(values, scales).argsort(stable=True)[: tuning.MOST_EMULATED])
    features = parameters.features(as_float64(parameters.encode(runs.X), device))
    split, curvatures = features.shape[1], parameters.feature_curvatures
    experiments = features.new_empty(1, 0)
    if (space := values.measurements.conditions) is not None:
        conditions = cube_of(space, device)
        of_runs, experiments = (
            conditions.features(as_float64(conditions.encode(X), device))
            for X in (runs.conditions, values.measurements.experiments)
        )
        features = torch.cat([features, of_runs], 1)
        curvatures = np.append(curvatures, conditions.feature_curvatures)
    prior = KernelPrior.of(curvatures, is_random, device)
    y, links = as_float64(runs.slots, device), _links(values, runs, scales, device)
    if memory.get("size") != [len(prior.mean), len(links)]:
        starts = {name: [prior.mean.tolist()] * len(links) for name in FAMILY_NAMES}
        memory.update(
            size=[len(prior.mean), len(links)], kernels=starts, chosen=[FAMILY_NAMES[1], 0]
        )

    # A run's misfit is that of its parameters in all experiments, without its noise.
    family, link = memory["chosen"]
    kernel = Kernel(family, as_float64(memory["kernels"][family][link], device), split)
    even = torch.full_like(y[:, 0], 1 / len(runs))
    pilot = Emulator(
        kernel, links[link], values, features, y, len(runs) * even, even, experiments, is_random
    )
    misfits = np.square(runs.misfits(values, scales))
    if is_random or len(experiments) > 1:
        predicted = to_numpy(pilot.predict(features[:, :split]))
        misfits = np.square((predicted - values.measured) / scales).mean(1)
    misfits = np.fmin(misfits, 1e100) + 1e-100
    count = max(tuning.RELEVANT_SHARE * len(runs), len(parameters) + 2)
    is_relevant = misfits.argsort(stable=True).argsort() < count
    pilot = replace(
        pilot,
        misfits=as_float64(misfits / misfits.mean(), device),
        relevance=as_float64(is_relevant / is_relevant.sum(), device),
    )

    candidates = {}
    for family in FAMILY_NAMES:
        starts = Kernel(family, as_float64(memory["kernels"][family], device), split)
        modes = _kernels(pilot, starts, links, prior)
        memory["kernels"][family] = modes.tolist()
        for index, x in enumerate(modes):
            candidates[family, index] = replace(
                pilot, kernel=Kernel(family, x, split), link=links[index]
            )
    errors = {key: _local_error(emulator, links[0].units) for key, emulator in candidates.items()}
    chosen = min(errors, key=errors.__getitem__)
    if not np.isfinite(errors[chosen]):
        raise FitError("No Kriging model could be fitted to the runs so far.")
    memory["chosen"] = list(chosen)
    return candidates[chosen]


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
        # A latent unit is worth this many errors where the runs fit the measurements.
        worth = pilot.relevance @ link.slopes(pilot.y) / link.units
        centred = (latent - latent.mean(0)) * worth
        roots.append(
            centred if centred.shape[1] <= len(used) else torch.linalg.qr(centred.T, "r")[1].T
        )
    starts = replace(last, x=torch.cat([last.x, prior.mean.expand_as(last.x)]))
    x, costs = estimate(
        starts, prior, pilot.features[used], pilot.misfits[used], torch.stack(roots * 2)
    )
    (warm, cold), (of_warm, of_cold) = x.chunk(2), costs.chunk(2)
    return warm.where((of_warm <= of_cold)[:, None], cold)


def _local_error(emulator: Emulator, units: Tensor) -> float:
    """How badly the relevant runs are predicted from the others, in the outputs' own units.

    Noise is the same for every model. So under noise it is minus the log likelihood of those
    errors, which also favours the link that makes the noise even.
    """
    relevance = emulator.relevance
    if emulator.is_random:
        variances = emulator.error_root.square().sum(0) * emulator.left_out_variances[:, None]
        squares = variances * (emulator.link.slopes(emulator.y) / units).square()
        error = relevance @ (squares + 1e-6).log().mean(1)
    else:
        error = relevance @ ((emulator.left_out - emulator.y) / units).square().sum(1).log1p()
    return float(error.nan_to_num(torch.inf, torch.inf))
