"""Pairs of a cheap and a fine function, on the unit cube, that played no part in any tuning."""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.fidelity_pairs import Pair


def _inputs(X: np.ndarray, *ranges: tuple[float, float]) -> np.ndarray:
    """A row for each input, on its own range."""
    low, high = np.array(ranges).T
    return (low + X * (high - low)).T


def _ringing(X: np.ndarray, decay: float, frequency: float) -> np.ndarray:
    """A damped wave. The cheap one has errors of damping and of phase."""
    return np.exp(-decay * X[:, 0]) * np.cos(frequency * X[:, 0])


def _valley(X: np.ndarray, steepness: float, end: float) -> np.ndarray:
    """Rosenbrock's valley. The cheap one is shallower, and ends elsewhere."""
    a, b = 4 * X.T - 2
    return steepness * (b - a**2) ** 2 + (end - a) ** 2


def _hills(X: np.ndarray, count: int) -> np.ndarray:
    """So many round hills, the broadest first."""
    centres = np.array([[0.25, 0.3], [0.8, 0.7], [0.7, 0.2], [0.3, 0.85]])
    widths = np.array([0.35, 0.3, 0.18, 0.15])
    heights = np.array([1, -0.8, 0.35, 0.25])
    squares = ((X[:, None] - centres) ** 2).sum(-1)
    return (heights * np.exp(-squares / widths**2))[:, :count].sum(1)


def _fin(X: np.ndarray, cells: int) -> np.ndarray:
    """The heat that a cooling fin takes in, as a ladder of so many resistances."""
    length, loss = _inputs(X, (0.5, 3), (0.2, 6))
    step = length / cells
    conductance = np.zeros(len(X))
    for _ in range(cells):
        conductance = 1 / (step + 1 / (conductance + loss * step))
    return conductance


def _throw(X: np.ndarray, drag_share: float) -> np.ndarray:
    """A ball's height after one second. The cheap one leaves out the drag."""
    speed, angle, drag = _inputs(X, (8, 25), (0.2, 1.4), (0.01, 0.08))
    velocity = speed * np.exp(1j * angle)
    height = np.zeros(len(X))
    for _ in range(100):
        velocity = velocity - (9.81j + drag_share * drag * abs(velocity) * velocity) / 100
        height += velocity.imag / 100
    return height


def _beam(X: np.ndarray, shear: float) -> np.ndarray:
    """The deflection of a stubby cantilever. The cheap one leaves out shear."""
    length, depth, load = _inputs(X, (1, 2), (0.6, 1.2), (1, 2))
    return load * (4 * (length / depth) ** 3 + shear * length / depth)


def _resonance(X: np.ndarray, mass: float) -> np.ndarray:
    """The amplitude of a driven spring. The cheap one has too small a mass."""
    frequency, damping, stiffness = _inputs(X, (0.3, 1.6), (0.4, 1), (0.8, 1.5))
    return 1 / np.hypot(stiffness - mass * frequency**2, damping * frequency)


def _epidemic(X: np.ndarray, steps: int) -> np.ndarray:
    """The share that has been infected after 30 days, by so many steps."""
    contact, recovery, ill, immune = _inputs(X, (0.2, 0.6), (0.05, 0.2), (0.005, 0.03), (0, 0.3))
    susceptible = 1 - ill - immune
    for _ in range(steps):
        infected = -susceptible * np.expm1(-contact * ill * 30 / steps)
        susceptible = susceptible - infected
        ill = ill * np.exp(-recovery * 30 / steps) + infected
    return 1 - immune - susceptible


def _friedman(X: np.ndarray, last: float, bowl: float) -> np.ndarray:
    """Friedman's function. The cheap one ignores an input, and has a flatter bowl."""
    a, b, c, d, e = X.T
    return 10 * np.sin(np.pi * a * b) + bowl * (c - 0.5) ** 2 + 10 * d + last * e


def _network(X: np.ndarray, softness: float) -> np.ndarray:
    """The longest of three paths through six activities. The cheap one rounds the maximum off."""
    a, b, c, d, e, f = 1 + 2 * X.T
    paths = np.array([a + b + f, a + c + e, d + e + f])
    return softness * np.logaddexp.reduce(paths / softness)


def _arm(X: np.ndarray, segments: int) -> np.ndarray:
    """The reach of an arm with three joints and four segments. The cheap one lacks the last."""
    angles = np.cumsum(np.c_[np.zeros(len(X)), 2 * X[:, :3]], 1)
    lengths = (0.5 + X[:, 3:]) * [1, 1, 0.7, 0.3]
    return abs((lengths * np.exp(1j * angles))[:, :segments].sum(1))


HELD_OUT = {
    "ringing": Pair(
        1, partial(_ringing, decay=1.7, frequency=8.5), partial(_ringing, decay=2, frequency=9)
    ),
    "valley": Pair(
        2, partial(_valley, steepness=50, end=-2), partial(_valley, steepness=100, end=1)
    ),
    "hills": Pair(2, partial(_hills, count=2), partial(_hills, count=4)),
    "fin": Pair(2, partial(_fin, cells=4), partial(_fin, cells=200)),
    "throw": Pair(3, partial(_throw, drag_share=0), partial(_throw, drag_share=1)),
    "beam": Pair(3, partial(_beam, shear=0), partial(_beam, shear=3.1)),
    "resonance": Pair(3, partial(_resonance, mass=0.8), partial(_resonance, mass=1)),
    "epidemic": Pair(4, partial(_epidemic, steps=8), partial(_epidemic, steps=200)),
    "friedman": Pair(5, partial(_friedman, last=0, bowl=12), partial(_friedman, last=5, bowl=20)),
    "network": Pair(6, partial(_network, softness=1), partial(_network, softness=0.1)),
    "arm": Pair(7, partial(_arm, segments=3), partial(_arm, segments=4)),
}
