"""The search for the parameters that fit measurements.

Each step goes through these modules:

    runs        what each run gives for the measured `values`
    fitting     an `emulator` of those values, as a function of the parameters
    posterior   the parameters' density, given the measurements' `errors` and the emulator's
    best_fit    the optimum of the emulator's fit
    choice      the next runs: at that optimum, and where they teach most about plausible settings

`conclusion` samples the posterior thoroughly, and reads it with `determinacy` and `misfit`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError
from torchdase.methods.calibration import best_fit
from torchdase.methods.calibration.choice import next_runs
from torchdase.methods.calibration.errors import Assumptions
from torchdase.methods.calibration.fitting import fit_emulator, working_scales
from torchdase.methods.calibration.posterior import Anchors, Posterior
from torchdase.methods.calibration.runs import Runs
from torchdase.methods.calibration.target import MeasuredTarget
from torchdase.methods.calibration.values import Values
from torchdase.methods.method import Proposal, Stop
from torchdase.methods.search import tuning
from torchdase.methods.search.options import Options
from torchdase.methods.search.search import Search
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.failures import success_of_level, usable

NO_CURVE = "autocorrelated is about the errors along a curve; measured has none."


class Survey(NamedTuple):
    """What the runs so far say about the parameters. Points are on the cube."""

    posterior: Posterior  # with the mode of what is unknown about the errors
    plausible: Tensor  # (count, k), a rough sample of it
    optima: Tensor  # (count, k): local optima of the emulator's fit, the best first
    best_run: int  # the index of the allowed run whose parameters fit best
    gain: float  # in χ², that the optimum promises over that run


class CalibrationSearch(Search):
    """It has the phases of any search, with a step of its own."""

    target: MeasuredTarget

    def __init__(self, options: Options, target: MeasuredTarget, assumptions: Assumptions) -> None:
        super().__init__(options, target)
        self.parameters, self.assumptions = target.parameters, assumptions

    @cached_property
    def compared(self) -> tuple[Values, Runs]:
        """Without the runs whose outputs are a penalty."""
        assert self.target.compared is not None
        values, runs = self.target.compared
        if self.assumptions.autocorrelated and not values.follows.any():
            raise InputError(NO_CURVE)
        return values, runs.take(usable(self.context)[runs.index])

    @property
    def runs_are_exact(self) -> bool:
        """Whether a single run gives the true χ² of its parameters."""
        return not self.context.random and len(self.target.measurements.experiments) == 1

    @cached_property
    def log_success(self) -> Callable[[Tensor], Tensor] | None:
        success = success_of_level(self.context, 0.0, self.context.rng(2))
        if success is None:
            return None
        levels = as_float64(self.parameters.region.levels, self.context.device)

        def log_success(u: Tensor) -> Tensor:
            # The region's coordinates have a category as its index.
            indices = (u * levels).floor().minimum(levels - 1)
            return success.without_cut(indices.where(levels > 0, u))

        return log_success

    def posterior(
        self, anchors: Anchors, reference: Tensor, islands: int, rng: np.random.Generator
    ) -> Posterior:
        return Posterior(
            anchors, self.parameters, self.assumptions, reference, self.log_success, islands, rng
        )

    def survey(self, state: SearchState, rng: np.random.Generator) -> Survey:
        (values, runs), parameters, context = self.compared, self.parameters, self.context
        memory = state.warm_starts.setdefault("emulator", {})
        scales = working_scales(values, runs)
        emulator = fit_emulator(values, runs, scales, parameters, context.random, memory)
        anchors = Anchors.of(emulator)
        allowed = np.flatnonzero(parameters.region.allows(runs.X, rounded=True))
        points = as_float64(parameters.encode(runs.X[allowed]), context.device)
        residuals = to_numpy(emulator.predict(parameters.features(points))) - values.measured
        rough_costs = np.square(residuals / scales).sum(1)
        reference = points[int(rough_costs.argmin())]
        # Errors are estimated at the best fit, which in turn depends on them.
        for _ in range(1 if values.has_error.all() and self.runs_are_exact else 2):
            posterior = self.posterior(anchors, reference, 1, rng)
            costs = best_fit.cost(posterior, points)
            reference = best_fit.descend(posterior, points[costs.argmin()][None])[0][0]
        plausible = posterior.sample(tuning.ROUGH_SAMPLE, reference[None], rng)[0]
        posterior.temperature = posterior.temperature_for(plausible)
        if posterior.temperature > tuning.NOTABLE_TEMPERATURE:
            plausible = posterior.sample(tuning.ROUGH_SAMPLE, reference[None], rng)[0]
        promising = plausible[best_fit.cost(posterior, plausible).argsort()[: tuning.FIT_STARTS]]
        optima, least = best_fit.descend(posterior, torch.cat([reference[None], promising]))
        best_run, gain = allowed[int(costs.argmin())], float(costs.min() - least.min())
        return Survey(posterior, plausible, optima[least.argsort()], best_run, gain)

    def _step(self, state: SearchState, count: int, room: float) -> Proposal | Stop:
        """Single runs take turns between the optimum and learning, and a batch has both.

        Under noise no one run shows the fit, so all are for learning.
        """
        context, rng = self.context, self.context.rng(3)
        if context.random:
            growth = int(tuning.CALIBRATION_GROWTH * len(context.history))
            count = max(count, tuning.LEAST_POINTS, growth)
        count, survey = int(min(count, room)), self.survey(state, rng)
        is_due = count > 1 or state.turn % 2 == 0 or room <= tuning.CLOSING_RUNS
        runs_optimum = is_due and not context.random and survey.gain > tuning.LEAST_FIT_GAIN
        optimum, plausible = survey.optima[0] if runs_optimum else None, survey.plausible
        state.turn += 1
        X = next_runs(self.target, survey.posterior, plausible, optimum, count, rng)
        return Proposal(X, "search", fresh=True)
