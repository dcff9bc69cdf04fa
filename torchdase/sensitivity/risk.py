"""The distribution of an output, from a plain sample or from subset simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from torchdase.errors import ExtrapolationWarning, InputError, check_level, check_probability, warn
from torchdase.kriging.noise.runs import Of
from torchdase.results import Result, reach
from torchdase.sensitivity.input_data import EstimatedInput
from torchdase.sensitivity.reach import Reach, Tail

# The quantiles that the table shows.
_SHOWN_QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)
# A share's variance from N data counts as 1 + this/N times as large, as t with N/2 degrees would.
_ESTIMATED_VARIANCE = 4


class Estimate(NamedTuple):
    """A number with its confidence interval."""

    value: float
    lower: float
    upper: float

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, repr=False, eq=False)
class Risk(Result):
    """The distribution of an output when the inputs vary.

    The distribution is chance. An interval is doubt about it: from the sample, from a metamodel,
    and from the data behind any estimated input. `errors` tells those apart.

    A metamodel's probability or quantile may be decided beyond its runs. It then warns with an
    `ExtrapolationWarning`, and its interval allows for any output where no run lies.

    Attributes:
        output: The output's name.
        samples: Its values.
        weights: Their probabilities, which are equal unless a rare event was sought.
        history: The simulator's runs, or None for a metamodel.
        of: Whether it is the distribution of one "run" or of its "mean"; None without noise.
        assumption: How the inputs were taken to vary, if no space said so; else None.
    """

    output: str
    samples: np.ndarray
    weights: np.ndarray
    history: pd.DataFrame | None
    of: Of | None
    _family: np.ndarray
    _draws: np.ndarray  # (draws, the first samples): what plausible metamodels give
    _event: dict[str, float]
    _estimated: list[EstimatedInput]
    _reach: Reach | None = None  # of a metamodel's runs
    _range: tuple[float, float] = (-np.inf, np.inf)  # in which the output lies, by its link
    assumption: str | None = None

    def _inside(self, values: np.ndarray, above: float | None, below: float | None) -> np.ndarray:
        return (values > (-np.inf if above is None else above)) & (
            values < (np.inf if below is None else below)
        )

    def _sought(self, above: float | None, below: float | None) -> tuple[Any, Any]:
        if above is None and below is None:
            if not self._event:
                raise InputError("Give a value as above= or below=.")
            return self._event.get("above"), self._event.get("below")
        return above, below

    def _variances(self, values: np.ndarray, mean: float) -> np.ndarray:
        """Of the values' mean: from the sample, and then from each estimated input's data."""
        deviations = self.weights * (values - mean)
        of_data = (own.variance(self.weights, deviations) for own in self._estimated)
        return np.array([(np.bincount(self._family, deviations) ** 2).sum(), *of_data])

    def _inflated(self, inside: np.ndarray, probability: float) -> np.ndarray:
        """Those of a share. The data's are estimates too, which for a mean Student's t allows."""
        sizes = np.array([np.inf, *(own.size for own in self._estimated)])
        return self._variances(inside, probability) * (1 + _ESTIMATED_VARIANCE / sizes)

    def _shifts(self, values: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """How each plausible metamodel moves the values' mean."""
        weights = self.weights[: drawn.shape[1]]
        return (drawn * 1.0 - values[: len(weights)]) @ weights / weights.sum()

    def probability(
        self, above: float | None = None, below: float | None = None, *, level: float = 0.9
    ) -> Estimate:
        """Of an output above a value, below one, or between two; by default, the event sought."""
        event = self._sought(above, below)
        estimate, caution = self._probability(event, level)
        # The event that was sought has had its warning.
        if caution and event != (self._event.get("above"), self._event.get("below")):
            warn(caution, ExtrapolationWarning)
        return estimate

    def _probability(self, event: tuple[Any, Any], level: float) -> tuple[Estimate, str | None]:
        """The estimate, and a caution if it is decided beyond the runs."""
        estimate = self._modelled_probability(event, level)
        if self._reach is None:
            return estimate, None
        # Between two values, the one nearer the centre decides most of the probability.
        tails = (self._tail_at(value) for value in event if value is not None)
        tail = max(tails, key=lambda tail: tail.probability)
        undecided = self._undecided(self._reach, tail)
        if undecided is None:
            return estimate, None
        lower = max(0.0, min(estimate.lower, estimate.value - undecided))
        upper = min(1.0, max(estimate.upper, estimate.value + undecided))
        caution = (
            f"The probability of {self.output} {'above' if tail.sign > 0 else 'below'} "
            f"{tail.value:g} is decided beyond the runs, where the model only extrapolates. Its "
            f"interval allows for any output there. {self._reach.remedy(tail.value)}"
        )
        return Estimate(estimate.value, lower, upper), caution

    def _undecided(self, reach: Reach, tail: Tail) -> float | None:
        """As `Reach.undecided`. No run is needed for a tail past the end of a noisy output's range.

        Noise that an end holds in shows that end to be real. A deterministic output may only not
        have reached it yet.
        """
        end = self._range[tail.sign > 0]
        if self.of is not None and tail.sign * (tail.value - end) >= 0:
            return None
        return reach.undecided(tail, self.samples, self.weights)

    def _tail_at(self, value: float) -> Tail:
        above = float(self.weights @ (self.samples > value))
        below = float(self.weights @ (self.samples < value))
        return Tail(1, value, above) if above <= below else Tail(-1, value, below)

    def _modelled_probability(self, event: tuple[Any, Any], level: float) -> Estimate:
        """With the interval that holds if any metamodel's own account of its error does."""
        tail = check_level(level)
        inside = self._inside(self.samples, *event)
        p = min(1.0, float(self.weights @ inside))
        # Clopper and Pearson's interval, for as many independent runs as this sample is worth.
        # Doubt about the data is no count, so it takes that interval towards Jeffreys's.
        if 0 < inside.sum() < len(inside):
            variances = self._inflated(inside, p)
            size, more = p * (1 - p) / variances.sum(), (1 - variances[0] / variances.sum()) / 2
        else:
            sizes = (own.size for own in self._estimated if not own.has_tails)
            size, more = min([1 / self.weights.min(), *sizes]), 0.0
        events, others, beta = p * size, (1 - p) * size, scipy.stats.beta
        lower = beta.ppf(tail, events + more, others + 1 - more) if inside.any() else 0.0
        upper = 1.0 if inside.all() else beta.isf(tail, events + 1 - more, others + more)
        shifts = self._shifts(inside, self._inside(self._draws, *event))
        found = _widened(p, lower, upper, shifts, tail)
        return Estimate(p, max(found.lower, 0.0), min(found.upper, 1.0))

    def errors(self, above: float | None = None, below: float | None = None) -> pd.Series:
        """The standard error that each source of doubt gives that probability, or else the mean.

        More runs lower the sample's or the metamodel's, and only more data an input's.
        """
        values, drawn = self.samples, self._draws
        if self._event or (above, below) != (None, None):
            values, drawn = (
                self._inside(own, *self._sought(above, below)) for own in (values, drawn)
            )
        sample, *of_data = self._variances(values, self.weights @ values)
        shifts = self._shifts(values, drawn)
        variances = {"sample": sample, "metamodel": shifts @ shifts / max(1, len(shifts))}
        names = (f"data on {own.name}" for own in self._estimated)
        return pd.Series(variances | dict(zip(names, of_data, strict=True)), name="error") ** 0.5

    def quantile(self, probability: float, *, level: float = 0.9) -> Estimate:
        """The value that the output stays below with that probability."""
        estimate, is_beyond = self._quantile(probability, level)
        if is_beyond:
            warn(self._quantile_caution({probability: estimate}), ExtrapolationWarning)
        return estimate

    def _quantile(self, probability: float, level: float) -> tuple[Estimate, bool]:
        """The estimate, and whether it is decided beyond the runs.

        If so it has no outer bound. Its inner one is where it would be if nothing that the runs
        leave undecided were in the tail.
        """
        value, lower, upper = estimate = self._modelled_quantile(probability, level)
        if self._reach is None:
            return estimate, False
        tail = Tail(1 if probability > 0.5 else -1, value, min(probability, 1 - probability))
        undecided = self._undecided(self._reach, tail)
        if undecided is None:
            return estimate, False
        share = probability - tail.sign * undecided
        inner = float(self._at(self.samples, share)) if 0 < share < 1 else -tail.sign * np.inf
        ends = (min(lower, inner), np.inf) if tail.sign > 0 else (-np.inf, max(upper, inner))
        estimate = Estimate(value, *ends)
        return estimate if self.of is None else self._in_range(estimate), True

    def _quantile_caution(self, estimates: dict[float, Estimate]) -> str:
        """For quantiles that are decided beyond the runs, by their probability."""
        assert self._reach is not None
        shares = " and ".join(f"{100 * probability:.10g}%" for probability in estimates)
        first = next(iter(estimates.values()))
        return (
            f"The quantile of {self.output} at {shares} is decided beyond the runs, where the "
            f"model only extrapolates. {self._reach.remedy(first.value)}"
        )

    def _at(self, values: np.ndarray, shares: Any) -> np.ndarray:
        """The quantiles of the first samples' values (..., N), under their weights."""
        weights = self.weights[: values.shape[-1]]
        return np.quantile(values, shares, axis=-1, weights=weights, method="inverted_cdf")

    def _modelled_quantile(self, probability: float, level: float) -> Estimate:
        """With the interval that holds if any metamodel's own account of its error does."""
        tail = check_level(level)
        at = self._at
        value = float(at(self.samples, check_probability("probability", probability)))
        beyond = self.samples > value if probability > 0.5 else self.samples < value
        rare, tails = min(probability, 1 - probability), [tail, 1 - tail]
        variances = self._inflated(beyond, rare)
        size = rare * (1 - rare) / variances.sum() if beyond.any() else 1 / self.weights.min()
        by_data = variances[0] < variances.sum() / 2 or not beyond.any()
        unseen = [own.size for own in self._estimated if own.size * rare < 1 and not own.has_tails]
        if by_data and beyond.any() and not unseen:
            counts = np.array([probability, 1 - probability]) * size
            shares = scipy.stats.beta.ppf(tails, *(counts + 0.5))
        else:
            size = min([size, *unseen * int(by_data)])
            # The order statistics between which the quantile lies with that confidence.
            ranks = scipy.stats.binom.ppf(tails, np.ceil(size), probability) + np.array([-0.5, 0.5])
            shares = ranks / np.ceil(size)
        lower, upper = np.where(
            (shares < 0) | (shares > 1), [-np.inf, np.inf], at(self.samples, shares.clip(0, 1))
        )
        shifts = (
            at(self._draws, probability) - at(self.samples[: self._draws.shape[1]], probability)
            if len(self._draws)
            else np.zeros(0)
        )
        return self._in_range(_widened(value, lower, upper, shifts, tail))

    def _in_range(self, estimate: Estimate) -> Estimate:
        return Estimate(*np.clip(estimate, *self._range).tolist())

    def mean(self, *, level: float = 0.9) -> Estimate:
        tail, value = check_level(level), float(self.weights @ self.samples)
        variances, families = self._variances(self.samples, value), self._family.max() + 1
        variances[0] *= families / (families - 1)
        freedom = np.array([families, *(own.size for own in self._estimated)]) - 1
        half_width = np.sqrt(scipy.stats.t.isf(tail, freedom) ** 2 @ variances)
        shifts = self._shifts(self.samples, self._draws)
        return self._in_range(_widened(value, value - half_width, value + half_width, shifts, tail))

    def to_frame(self) -> pd.DataFrame:
        rows = {"mean": self.mean()} | {
            f"{p:.0%} quantile": self._quantile(p, 0.9)[0] for p in _SHOWN_QUANTILES
        }
        rows |= {f"P({side} {value:g})": self.probability() for side, value in self._event.items()}
        return pd.DataFrame(list(rows.values()), list(rows))

    def _heading(self) -> str:
        name = {None: "{}", "run": "{} of one run", "mean": "Expected {}"}[self.of]
        title = f"{name.format(self.output)}, from {len(self.samples):,} values, with 90% intervals"
        return "\n".join(filter(None, [title, self.assumption]))

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *cautions_of(self)])


