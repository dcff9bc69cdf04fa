"""Spaces that differ from a given one: in their dependence, or by the error of their data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from torchdase.space.copula import nearest_correlation
from torchdase.space.dependence import copula_correlation
from torchdase.space.estimated import Estimated
from torchdase.space.inputs import Input, Uncertain, UncertainLevel
from torchdase.space.scenarios import Marginal, Scenarios
from torchdase.space.space import Space, assumed_space, coding


def same_group(groups: Iterable[Sequence[int]], size: int) -> np.ndarray:
    """(size, size): whether two inputs are in one group."""
    together = np.eye(size, dtype=bool)
    for columns in groups:
        together[np.ix_(columns, columns)] = True
    return together


def separated(space: Space, groups: Sequence[Sequence[int]]) -> Space:
    """The same inputs with the same dependence inside each group, and none between groups."""
    together = same_group(groups, len(space))
    if not (coding(space).links & ~together).any():
        return space
    items = dict(space)
    for scenarios, columns in coding(space).scenarios.items():
        for group in groups:
            if inside := [j for j in columns if j in group]:
                items |= _reweighted(space, inside, scenarios.probabilities)
    return _like(space, items, coding(space).full_correlation * together)


def rests_on_data(space: Space) -> bool:
    """Whether some input's distribution is an estimate."""
    distributions = (getattr(item, "distribution", None) for item in space.values())
    fitted = any(isinstance(distribution, Estimated) for distribution in distributions)
    return fitted or any(scenarios.observed for scenarios in coding(space).scenarios)


def resampled(space: Space, rng: np.random.Generator) -> Space:
    """The space as other data of the same size might have given it.

    Observed rows get random weights, as in the Bayesian bootstrap. Unlike drawing rows, that
    repeats none, so a row's neighbours stay what they are. A fitted family is fitted again.
    """
    items = dict(space)
    correlation = coding(space).full_correlation
    assumption = coding(space).assumption
    shared_weights = None
    if assumption is not None and assumption.sample is not None:
        shared_weights = rng.dirichlet(np.ones(len(assumption.sample)))
        correlation = _resampled_correlation(space, assumption.sample, shared_weights)
    for scenarios, columns in coding(space).scenarios.items():
        if shared_weights is not None:
            items |= _reweighted(space, columns, shared_weights)
        elif scenarios.observed:
            items |= _reweighted(space, columns, rng.dirichlet(np.ones(len(scenarios.table))))
    for name, item in space.items():
        if isinstance(item, Uncertain) and isinstance(item.distribution, Estimated):
            items[name] = Uncertain(item.distribution.resampled(rng))
    return _like(space, items, correlation)


def _resampled_correlation(space: Space, sample: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The space's correlations, moved as the weights move the sample's.

    A correlation that was too weak to be kept need not be zero. Those are centred on the sample's,
    shrunk by the share of their mean square that chance, 1/n, does not explain.
    """
    correlation = coding(space).full_correlation.copy()
    alone = (columns[0] for columns in coding(space).scenarios.values() if len(columns) == 1)
    columns = [j for j in alone if not coding(space).inputs.levels[j]]
    if len(columns) < 2:
        return correlation
    n = len(sample)
    kept = correlation[np.ix_(columns, columns)]
    estimate = copula_correlation(sample[:, columns], np.full(n, 1 / n))
    change = copula_correlation(sample[:, columns], weights) - estimate
    dropped = kept == 0
    mean_square = np.square(estimate[dropped]).mean() if dropped.any() else 0.0
    shrinkage = 1 - 1 / max(n * mean_square, 1)
    centre = np.where(dropped, shrinkage * estimate, kept)
    correlation[np.ix_(columns, columns)] = nearest_correlation(centre + change)
    return correlation


def _reweighted(space: Space, columns: Sequence[int], weights: np.ndarray) -> dict[str, Input]:
    """Some inputs from one table of scenarios, in a table of their own with these weights."""
    marginals = [coding(space).marginal(j) for j in columns]
    whole = marginals[0].scenarios
    table = whole.table[:, [marginal.column for marginal in marginals]]
    scenarios = Scenarios(table, weights, whole.observed)
    items: dict[str, Input] = {}
    for place, j in enumerate(columns):
        marginal = Marginal(scenarios, place)
        levels = coding(space).inputs.levels[j]
        items[space.names[j]] = UncertainLevel(marginal, levels) if levels else Uncertain(marginal)
    return items


def _like(space: Space, items: dict[str, Input], correlation: np.ndarray) -> Space:
    """`correlation` is over all inputs."""
    uncertain = coding(space).uncertain
    among_uncertain = correlation[np.ix_(uncertain, uncertain)] if uncertain else None
    return assumed_space(items, coding(space).assumption, among_uncertain, coding(space).named)
