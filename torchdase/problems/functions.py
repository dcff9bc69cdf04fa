"""Test functions in closed form."""

from __future__ import annotations

import numpy as np

from torchdase.problems.problem import problem


@problem([(-5, 10), (0, 15)], minimum=5 / (4 * np.pi))
def branin(x: np.ndarray) -> np.ndarray:
    """Smooth, with three global minima."""
    a, b = x
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


@problem([(-2, 2)] * 2, minimum=3.0)
def goldstein_price(x: np.ndarray) -> np.ndarray:
    """Spans six orders of magnitude, with the minimum at (0, −1)."""
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def _wells(x: np.ndarray, steepness: list[list[float]], centres: list[list[int]]) -> np.ndarray:
    gaps = np.moveaxis(x, 0, -1)[..., None, :] - np.array(centres) / 1e4
    return -np.exp(-(np.array(steepness) * gaps**2).sum(-1)) @ np.array([1.0, 1.2, 3.0, 3.2])


@problem([(0, 1)] * 3, minimum=-3.8627797873)
def hartmann3(x: np.ndarray) -> np.ndarray:
    """Four Gaussian wells in three dimensions."""
    steepness = [[3.0, 10, 30], [0.1, 10, 35], [3.0, 10, 30], [0.1, 10, 35]]
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _wells(x, steepness, centres)


@problem([(0, 1)] * 6, minimum=-3.3223680114)
def hartmann6(x: np.ndarray) -> np.ndarray:
    """Four Gaussian wells in six dimensions; a wide local minimum of −3.20 is the trap."""
    steepness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _wells(x, steepness, centres)


@problem(
    {
        "well_radius": (0.05, 0.15),
        "influence_radius": (100, 50_000),
        "upper_transmissivity": (63_070, 115_600),
        "upper_head": (990, 1110),
        "lower_transmissivity": (63.1, 116),
        "lower_head": (700, 820),
        "length": (1120, 1680),
        "conductivity": (9855, 12_045),
    }
)
def borehole(x: np.ndarray) -> np.ndarray:
    """The flow of water between two aquifers, in m³ a year. A few of its inputs dominate."""
    radius, influence, upper, upper_head, lower, lower_head, length, conductivity = x
    log_ratio = np.log(influence / radius)
    resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)


@problem([(-np.pi, np.pi)] * 3, minimum=-1 - np.pi**4 / 10)
def ishigami(x: np.ndarray) -> np.ndarray:
    """The third input acts only together with the first."""
    a, b, c = x
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


@problem([(0, 3), (-2, 1)], minimum=22.959196, objective="cost", first=(None, 4), second=(None, 9))
def constrained_quadratic(
    x: np.ndarray, rng: np.random.Generator | None = None, *, noise: float = 1.0
) -> dict[str, np.ndarray]:
    """Three quadratic outputs. Both constraints bind at the optimum, near (1.24, 0.515).

    With a generator, normal noise is added: `noise` times 1, 0.15 and 0.4.
    """
    a, b = x
    errors = np.zeros(3) if rng is None else noise * rng.standard_normal((3, *np.shape(a)))
    return {
        "cost": 5 * (a - 1) ** 2 + (b - 5) ** 2 + 4 * a * b + errors[0],
        "first": (a - 3) ** 2 + b**2 + a * b + 0.15 * errors[1],
        "second": a**2 + 3 * (b + 1.061) ** 2 + 0.4 * errors[2],
    }