def _widened(value: float, lower: float, upper: float, shifts: np.ndarray, tail: float) -> Estimate:
    """The sample's interval, with the metamodel's added in quadrature on each side."""
    down, up = reach(shifts, tail)
    return Estimate(
        value,
        float(value - np.hypot(value - lower, down)),
        float(value + np.hypot(upper - value, up)),
    )


def read_event(above: float | None, below: float | None) -> dict[str, float]:
    event = {
        side: value for side, value in (("above", above), ("below", below)) if value is not None
    }
    if len(event) > 1 or not all(
        isinstance(value, int | float | np.number) and np.isfinite(value)
        for value in event.values()
    ):
        raise InputError("Give one finite number, as either above= or below=.")
    return {side: float(value) for side, value in event.items()}


def oriented(event: dict[str, float]) -> tuple[int, float]:
    """A sign and a limit, such that the event is sign · output > limit; −∞ if there is none."""
    return (-1, -event["below"]) if "below" in event else (1, event.get("above", -np.inf))


def event_of(risk: Risk) -> dict[str, float]:
    """The value that was sought, as "above" or "below"."""
    return risk._event


def event_caution(risk: Risk) -> str | None:
    """What to tell the user, if the event that was sought is decided beyond the runs."""
    if not risk._event:
        return None
    return risk._probability(risk._sought(None, None), 0.9)[1]


def cautions_of(risk: Risk) -> list[str]:
    """What to tell the user of the rows of its table that are decided beyond the runs."""
    if risk._reach is None:
        return []
    quantiles = {p: risk._quantile(p, 0.9) for p in _SHOWN_QUANTILES}
    beyond = {p: estimate for p, (estimate, is_beyond) in quantiles.items() if is_beyond}
    cautions = [event_caution(risk), risk._quantile_caution(beyond) if beyond else None]
    return [caution for caution in cautions if caution]
