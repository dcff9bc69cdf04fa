"""Response surface methodology."""

from torchdase.methods.rsm.method import RSM, RSMOptimum

__all__ = ["RSM", "RSMOptimum"]
