"""Choosing a polynomial's terms by their tests. The levels of a categorical input go together."""

from __future__ import annotations

import contextlib

import pandas as pd

from torchdase._data.terms import Term
from torchdase.errors import InputError
from torchdase.regression.fitted import FittedPolynomial
from torchdase.regression.reports import effects
from torchdase.regression.setup import choose_terms


def _effect(model: FittedPolynomial, term: Term) -> Term:
    """The inputs that a term's features come from."""
    return tuple(model.observations.rows.inputs.feature_sources[j] for j in term)


def _parents(effect: Term) -> set[Term]:
    return {effect[:i] + effect[i + 1 :] for i in range(len(effect))}


def _p_values(model: FittedPolynomial) -> dict[Term, float]:
    """For each effect, the least over the outputs and, by Bonferroni's rule, over its levels."""
    terms, groups = model.design.basis.terms, dict[Term, list[float]]()
    least = effects(model, 0.9, coded=True)["p_value"].to_numpy().reshape(-1, len(terms)).min(0)
    if pd.isna(least).all():
        raise InputError("There are as many terms as runs, so none can be tested.")
    for term, p_value in zip(terms, least, strict=True):
        groups.setdefault(_effect(model, term), []).append(p_value)
    return {effect: min(own) * len(own) for effect, own in groups.items()}


def backward(model: FittedPolynomial, alpha: float) -> FittedPolynomial:
    block = (len(model.observations.inputs.names),)
    while True:
        p_values = _p_values(model)
        needed = {(), block}.union(*map(_parents, p_values))
        weak = {effect: p for effect, p in p_values.items() if effect not in needed and p > alpha}
        if not weak:
            return model
        weakest = max(weak, key=weak.__getitem__)
        kept = [term for term in model.design.basis.terms if _effect(model, term) != weakest]
        model = model.with_terms(kept)


def forward(model: FittedPolynomial, degree: int, alpha: float) -> FittedPolynomial:
    offered: dict[Term, list[Term]] = {}
    for term in choose_terms(
        model.observations.rows,
        model.design.options.blocked,
        degree,
        True,
        None,
        () in model.design.basis.terms,
    ):
        offered.setdefault(_effect(model, term), []).append(term)
    while True:
        terms, tried = model.design.basis.terms, list[tuple[float, FittedPolynomial]]()
        present = {_effect(model, term) for term in terms}
        for effect, own in offered.items():
            if effect not in present and _parents(effect) <= present:
                # The design may not be able to tell this effect from the others.
                with contextlib.suppress(InputError):
                    larger = model.with_terms([*terms, *own])
                    tried.append((_p_values(larger)[effect], larger))
        significant = [pair for pair in tried if pair[0] < alpha]
        if not significant:
            return model
        model = min(significant, key=lambda pair: pair[0])[1]
