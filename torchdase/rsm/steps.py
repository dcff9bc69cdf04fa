"""Where a local polynomial says to go next."""

from __future__ import annotations

import numpy as np
import scipy.optimize


def adapted_descent(
    covariance: np.ndarray, slopes: np.ndarray, t: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The origin, direction and step size that minimise the upper confidence bound.

    `covariance` is that of the intercept and the slopes. The step is infinite if the slopes are so
    sure that the bound falls without end.
    """
    a, b, C = covariance[0, 0], covariance[1:, 0], covariance[1:, 1:]
    origin, direction = -np.linalg.solve(C, np.stack([b, slopes], -1)).T
    room = t**2 + slopes @ direction
    return origin, direction, np.sqrt(max(a + b @ origin, 0) / room) if room > 0 else np.inf


def interior_descent(
    gradient: np.ndarray,
    normals: np.ndarray,
    slacks: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
) -> np.ndarray:
    """GRSM's direction: steepest descent in a metric that steers clear of near constraints.

    `normals` has a row for each constraint; `below` and `above` are the room to the bounds.
    """
    scaled = normals / slacks[:, None]
    return -np.linalg.solve(scaled.T @ scaled + np.diag(below**-2.0 + above**-2.0), gradient)


def least_on_sphere(slopes: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """The minimum of b′x + x′Bx at that distance from the origin."""
    values, vectors = np.linalg.eigh(curvature)
    pull, gaps = -vectors.T @ slopes / 2, values - values[0]
    size = np.linalg.norm(pull) / radius if radius else 0.0
    if size == 0:
        return radius * vectors[:, 0]

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(pull / (gaps + size * np.exp(log_shift))) - radius)

    if excess(-30) > 0:
        return vectors @ (pull / (gaps + size * np.exp(scipy.optimize.brentq(excess, -30, 1))))
    # The slope has no part along the lowest axis, which takes up the rest of the radius.
    point = pull / (gaps + size * np.exp(-30))
    point[0] = np.sqrt(max(radius**2 - point[1:] @ point[1:], 0))
    return vectors @ point
