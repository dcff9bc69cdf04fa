"""Test simulators. Each can be called as a simulator, and knows its `space`."""

from torchdase.problems.functions import (
    borehole,
    branin,
    constrained_quadratic,
    goldstein_price,
    hartmann3,
    hartmann6,
    ishigami,
)
from torchdase.problems.inventory import inventory
from torchdase.problems.problem import Problem
from torchdase.problems.queues import call_center, mm1
from torchdase.problems.robust import four_branch, order_quantity, two_bar_truss

__all__ = [
    "Problem",
    "borehole",
    "branin",
    "call_center",
    "constrained_quadratic",
    "four_branch",
    "goldstein_price",
    "hartmann3",
    "hartmann6",
    "inventory",
    "ishigami",
    "mm1",
    "order_quantity",
    "two_bar_truss",
]
