"""Whether a simulator's runs agree with measured ones."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats

from torchdase._data.arrays import read_numbers
from torchdase._numerics.devices import CPU, chunks, to_numpy
from torchdase.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_flag,
    check_positive,
    check_probability,
    checks_options,
    listing,
    read_percentage,
    warn,
)
from torchdase.results import Result

_SHUFFLES = 1999
# With fewer ways to shuffle the runs than this, a p-value from shuffles could not be small.
_LEAST_ARRANGEMENTS = 200


class _Comparison(NamedTuple):
    statistic: float
    p_value: float
    difference: float  # of the means, simulated less measured
    standard_error: float
    freedom: float  # the degrees of freedom of that error


@dataclass(frozen=True, repr=False, eq=False)
class Agreement(Result):
    """A simulator against measurements. With several outputs, each field is a Series by output.

    Attributes:
        name: What was tested.
        alpha: The size of each output's tests.
        statistic: Welch's t, or for pairs the F of the regression.
        p_value: For the hypothesis that the simulator is right.
        rejected: Whether that is below alpha. False does not show that the simulator is right.
        difference: The simulated mean less the measured one.
        lower: The lower end of its interval at the level 1 − 2·alpha.
        upper: The upper end.
        equivalent: With a tolerance, whether that interval lies within it; otherwise None.
        verdict: "equivalent" if so. Otherwise "different" if the interval lies outside the
            tolerance, or without a tolerance if the test rejects; and else "undecided".
    """

    name: str
    alpha: float
    statistic: Any
    p_value: Any
    rejected: Any
    difference: Any
    lower: Any
    upper: Any
    equivalent: Any
    verdict: Any
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        advice = "\nTo show that the simulator is close enough, give a tolerance."
        return f"{self.name}, at alpha = {self.alpha:g}{advice * (self.equivalent is None)}"


@checks_options
def measurement_test(
    simulated: Any,
    measured: Any,
    *,
    paired: bool = False,
    tolerance: float | str | Mapping[str, float | str] | None = None,
    alpha: float = 0.1,
    textbook: bool = False,
) -> Agreement:
    """Compare a simulator's runs with measured runs of the real system.

    Independent runs are compared in their means, by Welch's test. For pairs, the differences are
    regressed on the sums. Both coefficients are zero just if the means and the variances are equal
    (Kleijnen, Bettonvil and Van Groenendaal, 1998). Regressing the measured on the simulated, and
    testing for a slope of one, would reject a right simulator.

    Args:
        simulated: A number for each run, or a table or dict with those by output. It may have
            further columns, as a history does.
        measured: Likewise. A single measurement is tested for being like one more run.
        paired: Whether each simulated run was driven by the recorded inputs of the measured run in
            the same row.
        tolerance: The greatest difference of the means that does not matter: a number, a
            percentage of the measured mean such as "5%", or a dict of those by output. Two
            one-sided tests then show equivalence. That is about the means alone, also for pairs.
        alpha: How often a right simulator is rejected, and how often one that is off by the
            tolerance is called equivalent.
        textbook: Take the p-value from the t or F distribution alone. That rejects too often for
            skewed outputs. By default, independent runs get the larger of that and a permutation
            p-value, and pairs only the latter, if there are 200 or more ways to permute them.
    """
    if check_probability("alpha", alpha) >= 0.5:
        raise InputError(f"alpha must be below 0.5, not {alpha!r}.")
    check_flag("paired", paired)
    check_flag("textbook", textbook)
    samples, is_flat = _read_samples(simulated, measured)
    for name in tolerance if isinstance(tolerance, Mapping) else ():
        check_choice("A key of tolerance", name, samples)
    rows = {}
    for name, (all_runs, all_real) in samples.items():
        runs, real = _without_gaps(name, all_runs, all_real, paired)
        comparison = (_of_pairs if paired else _of_independent)(name, runs, real, textbook)
        margin = comparison.standard_error * scipy.stats.t.isf(alpha, comparison.freedom)
        lower, upper = comparison.difference - margin, comparison.difference + margin
        row = {"statistic": comparison.statistic, "p_value": comparison.p_value}
        row |= {"rejected": comparison.p_value < alpha, "difference": comparison.difference}
        row |= {"lower": lower, "upper": upper}
        is_different = row["rejected"]
        if tolerance is not None:
            allowed = _read_tolerance(tolerance, name, real.mean())
            row["equivalent"] = -allowed < lower and upper < allowed
            is_different = lower > allowed or upper < -allowed
        doubt = "different" if is_different else "undecided"
        rows[name] = row | {"verdict": "equivalent" if row.get("equivalent") else doubt}
    table = pd.DataFrame.from_dict(rows, "index")
    fields = {name: cells.tolist()[0] if is_flat else cells for name, cells in table.items()}
    title = "Differences against sums of paired runs" if paired else "Means of independent runs"
    return Agreement(title, alpha, **{"equivalent": None} | fields, _table=table)


def _read_samples(simulated: Any, measured: Any) -> tuple[dict[str, list[np.ndarray]], bool]:
    """Both sides' runs by output, and whether there is one output without a name."""
    is_named = [isinstance(side, Mapping | pd.DataFrame) for side in (simulated, measured)]
    if is_named[0] != is_named[1]:
        raise InputError("simulated and measured must both name their outputs, or neither.")
    if not is_named[0]:
        simulated, measured = {"y": simulated}, {"y": measured}
    names = list(measured.keys())
    if not names or (missing := [name for name in names if name not in simulated]):
        lacking = listing(missing) if names else "any output"
        raise InputError(f"measured and simulated do not share {lacking}; drop or rename it.")
    samples: dict[str, list[np.ndarray]] = {str(name): [] for name in names}
    for side, table in (("simulated", simulated), ("measured", measured)):
        for name in names:
            label = f"{side}[{name!r}]" if is_named[0] else side
            runs = np.atleast_1d(to_numpy(read_numbers(label, table[name], CPU)).squeeze())
            if runs.ndim > 1 or np.isinf(runs).any():
                raise InputError(f"{label} must have one finite number for each run.")
            samples[str(name)].append(runs)
    return samples, not is_named[0]


