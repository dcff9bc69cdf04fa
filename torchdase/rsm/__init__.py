"""Analyses of a fitted response surface. `torchdase.RSM` runs the whole method."""

from torchdase.rsm.canonical import canonical_analysis, ridge_analysis
from torchdase.rsm.kkt import kkt_test
from torchdase.rsm.surface import steepest_descent

__all__ = ["canonical_analysis", "kkt_test", "ridge_analysis", "steepest_descent"]
