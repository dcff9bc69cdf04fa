"""Goals for `DualResponse` and `RobustEGO`: what makes a decision good in an uncertain world."""

from torchdase.robust.divergence import DivergenceSet
from torchdase.robust.goals import (
    Chance,
    CVaR,
    MaxMean,
    MinMean,
    MinVariance,
    Quantile,
    SignalToNoise,
    SquaredLoss,
    WeightedMetric,
    WorstCase,
)

__all__ = [
    "CVaR",
    "Chance",
    "DivergenceSet",
    "MaxMean",
    "MinMean",
    "MinVariance",
    "Quantile",
    "SignalToNoise",
    "SquaredLoss",
    "WeightedMetric",
    "WorstCase",
]
