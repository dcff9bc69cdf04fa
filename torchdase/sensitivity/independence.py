"""Analyses that vary the inputs independently, where the inputs are not independent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdase.errors import InputError, listing, warn
from torchdase.space.assumption import Assumption
from torchdase.space.space import Space, assumed_space, coding
from torchdase.space.variants import same_group, separated


def _linked_across(space: Space, groups: Sequence[Sequence[int]]) -> list[str]:
    """The inputs that depend on one in another group."""
    crossing = coding(space).links & ~same_group(groups, len(space))
    return [space.names[j] for j in np.flatnonzero(crossing.any(0))]


def check_independent(space: Space, groups: Sequence[Sequence[int]]) -> None:
    """Refuse a space in which the groups of inputs depend on each other."""
    if names := _linked_across(space, groups):
        raise InputError(
            f"The inputs {listing(names)} are dependent, so the output's variance has no unique "
            "split into their parts. td.shapley (kind = 'shapley' in a study file) shares it out "
            "fairly. Sobol indices need the dependent inputs in one of their groups."
        )


def independent_space(space: Space, groups: Sequence[Sequence[int]] | None = None) -> Space:
    """A space whose groups, by default the single inputs, are independent of each other.

    A dependence that the user declared is refused. One that was found in the runs is left out,
    with a warning, and the space's assumption then says so.
    """
    groups = [[j] for j in range(len(space))] if groups is None else groups
    assumption = coding(space).assumption
    if assumption is None:
        check_independent(space, groups)
    if assumption is None or not (names := _linked_across(space, groups)):
        return space
    caveat = (
        "This analysis varies them independently, so it may rank them wrongly. td.shapley keeps "
        "their dependence."
    )
    warn(f"In the runs, {listing(names)} depend on each other. {caveat}")
    free = separated(space, groups)
    restated = Assumption(f"{assumption.text} {caveat}", assumption.sample)
    return assumed_space(free, restated, coding(free).correlation)
