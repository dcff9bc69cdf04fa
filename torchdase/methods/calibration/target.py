"""Measurements as the target of a search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdase.methods.calibration.fitting import working_scales
from torchdase.methods.calibration.measurements import Measurements
from torchdase.methods.calibration.parameters import Parameters
from torchdase.methods.calibration.runs import read_runs
from torchdase.methods.history import History
from torchdase.methods.method import Context, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.targets.target import Target

_MISFIT = "misfit"


class MeasuredTarget(Target):
    """It shows the general search a history of only the parameters and each run's RMS residual.

    That serves the search's first design, and its rules for failures and penalties. A run that
    cannot be compared with the measurements counts as failed there.

    Attributes:
        compared: The measured values and the runs that give them, once a run has.
    """

    def __init__(self, context: Context, measurements: Measurements, start: object) -> None:
        self.whole, self.measurements = context, measurements
        self.parameters = Parameters(context.space, context.region, measurements, context.device)
        columns, region = self.parameters.columns, self.parameters.region
        self.compared, misfits = read_runs(context.history, measurements, columns), {}
        if self.compared is not None:
            values, runs = self.compared
            scales = working_scales(values, runs)
            misfits = dict(
                zip(runs.index, runs.rms_residuals(values, scales).tolist(), strict=True)
            )
        viewed = [
            run._replace(outputs={_MISFIT: misfits.get(index, np.nan)})
            for index, run in enumerate(context.history.runs)
        ]
        history = History(viewed, columns)
        history.discarded = context.history.discarded
        self.modelled = self.answered = replace(
            context,
            space=self.parameters.space,
            region=region,
            goal=Objectives((_MISFIT,), (False,), {}),
            history=history,
            start=None if start is None else region.read_start(start),
        )

    def first_design_size(self, decisions: int) -> int:
        """A little more than the slopes need, since a run gives many values. Noise needs more."""
        inputs = len(self.whole.space)
        return (inputs + 2) * (1 + self.whole.random + (inputs > decisions))

    def confirmation(self, wanted: int | None) -> int:
        return 0

    def with_conditions(self, X: np.ndarray, experiments: np.ndarray) -> np.ndarray:
        """All the inputs, for rows of parameters and an experiment for each."""
        whole = np.empty((len(X), len(self.whole.space)))
        is_parameter = np.isin(np.arange(whole.shape[1]), self.parameters.columns)
        whole[:, is_parameter], whole[:, ~is_parameter] = (
            X,
            self.measurements.experiments[experiments],
        )
        return whole

    def placed(self, following: Proposal | Stop) -> Proposal | Stop:
        """The first design spreads over the experiments. A step has chosen its own."""
        if isinstance(following, Stop) or following.purpose != "initial":
            return following
        # Multiples of the golden ratio spread evenly, however many are taken.
        turns = (len(self.whole.history) + np.arange(len(following.X))) * 0.6180339887 % 1
        experiments = (turns * len(self.measurements.experiments)).astype(int)
        return replace(following, X=self.with_conditions(following.X, experiments))
