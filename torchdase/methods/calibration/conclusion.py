"""From the runs of a calibration to its result."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import warn
from torchdase.methods.calibration import determinacy, notes
from torchdase.methods.calibration.misfit import SIGNIFICANCE, excess_scatter, judge_misfit
from torchdase.methods.calibration.results import LEVEL, Calibrated
from torchdase.methods.calibration.search import CalibrationSearch
from torchdase.methods.search import tuning
from torchdase.methods.search.state import SearchState
from torchdase.space.space import coding

# The band around the simulated values comes from so many samples.
_BAND_SAMPLES = 400
# A best run whose χ² may be this much above the least is said to be unfinished.
_NOTABLE_GAIN = 1.0
_TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]


class Conclusion:
    def __init__(self, search: CalibrationSearch) -> None:
        self.search, self.parameters = search, search.parameters
        self.values, self.runs = search.compared
        # The result must not change while the runs stay the same.
        self.rng = np.random.default_rng([search.context.seed, len(self.runs)])
        self.survey = search.survey(SearchState.restored(search.context.state), self.rng)
        anchors, optimum = self.survey.posterior.anchors, self.survey.optima[0]
        self.at_optimum = search.posterior(anchors, optimum, 1, self.rng)
        self.posterior = search.posterior(anchors, optimum, tuning.ISLANDS, self.rng)
        temperature = self.survey.posterior.temperature
        self.posterior.temperature = self.at_optimum.temperature = temperature
        self.islands = self.posterior.sample(tuning.FINAL_SAMPLE, self.survey.optima, self.rng)
        # In a random order, so that any part of the table is a sample too.
        self._order = self.rng.permutation(tuning.FINAL_SAMPLE.particles)
        self.u = to_numpy(self.islands.flatten(0, 1))[self._order]
        self.X = self.parameters.decode(self.u)

    def _tensor(self, numbers: np.ndarray) -> Tensor:
        return as_float64(numbers, self.parameters.device)

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        return coding(self.parameters.space).frame(X)[list(self.parameters.space)]

    @cached_property
    def _is_a_run_best(self) -> bool:
        """Whether the answer is a run. A run shows its χ² for sure, unless the optimum is expected
        to be notably better even with all of the emulator's error against it."""
        risk = float(self.survey.posterior.added_chi_square(self.survey.optima[:1]))
        is_beaten = self.survey.gain - (1 - tuning.FIT_CAUTION) * risk > _NOTABLE_GAIN
        return self.search.runs_are_exact and not is_beaten

    @cached_property
    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        """The best fit in the parameters' units, and its simulated values."""
        if self._is_a_run_best:
            run = self.survey.best_run
            return self.runs.X[run], self.runs.slots[run, self.values.slot]
        x = self.parameters.decode(to_numpy(self.survey.optima[0]))
        return x, to_numpy(self.at_optimum.errors.simulated)

    def _band(self) -> np.ndarray:
        """(2, values): where the expected outputs lie, for plausible parameters."""
        emulator, u = self.posterior.emulator, self._tensor(self.u[:_BAND_SAMPLES])
        features = self.parameters.features(u)
        columns = self.posterior.error_shapes
        errors = self._tensor(self.rng.normal(size=(len(u), columns.shape[1]))) @ columns.T
        stds = self.posterior.variances_at(u).sqrt()
        return np.quantile(to_numpy(emulator.predict(features) + stds[:, None] * errors), _TAILS, 0)

    @cached_property
    def _places(self) -> dict[str, pd.Series]:
        """The columns that say where each value was measured."""
        values, measurements, places = self.values, self.values.measurements, {}
        if (conditions := measurements.conditions) is not None:
            table = coding(conditions).frame(measurements.experiments[values.experiment])
            places = {name: table[name] for name in conditions}
        has_times = np.array([series.times is not None for series in measurements.series.values()])
        is_curve = has_times | (np.bincount(values.output, values.time) > 0)
        if is_curve.any():
            name = measurements.time or ("time" if has_times.any() else "position")
            places[name] = pd.Series(values.time).where(is_curve[values.output])
        return places

    def _residuals(self) -> pd.DataFrame:
        values, posterior, simulated = self.values, self.at_optimum, self._best[1]
        errors = posterior.errors.total_errors(posterior.error_parameters)
        lower, upper = self._band()
        columns = {"measured": values.measured, "error": to_numpy(errors), "simulated": simulated}
        columns |= {"lower": lower, "upper": upper}
        columns["residual"] = (values.measured - simulated) / columns["error"]
        names = ["output", *columns]
        places = {name + "_" * (name in names): cells for name, cells in self._places.items()}
        return pd.DataFrame(
            {"output": np.array(values.outputs)[values.output], **places, **columns}
        )

    def _chi_square(self) -> float:
        posterior, residuals = self.at_optimum, self._tensor(self.values.measured - self._best[1])
        return float(
            posterior.errors.whitened(posterior.error_parameters, residuals[:, None]).square().sum()
        )

    def _estimated_errors(self) -> dict[str, float]:
        errors, values = self.at_optimum.errors, self.values
        sizes = to_numpy(errors.estimated_errors(self.at_optimum.error_parameters[0]))
        rows = np.flatnonzero(errors.is_estimated)
        return {values.outputs[values.output[row]]: float(sizes[row]) for row in rows}

    def _log_density(self, u: np.ndarray) -> np.ndarray:
        """Between a stepped input's values it is the higher of its own and the nearest value's, so
        that neither a ridge across the steps nor a gap without runs counts as a valley."""
        points, posterior = self._tensor(u)[None], self.posterior
        between = posterior.log_prior(points) - posterior.deviance(points) / 2
        return to_numpy(between.maximum(posterior.log_density(points)).mean(0))

    @cached_property
    def _groups(self) -> np.ndarray:
        return determinacy.separate_settings(self.u, self._log_density, self.rng)

    def _alternatives(self) -> pd.DataFrame:
        """The likeliest sample of each separate group, or no row if there is only one."""
        count = self._groups.max() + 1
        groups = [
            np.flatnonzero(self._groups == label) for label in range(count if count > 1 else 0)
        ]
        peaks = [rows[self._log_density(self.u[rows]).argmax()] for rows in groups]
        table = self._frame(self.X[peaks])
        shares = [len(rows) / len(self.u) for rows in groups]
        return table.assign(**{"share" + "_" * ("share" in table): shares})

    def _determinacy(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        """The undetermined parameters, the tied combinations, and sentences on both.

        They are those of the likeliest group of samples.
        """
        space, is_main = self.parameters.space, self._groups == 0
        X, rows = self.X[is_main], self._order[is_main]
        of_islands = to_numpy(self.posterior.deviance(self.islands))
        deviances = determinacy.Deviances(of_islands.ravel()[rows], rows // of_islands.shape[1])
        sides = {
            name: deviances.open_sides_of_parameter(X[:, j], self.parameters.prior_draws(j))
            for j, name in enumerate(space)
        }
        is_loose = np.any(list(sides.values()), 1) & ~self.parameters.is_category
        ends, sentences, tied = {}, [], set[str]()
        for tie in determinacy.tied_combinations(X, deviances, np.flatnonzero(is_loose).tolist()):
            names, text = [space.names[j] for j in tie.columns], tie.text(space.names)
            ends[text] = np.quantile(tie(X), [0.5, *_TAILS])
            sentences.append(notes.on_combination(names, text, *ends[text][1:]))
            tied.update(names)
        untied = {name: pair for name, pair in sides.items() if name not in tied}
        if names := [name for name, pair in untied.items() if all(pair)]:
            sentences.append(notes.on_undetermined(names))
        for side, only in (("below", (True, False)), ("above", (False, True))):
            if names := [name for name, pair in untied.items() if pair == only]:
                sentences.append(notes.on_open_side(names, side))
        table = pd.DataFrame.from_dict(ends, "index", float, ["value", "lower", "upper"])
        return [name for name, pair in sides.items() if all(pair)], table, sentences

    def _is_short_of_runs(self) -> bool:
        """Whether the emulator's errors exceed the measurements', along the parameters' slopes."""
        posterior, k = self.at_optimum, len(self.parameters)
        if posterior.temperature > tuning.NOTABLE_TEMPERATURE:
            return True
        variance = posterior.variances_at(self._tensor(self.u[:_BAND_SAMPLES])).median()
        columns = torch.cat([posterior.slopes, posterior.error_shapes], 1)
        whitened = posterior.errors.whitened(posterior.error_parameters, columns)[0]
        directions = torch.linalg.qr(whitened[:, :k])[0]
        return bool(
            variance * (directions.T @ whitened[:, k:]).square().sum() > directions.shape[1]
        )

    def _remedies(self) -> list[str]:
        assumptions, is_random = self.search.assumptions, self.search.context.random
        is_offered = {
            "measured_runs=1": is_random and not self.at_optimum.errors.has_run_noise.any(),
            "discrepancy=True": not assumptions.discrepancy,
            "autocorrelated=True": not assumptions.autocorrelated and self.values.follows.any(),
        }
        return [option for option, is_apt in is_offered.items() if is_apt]

    def _notes_on_the_runs(self) -> list[str]:
        search, sentences = self.search, []
        if self._is_short_of_runs():
            sentences.append(notes.FEW_RUNS)
        if self._is_a_run_best and self.survey.gain > _NOTABLE_GAIN:
            sentences.append(notes.on_unfinished(self.survey.gain))
        if search.context.random:
            has_noise = self.at_optimum.errors.has_run_noise.any()
            sentences.append(
                notes.on_run_noise(search.assumptions.measured_runs or 1 if has_noise else None)
            )
        if left_out := int((~search.context.history.pending).sum()) - len(self.runs):
            sentences.append(notes.on_left_out(left_out))
        return sentences

    def result(self, history: pd.DataFrame, stop_reason: str) -> Calibrated:
        residuals, alternatives = self._residuals(), self._alternatives()
        undetermined, combinations, sentences = self._determinacy()
        misfit, estimated = judge_misfit(self.at_optimum, self.rng), self._estimated_errors()
        places = list(residuals)[1 : 1 + len(self._places)]
        conditions = len(self.values.measurements.conditions or ())
        if len(alternatives):
            sentences.insert(0, notes.on_alternatives(len(alternatives)))
        if misfit.p_value < SIGNIFICANCE:
            stretch = residuals.iloc[misfit.stretch]
            sentences.insert(0, notes.on_misfit(misfit.p_value, stretch, places, self._remedies()))
            warn(sentences[0])
        for name, ratio in excess_scatter(self.at_optimum.errors).items():
            sentences.append(notes.on_scatter(name, ratio))
            warn(sentences[-1])
        if estimated:
            sentences.append(notes.on_estimated_errors(estimated))
        return Calibrated(
            x=coding(self.parameters.space).point(self._best[0]),
            samples=self._frame(self.X),
            chi_square=self._chi_square(),
            source="measured" if self._is_a_run_best else "predicted",
            p_value=misfit.p_value,
            residuals=residuals,
            estimated_errors=estimated,
            undetermined=tuple(undetermined),
            combinations=combinations,
            alternatives=alternatives,
            notes=(*sentences, *self._notes_on_the_runs()),
            stop_reason=stop_reason,
            history=history,
            _best=self._frame(self._best[0][None]).astype(object).iloc[0],
            _conditions=tuple(places[:conditions]),
            _time=next(iter(places[conditions:]), None),
        )
