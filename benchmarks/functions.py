"""Test functions on the unit cube, each from points (n, k) to outputs (n,)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

import torchdase as td


class Function(NamedTuple):
    k: int
    evaluate: Callable[[np.ndarray], np.ndarray]

    def sample(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        X = qmc.LatinHypercube(self.k, rng=seed).random(n)
        return X, self.evaluate(X)


def on_unit_cube(problem: td.problems.Problem) -> Function:
    return Function(len(problem.space), lambda unit: problem(problem.space.from_unit(unit)))


def _boxed(*bounds: tuple[float, float]) -> Callable[[Callable[..., np.ndarray]], Function]:
    low, high = np.array(bounds).T
    return lambda f: Function(len(bounds), lambda unit: f(*(low + unit * (high - low)).T))


@_boxed((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
def otl_circuit(*x: np.ndarray) -> np.ndarray:
    base1, base2, feedback, collector1, collector2, gain = x
    load = gain * (collector2 + 9)
    voltage = (12 * base2 / (base1 + base2) + 0.74) * load + 11.35 * feedback
    return (voltage + 0.74 * feedback * load / collector1) / (load + feedback)


@_boxed((30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360))
def piston(*x: np.ndarray) -> np.ndarray:
    mass, area, volume, spring, pressure, ambient, gas = x
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / swept**2))


@_boxed(
    *[(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45)],
    *[(0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)],
)
def wing_weight(*x: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * size + area * paint


@_boxed(*[(0, 1)] * 5)
def friedman(*x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


@_boxed(*[(0, 1)] * 4)
def g_function(*x: np.ndarray) -> np.ndarray:
    return np.prod(
        [(abs(4 * u - 2) + a) / (1 + a) for u, a in zip(x, [0, 1, 4.5, 9], strict=True)], 0
    )


@_boxed(*[(0, 1)] * 4, *[(0, 2 * np.pi)] * 4)
def robot_arm(*x: np.ndarray) -> np.ndarray:
    return abs((np.array(x[:4]) * np.exp(1j * np.cumsum(x[4:], 0))).sum(0))


@_boxed((1e-3, 1), (1e-3, 1))
def currin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-1 / (2 * b))) * ratio


FUNCTIONS = {
    "Branin": on_unit_cube(td.problems.branin),
    "Goldstein-Price": on_unit_cube(td.problems.goldstein_price),
    "Currin": currin,
    "Hartmann 3": on_unit_cube(td.problems.hartmann3),
    "Ishigami": on_unit_cube(td.problems.ishigami),
    "g-function": g_function,
    "Friedman": friedman,
    "Hartmann 6": on_unit_cube(td.problems.hartmann6),
    "OTL circuit": otl_circuit,
    "piston": piston,
    "borehole": on_unit_cube(td.problems.borehole),
    "robot arm": robot_arm,
    "wing weight": wing_weight,
}

# No default of the fit was chosen with these in view.
FURTHER = {
    "Franke": _boxed((0, 9), (0, 9))(
        lambda a, b: (
            0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
            + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
            + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
            - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
        )
    ),
    "six-hump camel": _boxed((-2, 2), (-1, 1))(
        lambda a, b: (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2
    ),
    "Dette-Pepelyshev": _boxed(*[(0, 1)] * 3)(
        lambda a, b, c: (
            4 * (a - 2 + 8 * b - 8 * b**2) ** 2
            + (3 - 4 * b) ** 2
            + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2
        )
    ),
    "Park": _boxed(*[(0, 1)] * 4)(lambda a, b, c, d: 2 / 3 * np.exp(a + b) - d * np.sin(c) + c),
    "Rosenbrock": _boxed(*[(-2, 2)] * 4)(
        lambda *x: (
            100 * (np.array(x[1:]) - np.array(x[:-1]) ** 2) ** 2 + (1 - np.array(x[:-1])) ** 2
        ).sum(0)
    ),
    "corner peak": _boxed(*[(0, 1)] * 5)(lambda *x: (1 + 0.15 * sum(x)) ** -6),
    "Ackley": _boxed(*[(-3, 4)] * 5)(
        lambda *x: (
            -20 * np.exp(-0.2 * np.sqrt(np.mean(np.square(x), 0)))
            - np.exp(np.mean(np.cos(2 * np.pi * np.array(x)), 0))
        )
    ),
    "oscillation": _boxed(*[(0, 1)] * 6)(
        lambda *x: np.cos(1 + np.linspace(0.5, 2.5, 6) @ np.array(x))
    ),
}

# The intervals were developed on these, and on those above.
DEVELOPMENT = {
    "damped wave": _boxed((0, 3), (1, 3))(lambda t, w: np.exp(-0.5 * t) * np.cos(w * t)),
    "Himmelblau": _boxed((-4, 4), (-4, 4))(
        lambda a, b: (a * a + b - 11) ** 2 + (a + b * b - 7) ** 2
    ),
    "two plumes": _boxed((0, 3), (0.3, 4))(
        lambda s, t: (np.exp(-s * s / t) + 0.6 * np.exp(-((s - 1.5) ** 2) / (0.5 * t))) / np.sqrt(t)
    ),
    "Kingman's wait": _boxed((0.3, 0.9), (0.5, 1.5), (0.5, 1.5))(
        lambda load, a, s: load / (1 - load) * (a * a + s * s) / 2
    ),
    "resonance": _boxed((0.3, 2), (0.15, 0.7), (0.5, 2))(
        lambda r, z, force: force / np.hypot(1 - r * r, 2 * z * r)
    ),
    "newsvendor": _boxed((0, 2), (0.5, 1.5), (1, 3))(
        lambda q, demand, price: price * np.minimum(q, demand) - 0.8 * q
    ),
    "Arrhenius": _boxed((300, 400), (2000, 3000), (1, 10), (0.5, 2))(
        lambda heat, energy, t, feed: feed * (1 - np.exp(-300 * t * np.exp(-energy / heat)))
    ),
    "Griewank": _boxed(*[(-4, 4)] * 4)(
        lambda *x: (
            sum(u * u for u in x) / 40
            - np.prod([np.cos(u / np.sqrt(i)) for i, u in enumerate(x, 1)], 0)
        )
    ),
    "Black and Scholes": _boxed((80, 120), (90, 110), (0.1, 0.5), (0.2, 2), (0, 0.08))(
        lambda s, k, v, t, r: (
            s * ndtr((d := (np.log(s / k) + r * t) / (v * t**0.5)) + v * t**0.5 / 2)
            - k * np.exp(-r * t) * ndtr(d - v * t**0.5 / 2)
        )
    ),
    "short column": _boxed((4, 6), (12, 18), (4, 6), (1200, 2800), (300, 700))(
        lambda b, h, strength, moment, load: (
            4 * moment / (b * h * h * strength) + (load / (b * h * strength)) ** 2
        )
    ),
    "oscillator": _boxed(
        (0.8, 1.2), (0.7, 1.3), (0.07, 0.13), (0.35, 0.65), (0.5, 1.5), (0.5, 1.5)
    )(
        lambda m, c, d, r, force, t: (
            3 * r - abs(2 * force / (c + d) * np.sin(np.sqrt((c + d) / m) * t / 2))
        )
    ),
    "critical path": _boxed(*[(1, 3)] * 7)(
        lambda a, b, c, d, e, f, g: np.maximum(np.maximum(a + b, c + d) + e, 1.3 * (f + g) + 1)
    ),
    "Gramacy and Lee": _boxed((0.5, 2.5))(lambda x: np.sin(3 * np.pi * x) / (2 * x) + (x - 1) ** 4),
    "Runge": _boxed((-1, 1.4))(lambda x: 1 / (1 + 16 * x * x)),
    "saturation": _boxed((0.02, 5))(lambda x: x / (0.4 + x)),
    "cantilever": _boxed((2, 4), (2, 4), (400, 600), (800, 1200))(
        lambda w, t, side, down: np.hypot(down / t**2, side / w**2) / (w * t)
    ),
    "curved ridge": _boxed((0, 1), (0, 1))(lambda a, b: np.exp(-30 * (b - 0.2 - 0.6 * a * a) ** 2)),
    "front": _boxed((0, 1), (0, 1), (0, 1))(lambda a, b, c: np.tanh(6 * (a + b - 1.1)) + 0.5 * c),
    "cone": _boxed((-1, 2), (-1, 1))(np.hypot),
    "overtime": _boxed((20, 60), (0.7, 1.3), (10, 20))(
        lambda hours, pace, wage: wage * (hours / pace + 1.5 * np.maximum(hours / pace - 40, 0))
    ),
    "product peak": _boxed(*[(0, 1)] * 4)(
        lambda *x: np.prod([1 / (0.2 + (u - 0.2 * i) ** 2) for i, u in enumerate(x, 1)], 0)
    ),
    "pipe friction": _boxed((4e3, 1e5), (1e-4, 0.02))(
        lambda reynolds, roughness: np.log10(roughness / 3.7 + 5.74 / reynolds**0.9) ** -2
    ),
    "heat exchanger": _boxed((0.2, 5), (0.1, 0.9), (20, 80))(
        lambda n, c, gap: gap * (1 - (e := np.exp(-n * (1 - c)))) / (1 - c * e)
    ),
    "projectile": _boxed((10, 40), (0.1, 1.4), (0, 20))(
        lambda v, angle, h: (
            v * np.cos(angle) * ((up := v * np.sin(angle)) + np.sqrt(up**2 + 19.6 * h))
        )
    ),
    "bottleneck": _boxed(*[(1, 2)] * 5)(lambda *x: np.min(x, 0) - 0.1 * sum(x)),
    "Styblinski and Tang": _boxed(*[(-4, 4)] * 3)(
        lambda *x: sum(u**4 - 16 * u**2 + 5 * u for u in x)
    ),
    "bridge network": _boxed(*[(0.5, 0.99)] * 6)(
        lambda a, b, c, d, e, f: f * (1 - (1 - a * b) * (1 - c * d) * (1 - a * e * d))
    ),
    "fading terms": _boxed(*[(0, 1)] * 8)(
        lambda *x: sum(np.sin(3 * x[i] + x[i - 1]) / (1 + i) ** 1.5 for i in range(8))
    ),
}

# Nothing was chosen with these in view, the intervals included. Once they have guided a choice,
# they belong with those above.
HELD_OUT = {
    "Morse potential": _boxed((0.6, 3))(lambda r: (1 - np.exp(-1.5 * (r - 1))) ** 2),
    "Planck's law": _boxed((0.5, 6), (0.6, 2))(lambda f, heat: f**3 / np.expm1(f / heat)),
    "ripple": _boxed((-1, 2), (-1.5, 1))(lambda a, b: np.sinc(1.2 * np.hypot(a, b))),
    "clipped amplifier": _boxed((-1, 1), (0.5, 3))(
        lambda signal, gain: np.clip(gain * signal + 0.2, -1, 1.3)
    ),
    "logistic growth": _boxed((0.3, 1.2), (1, 10), (50, 150))(
        lambda rate, t, capacity: capacity / (1 + (capacity / 5 - 1) * np.exp(-rate * t))
    ),
    "van der Waals": _boxed((0.6, 3), (0.9, 1.5), (2.5, 3.5))(
        lambda volume, heat, a: 8 * heat / (3 * volume - 1) - a / volume**2
    ),
    "two hills": _boxed(*[(0, 1)] * 3)(
        lambda a, b, c: (
            np.exp(-8 * ((a - 0.3) ** 2 + (b - 0.6) ** 2 + (c - 0.4) ** 2))
            - 0.7 * np.exp(-12 * ((a - 0.8) ** 2 + (b - 0.2) ** 2))
        )
    ),
    "Manning's flow": _boxed((1, 6), (0.3, 2), (5e-4, 5e-3), (0.012, 0.035))(
        lambda w, d, slope, rough: w * d * (w * d / (w + 2 * d)) ** (2 / 3) * slope**0.5 / rough
    ),
    "drug level": _boxed((0.5, 12), (0.8, 2.5), (0.1, 0.4), (20, 50))(
        lambda t, a, e, volume: a * (np.exp(-e * t) - np.exp(-a * t)) / (volume * (a - e))
    ),
    "Tresca stress": _boxed((0, 100), (-50, 50), (-40, 40), (-60, 20), (0.8, 1.2))(
        lambda a, b, shear, c, area: (
            (
                (np.maximum((a + b) / 2 + (radius := np.hypot((a - b) / 2, shear)), c))
                - np.minimum((a + b) / 2 - radius, c)
            )
            / area
        )
    ),
    "interference": _boxed(*[(0.5, 1.5)] * 3, *[(0, 2.5)] * 3)(
        lambda a, b, c, p, q, r: (
            abs(a * np.exp(1j * p) + b * np.exp(1j * q) + c * np.exp(1j * r)) ** 2
        )
    ),
    "project value": _boxed(
        (80, 120), (8, 14), (4, 9), (5, 15), (0.03, 0.12), (5, 20), (0.1, 0.4), (0, 30)
    )(
        lambda outlay, price, cost, sales, rate, years, tax, scrap: (
            ((margin := (price - cost) * sales) - tax * np.maximum(margin - 20, 0))
            * (1 - (1 + rate) ** -years)
            / rate
            + scrap * (1 + rate) ** -years
            - outlay
        )
    ),
}
