"""Criteria for choosing runs. They are BoTorch acquisition functions, and larger is better."""

from torchdase.acquisition.improvement import (
    BootstrapExpectedImprovement,
    LogExpectedImprovement,
    LogImprovementOnIncumbent,
)
from torchdase.acquisition.learning import (
    BootstrapVariance,
    IntegratedVariance,
    JackknifeVariance,
    Misclassification,
    PredictorVariance,
)
from torchdase.acquisition.program import ConstrainedMean
from torchdase.acquisition.robust import RobustImprovement

__all__ = [
    "BootstrapExpectedImprovement",
    "BootstrapVariance",
    "ConstrainedMean",
    "IntegratedVariance",
    "JackknifeVariance",
    "LogExpectedImprovement",
    "LogImprovementOnIncumbent",
    "Misclassification",
    "PredictorVariance",
    "RobustImprovement",
]
