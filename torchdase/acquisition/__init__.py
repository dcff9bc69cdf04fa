"""Criteria for choosing runs. They are BoTorch acquisition functions, and larger is better."""

from torchdase.acquisition.improvement import (
    BootstrapExpectedImprovement,
    LogExpectedImprovement,
)
from torchdase.acquisition.learning import (
    BootstrapVariance,
    IntegratedVariance,
    JackknifeVariance,
    Misclassification,
    PredictorVariance,
)

__all__ = [
    "BootstrapExpectedImprovement",
    "BootstrapVariance",
    "IntegratedVariance",
    "JackknifeVariance",
    "LogExpectedImprovement",
    "Misclassification",
    "PredictorVariance",
]
