"""Random simulators whose expected outputs are known exactly, with their exact trade-offs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

Outputs = dict[str, Any]


class Solved(NamedTuple):
    """Two outputs to minimise, and "total": the first plus `weight` times the second."""

    space: list[tuple[float, float]]
    names: tuple[str, str]
    weight: float
    draw: Callable[..., tuple[float, float]]  # from x, a generator, and options
    expect: Callable[..., tuple[Any, Any]]  # from points (..., k), and options
    best: Callable[[float], np.ndarray]  # the optimum for any weight

    def _named(self, first: Any, second: Any) -> Outputs:
        return {self.names[0]: first, self.names[1]: second, "total": first + self.weight * second}

    def run(self, x: np.ndarray, rng: np.random.Generator, **options: Any) -> Outputs:
        return self._named(*self.draw(x, rng, **options))

    def mean(self, x: Any, **options: Any) -> Outputs:
        return self._named(*self.expect(np.asarray(x, float), **options))

    def front(self) -> np.ndarray:
        """The two expected outputs along the Pareto set, (settings, 2)."""
        weights = self.weight * np.geomspace(1e-3, 1e3, 4000)
        return np.column_stack(self.expect(np.array([self.best(weight) for weight in weights])))


_ARRIVAL_RATES, _RATE_PRICES = np.array([1.0, 2.0, 0.5, 1.5]), np.array([1.0, 0.6, 2.5, 1.5])


def _stations(
    rates: np.ndarray, rng: np.random.Generator, customers: int = 100, is_warm: bool = True
) -> tuple[float, float]:
    """The price of four M/M/1 stations' service rates, and their jobs by Little's law."""
    gaps, services = rng.exponential(size=(2, customers, 4)) / [[_ARRIVAL_RATES], [rates]]
    loads = _ARRIVAL_RATES / rates
    wait = is_warm * (np.log(loads / rng.random(4)) / (rates - _ARRIVAL_RATES)).clip(0)
    total = np.zeros(4)
    for gap, service in zip(gaps, services, strict=True):
        total += wait + service
        wait = (wait + service - gap).clip(0)
    return float(rates @ _RATE_PRICES), float(total @ _ARRIVAL_RATES / customers)


QUEUES = Solved(
    [(1.1 * rate, 4 * rate) for rate in _ARRIVAL_RATES],
    ("cost", "jobs"),
    0.5,
    _stations,
    lambda rates: (rates @ _RATE_PRICES, (_ARRIVAL_RATES / (rates - _ARRIVAL_RATES)).sum(-1)),
    lambda weight: (_ARRIVAL_RATES + np.sqrt(weight * _ARRIVAL_RATES / _RATE_PRICES)).clip(
        1.1 * _ARRIVAL_RATES, 4 * _ARRIVAL_RATES
    ),
)


def _products(count: int) -> np.ndarray:
    """(4, count): the demand's median and log deviation, and the costs of waste and of a loss."""
    ranges = np.array([(20, 60), (0.3, 0.7), (0.5, 2), (1, 6)])[..., None]
    return np.random.default_rng(count).uniform(ranges[:, 0], ranges[:, 1], (4, count))


def daily_costs(stock: np.ndarray, days: int) -> np.ndarray:
    """The newsvendor's total on each of so many days, which are always the same."""
    medians, sigmas, of_waste, of_loss = _products(len(stock))
    left = stock - np.random.default_rng(0).lognormal(np.log(medians), sigmas, (days, len(stock)))
    return left.clip(0) @ of_waste + (-left).clip(0) @ of_loss


