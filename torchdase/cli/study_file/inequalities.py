"""Constraints on the inputs as people write them, like "a + 2 * b <= 10". Nothing is executed."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from torchdase.errors import InputError, check_choice
from torchdase.space.inputs import Uncertain, has_words
from torchdase.space.region import InputConstraint, LinearConstraint
from torchdase.space.space import Space

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{"abs": abs, "min": min, "max": max},
}
_SIDES = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1, ast.Eq: 0}
_SPELLINGS = str.maketrans({"^": "**", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"})


@dataclass(frozen=True)
class Term:
    """A function of other terms; or without one, a number or an input's name."""

    function: Callable[..., float] | None
    parts: tuple[Any, ...]

    def __call__(self, x: Mapping[str, Any]) -> float:
        if self.function is not None:
            return self.function(*(part(x) for part in self.parts))
        return x[self.parts[0]] if isinstance(self.parts[0], str) else self.parts[0]

    def linear(self) -> dict[str, float] | None:
        """The coefficients, with the constant under ""; None if it is not linear."""
        if self.function is None:
            return {self.parts[0]: 1.0} if isinstance(self.parts[0], str) else {"": self.parts[0]}
        forms: list[Any] = [part.linear() for part in self.parts]
        if None in forms:
            return None
        constant = [set(form) <= {""} for form in forms]
        if all(constant):
            return {"": self.function(*(form[""] for form in forms))}
        if self.function in (operator.add, operator.sub, operator.neg, operator.pos):
            names = dict.fromkeys(name for form in forms for name in form)
            return {name: self.function(*(form.get(name, 0) for form in forms)) for name in names}
        if self.function is operator.mul and constant[0]:
            forms, constant = forms[::-1], constant[::-1]
        if self.function in (operator.mul, operator.truediv) and constant[1]:
            return {name: self.function(own, forms[1][""]) for name, own in forms[0].items()}
        return None


@dataclass(frozen=True)
class Inequality:
    """At least 0 where it holds, as `input_constraints` takes a function."""

    text: str
    smaller: Term
    larger: Term

    def __call__(self, x: Mapping[str, Any]) -> float:
        try:
            low, high = self.smaller(x), self.larger(x)
        except (ArithmeticError, ValueError):
            return -math.inf
        return (high - low) / (abs(high) + abs(low) or 1)

    def __str__(self) -> str:
        return self.text


def read_constraints(text: str, space: Space) -> list[InputConstraint]:
    """A name that is no plain word stands in braces. A chain a <= b <= c gives two."""
    names: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        names[own := f"_{len(names)}"] = match[1] or match[0]
        return own

    source = re.sub(r"\{([^{}]+)\}|(?<![\w.])[^\W\d]\w*\b(?!\s*\()", alias, text)
    source = re.sub(r"(?<![<>=!])=(?!=)", "==", source.translate(_SPELLINGS))
    try:
        tree = ast.parse(source.strip(), mode="eval").body
        if not isinstance(tree, ast.Compare) or any(type(own) not in _SIDES for own in tree.ops):
            raise InputError("it must compare with <=, >= or =")
        terms = [_term(own, names, space) for own in (tree.left, *tree.comparators)]
        pairs = zip(pairwise(terms), tree.ops, strict=True)
        return [_constraint(text, *pair, _SIDES[type(own)]) for pair, own in pairs]
    except (SyntaxError, ArithmeticError, ValueError, TypeError, RecursionError) as error:
        reason = error if isinstance(error, InputError) else "it is no formula like a + 2 * b <= 10"
        raise InputError(
            f"input_constraints has {text!r}, but {reason}.".replace("?.", "?")
        ) from None


def _term(node: ast.AST, names: Mapping[str, str], space: Space) -> Term:
    match node:
        case ast.Constant(value=int() | float() as value):
            return Term(None, (float(value),))
        case ast.Name(id=label) if names[label] == "pi" and "pi" not in space:
            return Term(None, (math.pi,))
        case ast.Name(id=label):
            check_choice("each name", name := names[label], space)
            if has_words(space[name]) or isinstance(space[name], Uncertain):
                raise InputError(f"{name!r} is no number that can be set")
            return Term(None, (name,))
        case ast.UnaryOp(op=kind, operand=only) if type(kind) in _OPERATORS:
            function, parts = _OPERATORS[type(kind)], [only]
        case ast.BinOp(op=kind, left=left, right=right) if type(kind) in _OPERATORS:
            function, parts = _OPERATORS[type(kind)], [left, right]
        case ast.Call(func=ast.Name(id=label), args=parts, keywords=[]):
            check_choice("a function", label, _FUNCTIONS)
            if (len(parts) > 1) != (label in ("min", "max")) or not parts:
                raise InputError(f"{label} has the wrong number of arguments")
            function = _FUNCTIONS[label]
        case _:
            raise InputError("it may only have numbers, inputs, + - * / ^ and functions like sqrt")
    return Term(function, tuple(_term(part, names, space) for part in parts))


def _constraint(text: str, left: Term, right: Term, side: int) -> InputConstraint:
    if (form := Term(operator.sub, (left, right)).linear()) is not None:
        bound = 0.0 - form.pop("", 0.0)
        if not any(form.values()):
            raise InputError("it depends on no input")
        return LinearConstraint(form, bound if side <= 0 else None, bound if side >= 0 else None)
    if side == 0:
        raise InputError("an equality must be linear")
    return Inequality(text, left, right) if side > 0 else Inequality(text, right, left)
