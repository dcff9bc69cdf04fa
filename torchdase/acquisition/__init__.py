"""Criteria for choosing runs. They are BoTorch acquisition functions, and larger is better."""

from torchdase.acquisition.improvement import (
    BootstrapExpectedImprovement,
    LogExpectedImprovement,
)

__all__ = ["BootstrapExpectedImprovement", "LogExpectedImprovement"]
