"""Sequential optimisation of a robust goal."""

from torchdase.methods.robust_ego.method import RobustEGO
from torchdase.methods.robust_ego.results import RobustOptimum

__all__ = ["RobustEGO", "RobustOptimum"]
