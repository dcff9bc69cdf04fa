"""Simulators to calibrate. Each takes parameters (..., k), and gives curves (..., values)."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc, erfcx


class Instance(NamedTuple):
    truth: np.ndarray
    measured: np.ndarray
    error: float


class Curves(NamedTuple):
    simulate: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]

    def instance(self, seed: int) -> Instance:
        """The curve at a random setting, with normal errors of 3% of its root mean square."""
        rng = np.random.default_rng([seed, 1])
        truth = rng.uniform(*np.transpose(self.bounds))
        curve = self.simulate(truth)
        error = 0.03 * float(np.sqrt(np.mean(curve**2)))
        return Instance(truth, curve + error * rng.normal(size=len(curve)), error)

    def residuals(self, x: np.ndarray, instance: Instance) -> np.ndarray:
        return (self.simulate(x) - instance.measured) / instance.error

    def chi_square(self, x: np.ndarray, instance: Instance) -> np.ndarray:
        return np.square(self.residuals(x, instance)).sum(-1)

    def least_chi_square(self, instance: Instance, starts: list[np.ndarray]) -> float:
        """By Gauss and Newton, from the truth and from those starts."""
        low, high = np.transpose(self.bounds)

        def slopes(x: np.ndarray, instance: Instance) -> np.ndarray:
            steps = 1e-7 * (high - low)
            residuals = self.residuals(np.vstack([x, x + np.diag(steps)]), instance)
            return (residuals[1:] - residuals[0]).T / steps

        options = {"bounds": (low, high), "x_scale": high - low, "args": (instance,), "ftol": 1e-5}
        fits = (
            least_squares(self.residuals, x, slopes, **options) for x in [instance.truth, *starts]
        )
        return 2 * min(fit.cost for fit in fits)


def _columns(x: np.ndarray) -> np.ndarray:
    """Each parameter, shaped to broadcast along a curve."""
    return np.moveaxis(x, -1, 0)[..., None]


def spill(x: np.ndarray) -> np.ndarray:
    """Two spills in a channel (Bliznyuk and others, 2008), at three places and four times."""
    mass, diffusion, place, delay = _columns(x)
    places, times = np.repeat([0, 1, 2.5], 4), np.tile([15.0, 30, 45, 60], 3)

    def concentration(distance: np.ndarray, age: np.ndarray) -> np.ndarray:
        spread = 4 * diffusion * age.clip(1e-9)
        return (age > 0) * mass * np.exp(-(distance**2) / spread) / np.sqrt(np.pi * spread)

    return concentration(places, times) + concentration(places - place, times - delay)


def epidemic(x: np.ndarray) -> np.ndarray:
    """The reported new cases in each of 20 weeks, of an SEIR model of 100,000 people."""
    contact, incubation, recovery, first, reported = np.moveaxis(x, -1, 0)

    def flows(state: np.ndarray) -> np.ndarray:
        susceptible, exposed, infectious, _ = state
        infections, onsets = contact * susceptible * infectious / 1e5, incubation * exposed
        return np.array([-infections, infections - onsets, onsets - recovery * infectious, onsets])

    state, totals = np.array([1e5 - first, 0 * first, first, 0 * first]), [0 * first]
    for _ in range(20):
        for _ in range(7):
            state = state + flows(state + flows(state) / 2)
        totals.append(state[3])
    return np.moveaxis(reported * np.diff(totals, axis=0), 0, -1)


def ringing(x: np.ndarray) -> np.ndarray:
    """A damped oscillation around an offset, at 60 times."""
    size, frequency, damping, offset = _columns(x)
    times = np.linspace(0, 6, 60)
    return offset + size * np.exp(-damping * times) * np.cos(frequency * times)


def dose(x: np.ndarray) -> np.ndarray:
    """A drug's concentration after a dose by mouth. Swapping the rates gives the same shape."""
    absorption, elimination, volume = _columns(x)
    times = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
    decays = np.exp(-elimination * times) - np.exp(-absorption * times)
    return 100 / volume * absorption * decays / (absorption - elimination)


DEVELOPMENT = {
    "spill": Curves(spill, [(7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)]),
    "epidemic": Curves(epidemic, [(0.3, 1), (0.1, 0.5), (0.05, 0.25), (1, 50), (0.1, 1)]),
    "ringing": Curves(ringing, [(0.5, 3), (1, 3), (0.1, 1), (-1, 1)]),
    "dose": Curves(dose, [(0.1, 3), (0.05, 0.6), (5, 50)]),
}


def slab(x: np.ndarray) -> np.ndarray:
    """A wall that is heated from one side: the temperatures at two depths, at 25 times each."""
    diffusivity, transfer, flux, initial = _columns(x)
    depths, times = np.repeat([0.1, 0.6], 25), np.tile(np.linspace(0.2, 5, 25), 2)
    reach = np.sqrt(diffusivity * times)
    depth = depths / (2 * reach)
    return initial + flux * (erfc(depth) - np.exp(-(depth**2)) * erfcx(depth + transfer * reach))


def predators(x: np.ndarray) -> np.ndarray:
    """Lotka and Volterra's prey and predators, at 15 times each."""
    growth, predation, death, conversion = np.moveaxis(x, -1, 0)

    def rates(logs: np.ndarray) -> np.ndarray:
        prey, hunters = np.exp(logs)
        return np.array([growth - predation * hunters, conversion * prey - death])

    logs, states = np.array([np.log(30) + 0 * growth, np.log(4) + 0 * growth]), []
    for _ in range(15):
        for _ in range(6):
            logs = logs + 0.1 * rates(logs + 0.05 * rates(logs))
        states.append(np.exp(logs))
    return np.moveaxis(np.concatenate(np.swapaxes(states, 0, 1)), 0, -1)


def spectrum(x: np.ndarray) -> np.ndarray:
    """Two overlapping peaks of one width on a background, in 400 channels."""
    first, second, place, gap, width, background = _columns(x)
    channels = np.linspace(0, 10, 400)
    peaks = (1 / (1 + ((channels - centre) / width) ** 2) for centre in (place, place + gap))
    return background + first * next(peaks) + second * next(peaks)


# These were first run when the defaults had been chosen.
HELD_OUT = {
    "slab": Curves(slab, [(0.05, 1), (0.3, 5), (40, 120), (10, 30)]),
    "predators": Curves(predators, [(0.4, 0.8), (0.02, 0.05), (0.6, 1.1), (0.015, 0.04)]),
    "spectrum": Curves(spectrum, [(1, 4), (0.5, 3), (3, 5), (1, 3), (0.5, 1.5), (0, 1)]),
}


def desk(x: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    """A day of 300 callers at four agents, of whom a share needs a long second part."""
    arrivals = rng.exponential(1.0, 300).cumsum()
    is_long = rng.random(300) < x["share"]
    services = rng.exponential(x["handling"], 300) + is_long * rng.exponential(4.0, 300)
    free, waits = [0.0] * 4, []
    for arrival, service in zip(arrivals.tolist(), services.tolist(), strict=True):
        waits.append(max(free[0] - arrival, 0))
        heapq.heapreplace(free, arrival + waits[-1] + service)
    stays = np.array(waits) + services
    return {"wait": np.mean(waits), "late": np.mean(np.array(waits) > 1), "stay": np.median(stays)}


DESK = {"handling": (1.5, 2.8), "share": (0.0, 0.25)}
