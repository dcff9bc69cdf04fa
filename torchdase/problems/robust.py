"""Problems with decisions and an uncertain environment."""

from __future__ import annotations

import numpy as np
from scipy.stats import norm

from torchdase.problems.problem import problem
from torchdase.space.inputs import Uncertain


@problem({"quantity": (15_000, 45_000), "demand": Uncertain(norm(8000, 800))})
def order_quantity(x: np.ndarray) -> np.ndarray:
    """The yearly cost of an order quantity: 12,000 an order, 10 a unit, and 0.3 to hold one.

    The mean is least at 25,298. The standard deviation is 800 (12,000 / quantity + 10).
    """
    quantity, demand = x
    return demand * (12_000 / quantity + 10) + 0.3 * quantity / 2


@problem(
    {
        "diameter": (20, 80),
        "height": (200, 1000),
        "load": Uncertain(norm(150, 15)),
        "modulus": Uncertain(norm(210, 10)),
    },
    objective="volume",
)
def two_bar_truss(x: np.ndarray) -> dict[str, np.ndarray]:
    """Two steel tubes with 2.5 mm walls span 1.5 m, and carry a load at their joint.

    Lengths are in mm, the load in kN, and the modulus in GPa.

    Returns:
        volume: In litres.
        stress: In MPa; the steel yields at 400.
        buckling: The stress over Euler's critical stress; the tubes buckle at 1.
    """
    diameter, height, load, modulus = x
    length, area = np.hypot(750, height), np.pi * diameter * 2.5
    stress = 1e3 * load * length / (2 * area * height)
    critical = np.pi**2 * 1e3 * modulus * (diameter**2 + 2.5**2) / (8 * length**2)
    return {"volume": 2e-6 * area * length, "stress": stress, "buckling": stress / critical}


@problem([Uncertain(norm())] * 2)
def four_branch(x: np.ndarray) -> np.ndarray:
    """A system that fails where its output is below 0, in four separate regions: about 0.446%."""
    along, across = (x[0] + x[1]) / np.sqrt(2), np.abs(x[0] - x[1])
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 6 / np.sqrt(2) - across)