def newsvendor(products: int) -> Solved:
    """Waste and lost sales under lognormal demand, averaged over some days."""
    medians, sigmas, of_waste, of_loss = _products(products)

    def draw(
        stock: np.ndarray, rng: np.random.Generator, days: int = 5, scale: float = 1.0
    ) -> tuple[float, float]:
        left = stock - scale * rng.lognormal(np.log(medians), sigmas, (days, products))
        return float(left.clip(0).mean(0) @ of_waste), float((-left).clip(0).mean(0) @ of_loss)

    def expect(stock: np.ndarray, scale: float = 1.0) -> tuple[Any, Any]:
        scores = np.log(stock.clip(1e-12) / (scale * medians)) / sigmas
        demand = scale * medians * np.exp(sigmas**2 / 2)
        shortfall = demand * ndtr(sigmas - scores) - stock * ndtr(-scores)
        return (stock - demand + shortfall) @ of_waste, shortfall @ of_loss

    def best(weight: float) -> np.ndarray:
        critical_ratio = weight * of_loss / (weight * of_loss + of_waste)
        return (medians * np.exp(sigmas * ndtri(critical_ratio))).clip(0, 160)

    return Solved([(0, 160)] * products, ("waste", "lost"), 1.0, draw, expect, best)


_ORDER_COST, _DEMAND, _PERIODS = 300.0, 100.0, 50


def _reordering(
    policy: np.ndarray, rng: np.random.Generator, scale: float = 1.0
) -> tuple[float, float]:
    """An (s, s + Q) policy under exponential demand, from its stationary state."""
    (point, quantity), demand = policy, scale * _DEMAND
    has_just_ordered, place = rng.random() < demand / (demand + quantity), rng.random()
    stock, cost, stockouts = point + quantity * (1 if has_just_ordered else place), 0.0, 0
    for sold in rng.exponential(demand, _PERIODS):
        stock -= sold
        cost += max(stock, 0) + _ORDER_COST * (stock < point)
        stockouts += stock < 0
        stock = point + quantity if stock < point else stock
    return cost / _PERIODS, stockouts / _PERIODS


def _expected_reordering(policy: np.ndarray, scale: float = 1.0) -> tuple[Any, Any]:
    point, quantity, demand = policy[..., 0], policy[..., 1], scale * _DEMAND
    cycle = 1 + quantity / demand
    stockout = np.exp(-point / demand) / cycle
    net_stock = point + quantity - demand + (cycle - 1) * (point + quantity / 2 - demand)
    return (_ORDER_COST + net_stock) / cycle + demand * stockout, stockout


def _best_policy(weight: float) -> np.ndarray:
    quantity = np.sqrt(2 * _ORDER_COST * _DEMAND)
    point = _DEMAND * np.log((_DEMAND + weight) / (_DEMAND + quantity))
    return np.array([np.clip(point, 0, 600), quantity])


INVENTORY = Solved(
    [(0, 600), (20, 800)],
    ("cost", "stockout"),
    1000.0,
    _reordering,
    _expected_reordering,
    _best_policy,
)

_LOADS, _LOAD_STDS = np.array([100.0, 120.0, 140.0]), np.array([40.0, 25.0, 30.0])


def _best_capacities(weight: float) -> np.ndarray:
    """Where each one's normal hazard is in proportion to its deviation, by bisection."""
    scores, step = np.zeros(3), 4.0
    for _ in range(40):
        step /= 2
        hazard = np.exp(-((scores + step) ** 2) / 2) / np.sqrt(2 * np.pi) / ndtr(scores + step)
        scores = scores + step * (weight * hazard > _LOAD_STDS)
    return (_LOADS + scores * _LOAD_STDS).clip(100, 300)


CAPACITIES = Solved(
    [(100, 300)] * 3,
    ("cost", "overloaded"),
    500.0,
    lambda x, rng: (float(x.sum()), float((rng.normal(_LOADS, _LOAD_STDS) > x).any())),
    lambda x: (x.sum(-1), 1 - ndtr((x - _LOADS) / _LOAD_STDS).prod(-1)),
    _best_capacities,
)


def out_of_step(simulate: Callable[..., Any]) -> Callable[..., Any]:
    """The same simulator, on which common random numbers do nothing."""

    def unsynchronised(x: np.ndarray, rng: np.random.Generator) -> Any:
        digits = np.asarray(x, float).view(np.uint64).tolist()
        return simulate(x, np.random.default_rng([int(rng.integers(2**60)), *digits]))

    return unsynchronised
