"""D- and I-optimal designs, by exchanging one run at a time. `information` has the notation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from torchdase._numerics.devices import CPU, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.designs.design import Design, Factors, read_factors
from torchdase.designs.information import Criterion, Information, Intent
from torchdase.errors import InputError, check_choice, check_count
from torchdase.space.region import InputConstraint
from torchdase.space.space import coding

# There are as many starts as this many multiplications pay for, within these limits.
_WORK, _STARTS = 3e9, (4, 200)
# The best few are polished by moves of these sizes, as shares of each input's range.
_POLISHED, _STEPS = 3, (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)
# A start may be singular, so this share of the region's own moments is added to M.
_RIDGE = 1e-8
_MOST_RUNS = 2000


class _Exchange:
    """In terms for which W is the identity, so that the criteria are −log|M| and tr M⁻¹."""

    def __init__(
        self,
        information: Information,
        earlier: np.ndarray,
        criterion: str,
        rng: np.random.Generator,
    ) -> None:
        self.information, self.region, self.rng = information, information.region, rng
        self.is_D = criterion == "D"
        self._whiten = np.linalg.inv(np.linalg.cholesky(information.moments)).T
        known = self.terms(earlier)
        self.base = known.T @ known + _RIDGE * np.eye(len(self._whiten))
        self.pool = information.candidates
        self.pool_terms = self.terms(self.pool)

    def terms(self, X: np.ndarray) -> np.ndarray:
        return self.information.terms(X) @ self._whiten

    def value(self, X: np.ndarray) -> float:
        F = self.terms(X)
        values = np.linalg.eigvalsh(self.base + F.T @ F).clip(1e-300)
        return float(-np.log(values).mean() if self.is_D else np.log((1 / values).sum()))

    def improved(self, X: np.ndarray, pool: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Each run in turn goes to the best of the pool, for as long as that helps."""
        X, F = X.copy(), self.terms(X)
        for _ in range(30):
            before = X.copy()
            inverse = np.linalg.inv(self.base + F.T @ F)
            V = terms @ inverse
            for i in self.rng.permutation(len(X)):
                gains = self._gains(terms, V, F[i], inverse @ F[i])
                if gains[j := gains.argmax()] > 1e-9 * (1 if self.is_D else inverse.trace()):
                    X[i], F[i] = pool[j], terms[j]
                    inverse = np.linalg.inv(self.base + F.T @ F)
                    V = terms @ inverse
            if (before == X).all():
                break
        return X

    def _gains(self, terms: np.ndarray, V: np.ndarray, f: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Of putting each candidate in the place of the run f, by Fedorov's rank-two formula."""
        new, old, cross = np.einsum("ij,ij->i", terms, V), f @ v, terms @ v
        ratio = (1 + new) * (1 - old) + cross**2
        if self.is_D:
            return ratio - 1
        change = (1 - old) * np.einsum("ij,ij->i", V, V) + 2 * cross * (V @ v) - (1 + new) * (v @ v)
        return np.where(ratio > 1e-9, change / ratio.clip(1e-9), -np.inf)

    def neighbours(self, X: np.ndarray, step: float | None) -> np.ndarray:
        """Each run with one input moved: by a step, or without one to each of its main values."""
        region, z, moved = self.region, self.region.encode(X), []
        for j, levels in enumerate(region.levels):
            if step is None:
                values: Any = (
                    range(levels) if levels else np.linspace(0, 1, self.information.degree + 1)
                )
            else:
                size = max(step, region.notch[j]) * (not levels)
                values = [z[:, j] - size, z[:, j] + size] * (not levels)
            for value in values:
                moved.append(own := z.copy())
                own[:, j] = value
        if step is not None and region.constrained:
            # A run on a curved edge must move several inputs at once.
            moved.append(region.perturbed(z.repeat(20, 0), self.rng, (step / 3, step)))
        return region.decode(region.repair(np.vstack([z, *moved])))

    def descended(self, X: np.ndarray, step: float | None) -> np.ndarray:
        value = self.value(X)
        for _ in range(12):
            near = np.vstack([X, self.neighbours(X, step)])
            better = self.improved(X, near, self.terms(near))
            if (after := self.value(better)) > value - 1e-8:
                break
            X, value = better, after
        return X

    def best(self, n: int, starts: int | None) -> np.ndarray:
        size, q = self.pool_terms.shape
        count = starts or int(np.clip(_WORK / (20 * n * (size * q * (4 + q / 10) + 3e4)), *_STARTS))
        lists_all, found = len(self.information.even) <= size, []
        for _ in range(count):
            X = self.improved(
                self.pool[self.rng.integers(size, size=n)], self.pool, self.pool_terms
            )
            found.append(X if lists_all else self.descended(X, None))
        # Mirror images of one design have the same value, and need polishing only once.
        distinct = {round(self.value(X), 7): X for X in found}
        found = [distinct[value] for value in sorted(distinct)[:_POLISHED]]
        for step in () if lists_all else _STEPS:
            found = [self.descended(X, step) for X in found]
        return min(found, key=self.value)


def optimal(
    factors: Factors,
    n: int,
    degree: int = 2,
    *,
    criterion: Criterion = "D",
    terms: Sequence[str] | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
    augment: Any = None,
    n_starts: int | None = None,
    seed: int | None = 0,
) -> Design:
    """The n runs that suit a polynomial best, for any kinds of input and any region.

    Args:
        factors: A space, or the number of inputs from −1 to 1.
        n: How many new runs.
        degree: That of the polynomial. Shares with a fixed sum get Scheffé's terms.
        criterion: "D" for the most precise coefficients, or "I" for the most precise predictions.
        terms: The polynomial's terms, as for `Polynomial`, in place of `degree`.
        input_constraints: As for `minimize`. An equality makes a mixture.
        augment: Runs that are made already. The design has them first, and then the new ones.
        n_starts: How many random designs are improved; by default up to 200, fewer if it is large.
        seed: Reproduces them.
    """
    space, intent = read_factors(factors), Intent(degree, terms, input_constraints)
    check_choice("criterion", criterion, get_args(Criterion))
    if check_count("n", n) > _MOST_RUNS:
        raise InputError(f"n must be at most {_MOST_RUNS:,}. Replicate a smaller design.")
    starts = None if n_starts is None else check_count("n_starts", n_starts)
    information, earlier = Information(space, intent), np.empty((0, len(space)))
    if augment is not None:
        earlier = to_numpy(coding(space).inputs.read(augment, CPU, "augment"))
    known = np.linalg.matrix_rank(information.terms(earlier)) if len(earlier) else 0
    if n < (needed := len(information.names) - known):
        raise InputError(
            f"The polynomial has {len(information.names)} terms, so n must be at least {needed}."
        )
    rng = stream(seed, Purpose.DESIGN)
    new = _Exchange(information, earlier, criterion, rng).best(n, starts)
    X = np.vstack([earlier, new[np.lexsort(new.T[::-1])]])
    information.inverse(X)
    coded = coding(space).to_coded(X).round(12) + 0.0
    return Design(f"{criterion}-optimal", space, X, coded, _intent=intent)
