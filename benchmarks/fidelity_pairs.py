"""Functions of the multi-fidelity literature with their cheap versions, on the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


class Pair(NamedTuple):
    k: int
    cheap: Function
    fine: Function
    least: float | None = None


def _forrester(X: np.ndarray) -> np.ndarray:
    return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)


def _branin(X: np.ndarray, bend: float = 0.0) -> np.ndarray:
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    valley = b - (5.1 / (4 * np.pi**2) - bend) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def _currin(X: np.ndarray) -> np.ndarray:
    a, b = X.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return np.expm1(-1 / (2 * b.clip(1e-9))) * ratio


def _blurred_currin(X: np.ndarray) -> np.ndarray:
    corners = 0.05 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return np.mean([_currin(X + corner) for corner in corners], 0)


def _park(X: np.ndarray) -> np.ndarray:
    a, b, c, d = X.clip(1e-6).T
    return a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))


def _cheap_park(X: np.ndarray) -> np.ndarray:
    a, b, c, _ = X.T
    return (1 + np.sin(a) / 10) * _park(X) - 2 * a + b**2 + c**2 + 0.5


def _borehole(X: np.ndarray, factor: float = 2 * np.pi, base: float = 1.0) -> np.ndarray:
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, Tu, Hu, Tl, Hl, L, Kw = (low + X * (high - low)).T
    log = np.log(r / rw)
    return factor * Tu * (Hu - Hl) / (log * (base + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14],
         [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
        [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
         [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]],
    ),
}  # fmt: skip


def _hartmann(X: np.ndarray, error: float = 0.0, shift: float = 0.0) -> np.ndarray:
    rates, centres = map(np.array, _HARTMANN[X.shape[1]])
    weights = np.array([1, 1.2, 3, 3.2]) + error * np.array([0.1, -0.1, -1, 1])
    return -np.exp(-(rates * (X[:, None] - centres / 1e4 - shift) ** 2).sum(-1)) @ weights


def _camel(X: np.ndarray) -> np.ndarray:
    a, b = (4 * X - 2).T
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _oscillator(X: np.ndarray, steps: int) -> np.ndarray:
    """Where a damped spring is after two seconds, by so many semi-implicit Euler steps."""
    stiffness, damping = 2 + 10 * X[:, 0], 0.1 + X[:, 1]
    place, speed = np.ones(len(X)), 2 * X[:, 2] - 1
    for _ in range(steps):
        speed = speed - 2 / steps * (stiffness * np.sin(place) + damping * speed)
        place = place + 2 / steps * speed
    return place


PAIRS = {
    "forrester": Pair(1, lambda X: _forrester(X) / 2 + 10 * X[:, 0] - 10, _forrester, -6.02074),
    "branin": Pair(2, lambda X: _branin(X, 0.02), _branin, 0.397887),
    "currin": Pair(2, _blurred_currin, _currin, -13.79872),
    "camel": Pair(
        2, lambda X: _camel(0.5 + 0.9 * (X - 0.5)) + X[:, 0] * X[:, 1], _camel, -1.031628
    ),
    "hartmann3": Pair(3, lambda X: _hartmann(X, 0.3, 0.02), _hartmann, -3.86278),
    "oscillator": Pair(3, lambda X: _oscillator(X, 12), lambda X: _oscillator(X, 120), -1.03704),
    "park": Pair(4, _cheap_park, _park),
    "hartmann6": Pair(6, lambda X: _hartmann(X, 0.3, 0.02), _hartmann, -3.32237),
    "borehole": Pair(8, lambda X: _borehole(X, 5, 1.5), _borehole, 7.81968),
}
