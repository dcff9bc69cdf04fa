"""Designs for second-order polynomials."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np

from torchdase.designs.design import Design, Factors, check_size, from_coded, read_factors
from torchdase.designs.factorial import fractional_factorial, full_factorial, rechtschaffner
from torchdase.errors import InputError, check_choice, check_count, check_positive
from torchdase.space.inputs import count_of
from torchdase.space.space import Space


def _check_three_levels(space: Space) -> None:
    for name, item in space.items():
        if hasattr(item, "levels") or count_of(item) < 3:
            raise InputError(f"{name!r} has no middle value. Cross this design with its levels.")


def central_composite(
    factors: Factors,
    *,
    axial: float | Literal["face", "rotatable", "inscribed"] = "face",
    center_points: int = 1,
    cube: Literal["fraction", "full", "saturated"] = "fraction",
) -> Design:
    """A two-level cube of resolution V, two axial runs for each input, and the centre.

    Args:
        factors: A space, or the number of inputs from −1 to 1.
        axial: The axial runs' coded distance c. "face" is 1, and stays inside the space.
            "rotatable" makes the prediction variance depend only on the distance from the centre,
            and goes outside it. "inscribed" is the rotatable design, shrunk to fit.
        center_points: The runs at the centre.
        cube: The smallest regular fraction, the full factorial, or Rechtschaffner's design.
    """
    space = read_factors(factors)
    _check_three_levels(space)
    check_choice("cube", cube, ["fraction", "full", "saturated"])
    k = len(space)
    if cube == "fraction":
        corners = fractional_factorial(k, resolution=5).coded
    else:
        corners = (full_factorial if cube == "full" else rechtschaffner)(k).coded
    if isinstance(axial, str):
        check_choice("axial", axial, ["face", "rotatable", "inscribed"])
        distance = 1.0 if axial == "face" else len(corners) ** 0.25
    else:
        distance = check_positive("axial", axial)
    star = np.kron(np.eye(k), [[-distance], [distance]])
    centre = np.zeros((check_count("center_points", center_points, minimum=0), k))
    coded = np.vstack([corners, star, centre]) / (distance if axial == "inscribed" else 1)
    return from_coded(f"Central composite (c = {distance:.4g})", space, coded)


def box_behnken(factors: Factors, *, center_points: int = 1) -> Design:
    """Three levels and no corners: a few inputs at a time go through a two-level factorial."""
    space = read_factors(factors)
    _check_three_levels(space)
    k = check_count("The number of inputs", len(space), minimum=3)
    check_size(2 * k * k, k)
    groups = list(itertools.combinations(range(k), 2))
    if k in (6, 7):
        # These triples hold every pair, in fewer runs.
        groups = [tuple((first + step) % k for step in (0, 1, 3)) for first in range(k)]  # type: ignore[misc]
    square = full_factorial(len(groups[0])).coded
    runs = [square @ np.eye(k)[list(group)] for group in groups]
    centre = np.zeros((check_count("center_points", center_points), k))
    return from_coded("Box-Behnken", space, np.vstack([*runs, centre]))