def _without_gaps(
    name: str, runs: np.ndarray, real: np.ndarray, paired: bool
) -> tuple[np.ndarray, np.ndarray]:
    if paired and len(runs) != len(real):
        raise InputError(
            f"Pairs need as many simulated runs as measured, not {len(runs)} and {len(real)}."
        )
    gaps = [np.isnan(runs + real)] * 2 if paired else [np.isnan(runs), np.isnan(real)]
    if count := int(gaps[0].sum() + (not paired) * gaps[1].sum()):
        warn(f"{count} rows of {name!r} have no value, and are left out.", DataWarning)
    return runs[~gaps[0]], real[~gaps[1]]


def _read_tolerance(tolerance: Any, name: str, measured_mean: float) -> float:
    if isinstance(tolerance, Mapping):
        if name not in tolerance:
            raise InputError(f"tolerance has none for {name!r}; give one for each output.")
        tolerance = tolerance[name]
    if (percentage := read_percentage(tolerance)) is not None:
        return check_positive("tolerance", percentage) / 100 * abs(measured_mean)
    return check_positive("tolerance", tolerance)


def _ratio(above: Any, below: Any) -> Any:
    """With 0 / 0 as 0: runs that are all the same show no difference."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(above == 0, 0.0, np.divide(above, below))


def _share_as_large(shuffled: list[np.ndarray], observed: float) -> float:
    return float(1 + (np.concatenate(shuffled) >= observed * (1 - 1e-9)).sum()) / (1 + _SHUFFLES)


def _of_independent(name: str, runs: np.ndarray, real: np.ndarray, textbook: bool) -> _Comparison:
    """Welch's test holds for normal runs with any variances, and shuffling them for runs that have
    one distribution. So the larger p-value holds in both cases."""
    counts = np.array([len(runs), len(real)])
    if counts.min() < 1 or counts.max() < 2:
        raise InputError(f"{name!r} needs runs on both sides, and two or more on one of them.")

    def differences(pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the means, and each mean's variance, for the runs (..., both) of both sides."""
        first, second = np.split(pooled, counts[:1], -1)
        # A single run varies as those of the other side do.
        sides = (first if counts[0] > 1 else second, second if counts[1] > 1 else first)
        variances = np.stack([side.var(-1, ddof=1) for side in sides], -1) / counts
        return first.mean(-1) - second.mean(-1), variances

    pooled = np.append(runs, real) - real[0]
    difference, variances = differences(pooled)
    error, freedom = math.sqrt(variances.sum()), float(counts.max() - 1)
    if counts.min() > 1 and error > 0:
        freedom = 1 / ((variances / error**2) ** 2 / (counts - 1)).sum()
    statistic = float(_ratio(difference, error))
    p_value = float(2 * scipy.stats.t.sf(abs(statistic), freedom))
    if not textbook and math.comb(counts.sum(), min(counts.min(), 20)) >= _LEAST_ARRANGEMENTS:
        # Sorted runs make the p-value the same in whatever order they came.
        rng, ordered, shuffled = np.random.default_rng(0), np.sort(pooled), []
        for part in chunks(_SHUFFLES, len(pooled), CPU):
            gaps, spreads = differences(
                rng.permuted(np.tile(ordered, (part.stop - part.start, 1)), axis=1)
            )
            shuffled.append(np.sign(statistic) * _ratio(gaps, np.sqrt(spreads.sum(-1))))
        p_value = max(p_value, min(1.0, 2 * _share_as_large(shuffled, abs(statistic))))
    return _Comparison(statistic, p_value, float(difference), error, freedom)


def _of_pairs(name: str, runs: np.ndarray, real: np.ndarray, textbook: bool) -> _Comparison:
    """F = (explained / 2) / (left / (n − 2)), of the differences' sum of squares.

    If the simulator is right, swapping a pair only changes its difference's sign. Random signs
    then give a p-value without assuming normal runs. It is that of the same two coefficients over
    their sandwich covariance, which allows for larger differences between larger runs.
    """
    if (count := len(runs)) < 3:
        raise InputError(f"{name!r} needs three or more pairs, not {count}.")
    order = np.lexsort((runs, runs + real))
    differences, sums = (runs - real)[order], (runs + real)[order]
    centred = sums - sums.mean()
    basis = np.column_stack([np.full(count, count**-0.5), _ratio(centred, np.linalg.norm(centred))])
    explained = np.square(differences @ basis).sum()
    left = max(differences @ differences - explained, 0)
    statistic = float(_ratio(explained / 2, left / (count - 2)))
    p_value = float(scipy.stats.f.sf(statistic, 2, count - 2))
    if not textbook and count > math.log2(_LEAST_ARRANGEMENTS):
        rng, shuffled = np.random.default_rng(0), []
        scores = scipy.linalg.orth(differences[:, None] * basis)
        for part in chunks(_SHUFFLES, count, CPU):
            signs = rng.choice([-1, 1], (part.stop - part.start, count))
            shuffled.append(np.square(signs @ scores).sum(-1))
        p_value = _share_as_large(shuffled, np.square(scores.sum(0)).sum())
    error = differences.std(ddof=1) / math.sqrt(count)
    return _Comparison(statistic, p_value, differences.mean(), error, count - 1)
